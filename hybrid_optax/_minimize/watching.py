"""Runs `hybrid_newton` until its own estimate of the gap is small, and fresh samples confirm it."""

from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import optax

from hybrid_optax._base.checks import MAX_STEPS
from hybrid_optax._base.trees import (
    copy_like,
    nodes_of_type,
    pytree,
    real_dtype,
    select,
    zero_beside,
)
from hybrid_optax._base.types import Scalar
from hybrid_optax._engine import cost, kernel
from hybrid_optax._engine.setup import Record, Setup, State
from hybrid_optax._jobs.run import Run
from hybrid_optax._minimize.confirmation import Sampler, confirm
from hybrid_optax._newton.objective import Tolerance
from hybrid_optax._tracing.lockstep import earliest
from hybrid_optax._transforms.newton.averages import MEDIUM_MEMORY
from hybrid_optax._transforms.step_rule import ratio, running_mean
from hybrid_optax.methods._recipe import Recipe, Update

_FIRST_LOOK, _SPACING, _FEWEST_LOOKS = 100, 1.1, 100
_TRIGGER = 2 / 3
_SHORTEST_WAIT, _LONGEST_WAIT = 1.5, 4.0
_PASSES_A_STEP = np.array([1, 3], np.int32)


# A checkpoint stores these leaves under the names of their fields.
class Watch(NamedTuple):
    """What is known of a fit on a stream, beside the optimizer's own state.

    Attributes:
        mean_loss: That of the recent batches.
        last_check: The step at which fresh samples were last drawn.
        next_check: The first step at which fresh samples may be drawn again.
        gradients: The batches of gradients that they have cost.
        products: Their batches of Hessian-vector products, up to each record.
        last_record: The record at which the fit ended, or 0 while it runs.
        is_met: Whether it ended on its tolerance.
    """

    mean_loss: jax.Array
    last_check: jax.Array
    next_check: jax.Array
    gradients: jax.Array
    products: jax.Array
    last_record: jax.Array
    is_met: jax.Array


@pytree
class Watched(Recipe):
    """A recipe followed by a link that holds the `Watch`, and keeps its mean loss."""

    recipe: Recipe
    products: jax.Array

    def build(self) -> optax.GradientTransformationExtraArgs:
        def init(params: optax.Params) -> Watch:
            loss, counts = zero_beside(params, real_dtype(params)), zero_beside(params, jnp.int32)
            return Watch(loss, counts, counts, counts, counts + self.products, counts, counts != 0)

        def update(
            updates: optax.Updates, state: Watch, params: optax.Params, **extra: jax.Array
        ) -> Update:
            mean = running_mean(state.mean_loss, extra["value"], MEDIUM_MEMORY)
            mean = jnp.where(jnp.isfinite(mean), mean, state.mean_loss)
            return updates, state._replace(mean_loss=copy_like(mean, state.mean_loss))

        return optax.chain(self.recipe.build(), optax.GradientTransformationExtraArgs(init, update))

    @property
    def settings(self) -> dict[str, Scalar]:
        return self.recipe.settings


def watch_of(opt_state: optax.OptState) -> Watch | None:
    return next(iter(nodes_of_type(opt_state, Watch)), None)


_Carry: TypeAlias = tuple[jax.Array, State]


@pytree
class UntilConfirmed(Run):
    """A run of a `Watched` recipe. It pauses at fixed steps to look at the estimated gap."""

    tolerance: Tolerance

    def advance(self, state: State, begin: jax.Array, end: jax.Array) -> State:
        """Under `vmap`, an entry that has ended stands still until all have."""
        looks = jnp.asarray(_looks(self.setup.method.sizes.total_steps), jnp.int32)

        def unfinished(carry: _Carry) -> jax.Array:
            return (carry[0] < end) & (earliest(carry[1].iterate.opt_state[1].last_record) == 0)

        def up_to_look(carry: _Carry) -> _Carry:
            position, before = carry
            index = jnp.sum(looks <= position)
            stop = jnp.minimum(looks[index], end)
            after = Run.advance(self, before, position, stop)
            following = looks[jnp.minimum(index + 1, len(looks) - 1)]
            is_running = before.iterate.opt_state[1].last_record == 0
            after = self._looked(after, stop, following, is_running & (stop == looks[index]))
            return stop, select(is_running, after, before)

        return jax.lax.while_loop(unfinished, up_to_look, (begin, state))[1]

    def has_stopped(self, state: State) -> bool:
        return int(state.iterate.opt_state[1].last_record) > 0

    def _looked(
        self, state: State, position: jax.Array, following: jax.Array, is_due: jax.Array
    ) -> State:
        setup, (params, (optimizer, watch), _) = self.setup, state.iterate
        allowed = _TRIGGER * self.tolerance.at(watch.mean_loss)
        # A check takes a batch for each step so far.
        is_worth_it = is_due & (optimizer.gap <= allowed) & (position >= watch.next_check)
        is_worth_it &= self._is_affordable(position, watch.gradients + position)
        sampler, batches = fresh_batches(setup, position), is_worth_it * position
        verdict = confirm(sampler, params, optimizer.preconditioner, self.tolerance, batches)

        # The gap falls as 1/t, so this many steps should bring it down to the trigger.
        wait = jnp.fmin(ratio(verdict.gap, allowed, jnp.inf), _LONGEST_WAIT).clip(_SHORTEST_WAIT)
        next_check = jnp.minimum(wait * position, MAX_STEPS // 2).astype(jnp.int32)
        gradients = watch.gradients + verdict.gradients
        ends = is_due & (verdict.is_met | ~self._is_affordable(following, gradients))
        positions = jnp.asarray(setup.record_positions, jnp.int32)
        record, is_later = jnp.sum(positions < position, dtype=jnp.int32), positions >= position
        watch = watch._replace(
            last_check=jnp.where(is_worth_it, position, watch.last_check),
            next_check=jnp.where(is_worth_it, next_check, watch.next_check),
            gradients=gradients,
            products=watch.products + is_later * verdict.products,
            last_record=ends * record,
            is_met=verdict.is_met,
        )
        state = state._replace(iterate=state.iterate._replace(opt_state=(optimizer, watch)))

        passes = verdict.gradients * np.array([1, 0], np.int32)
        passes -= ends * (positions[record] - position) * _PASSES_A_STEP
        unplanned = jnp.zeros((len(positions), 2, 2), jnp.int32).at[record, 1].set(passes)
        records = jax.lax.cond(
            ends, lambda: _final_records(setup, state, record), lambda: state.records
        )
        return state._replace(
            records=records, grad_evals=cost.with_unplanned(setup, state.grad_evals, unplanned)
        )

    def _is_affordable(self, steps: jax.Array, batches: jax.Array) -> jax.Array:
        sizes = self.setup.method.sizes
        steps_a_batch = sizes.batch_size / int(_PASSES_A_STEP @ sizes.batches)
        return jnp.ceil(batches * steps_a_batch) <= sizes.total_steps - steps


def is_confirmed_again(setup: Setup, state: State, tolerance: Tolerance) -> jax.Array:
    """Repeats the last check on the same samples, for a state that was restored."""
    params, (optimizer, watch), _ = state.iterate
    sampler = fresh_batches(setup, watch.last_check)
    return confirm(sampler, params, optimizer.preconditioner, tolerance, watch.last_check).is_met


def _final_records(setup: Setup, state: State, record: jax.Array) -> Record:
    """With the present params in that record, and in all the later ones."""
    taken = jnp.minimum(jnp.arange(setup.num_records + 1), record)
    records = kernel.retake_record(setup, state, record).records
    return jax.tree.map(lambda column: column[taken], records)


def fresh_batches(setup: Setup, position: jax.Array | int) -> Sampler:
    """The run folds numbers up to `MAX_STEPS` + 1 into its key, so these are new to it."""
    key = jax.random.fold_in(jax.random.fold_in(setup.key, MAX_STEPS + 2), position)
    return Sampler(setup.problem, key, setup.method.sizes.batch_size)


def _looks(total: int) -> list[int]:
    """Steps that lie a tenth apart, and at most a hundredth of the run."""
    looks = [min(_FIRST_LOOK, total)]
    while looks[-1] < total:
        ahead = min(int(_SPACING * looks[-1]), looks[-1] + -(-total // _FEWEST_LOOKS))
        looks.append(min(ahead, total))
    return looks
