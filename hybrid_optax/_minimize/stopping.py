"""The stopping rule for `hybrid_newton` on a stream.

The run pauses at fixed steps to poll the optimizer's own estimate of the gap f − f*, which costs no
gradients. If the estimate is small enough, a check measures the gap on fresh samples. Half of them
give the Newton step z = H⁻¹g. The other half give a second gradient g, and ⟨g, z⟩/2 estimates the
gap. Using one gradient for both would let its noise bias the estimate upward. A gap that passes is
then examined for a saddle or a plateau, on the Hessian's samples.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import optax

from hybrid_optax._base.checks import MAX_STEPS
from hybrid_optax._base.differences import value_and_slope
from hybrid_optax._base.trees import (
    copy_like,
    nodes_of_type,
    pytree,
    real_dtype,
    select,
    widen,
    zero_on_devices_of,
)
from hybrid_optax._base.types import Arrays, Scalar
from hybrid_optax._engine import kernel
from hybrid_optax._engine.records import with_unplanned
from hybrid_optax._engine.setup import Record, Setup, State
from hybrid_optax._jobs.run import Run
from hybrid_optax._minimize.task import Coordinates
from hybrid_optax._newton.arrays import unless
from hybrid_optax._newton.linear_solve import Goal, solve
from hybrid_optax._newton.objective import Hessian, Point, Tolerance
from hybrid_optax._newton.saddles import escape
from hybrid_optax._tracing.sharing import min_over_vmap
from hybrid_optax._transforms.newton.preconditioner import (
    MEDIUM_MEAN_RATE,
    Metric,
    PreconditionerState,
)
from hybrid_optax._transforms.step_rule import ratio, running_mean
from hybrid_optax.methods._method import Recipe, Update
from hybrid_optax.problems._problem import Problem, ValueAndGrad

MARGIN = 3
"""A gap is confirmed once the samples rule out this multiple of the tolerance."""

_Z_SCORE = 1.645  # The normal quantile for a one-sided test at the 5% level.
# The Hessian's sample has one batch for every 32 gradient batches, and at least 8 rows per param.
_GRADIENT_BATCHES_PER_HESSIAN_BATCH, _MIN_ROWS_PER_PARAM = 32, 8
# Conjugate gradients have converged once a pessimistic bound on the remaining decrease is below
# this multiple of the allowed gap. They may stop sooner if the decrease so far is above it.
_SOLVE_TOLERANCE = 30

_FIRST_POLL, _POLL_GROWTH, _MIN_POLLS = 100, 1.1, 100
# A check starts once the estimated gap is at most this fraction of the tolerance.
CHECK_THRESHOLD = 2 / 3
# After a failed check, the step count must grow by a factor in this range before the next.
_MIN_BACKOFF, _MAX_BACKOFF = 1.5, 4.0
# The gradients that one step computes on its first batch and on its second.
_GRADIENTS_PER_STEP = np.array([1, 3], np.int32)

_PollCarry: TypeAlias = tuple[jax.Array, State]


class FreshBatches(NamedTuple):
    """A numbered sequence of batches that no other part of the fit draws."""

    problem: Problem
    key: jax.Array
    batch_size: int

    def value_and_grad(self, params: optax.Params, number: jax.Array) -> ValueAndGrad:
        """Returns the loss and gradient on the batch with this number."""
        drawn = self.problem.draw(jax.random.fold_in(self.key, number), (self.batch_size,), True)
        return widen(self.problem.value_and_grad(params, self.problem.fetch(drawn)))


class Verdict(NamedTuple):
    """The outcome of a convergence check on fresh samples.

    Attributes:
        is_met: Whether the samples confirm the tolerance.
        gap: Their estimate of f − f*, or infinity if they show no minimum nearby.
        gradients: The number of batch gradients that the check computed.
        products: The number of batch Hessian-vector products that it computed. The search for a
            saddle or a plateau counts its gradients here too.
        params: The params to go on from. They have moved if that search found a way down.
    """

    is_met: jax.Array
    gap: jax.Array
    gradients: jax.Array
    products: jax.Array
    params: optax.Params


def confirm(
    sampler: FreshBatches,
    params: optax.Params,
    preconditioner: PreconditionerState,
    tolerance: Tolerance,
    num_batches: jax.Array,
    hessian_rows: int | None = None,
) -> Verdict:
    """Tests whether the gap at `params` is below `MARGIN` times the tolerance.

    It computes at most `num_batches` batch gradients. With 0, it costs nothing and confirms
    nothing. `hessian_rows` is the least number of samples for the Hessian, if `num_batches` allows.
    """
    half, dtype = num_batches // 2, real_dtype(params)
    zero = jnp.zeros([], dtype)

    def on_batch(number: jax.Array) -> ValueAndGrad:
        return sampler.value_and_grad(params, number)

    loss, gradient = mean_over(on_batch, 0, half, (zero, widen(params)))
    allowed = tolerance.at(loss).astype(dtype)
    min_rows = hessian_rows or _MIN_ROWS_PER_PARAM * optax.tree.size(params)
    min_batches = -(-min_rows // sampler.batch_size)
    hessian_batches = jnp.clip(
        num_batches // _GRADIENT_BATCHES_PER_HESSIAN_BATCH, min_batches, half
    )

    def product(direction: optax.Params) -> optax.Updates:
        def product_on_batch(number: jax.Array) -> optax.Updates:
            return value_and_slope(
                lambda x: sampler.value_and_grad(x, number)[1], params, direction
            )[1]

        return mean_over(product_on_batch, 2 * half, hessian_batches, gradient)

    step, decrease, is_solved, products = _newton_step(product, gradient, preconditioner, allowed)

    is_solved &= (half > 0) & (allowed > 0)

    def moments(number: jax.Array) -> jax.Array:
        estimate = jnp.real(optax.tree.vdot(on_batch(number)[1], step)) / 2
        return jnp.stack([estimate, estimate**2])

    # `gap` and `decrease` are in units of `allowed`.
    second_half = half * is_solved
    gap, mean_square = mean_over(moments, half, second_half, jnp.zeros(2, dtype))
    # Each half adds variance in proportion to the true gap. The test takes that gap to be `MARGIN`,
    # the value to rule out, and for one half the predicted decrease if that is larger.
    variance_per_gap = ratio(mean_square - gap**2, decrease * half, 0)
    variance = variance_per_gap * (MARGIN + jnp.maximum(decrease, MARGIN))
    is_met = is_solved & (gap + _Z_SCORE * jnp.sqrt(jnp.maximum(variance, 0)) <= MARGIN)

    def on_hessian_batches(point: optax.Params) -> ValueAndGrad:
        at_point = functools.partial(sampler.value_and_grad, point)
        return mean_over(at_point, 2 * half, hessian_batches, (zero, gradient))

    def examine() -> tuple[optax.Params, jax.Array, jax.Array]:
        return _examined(on_hessian_batches, product, params, gradient, preconditioner, allowed)

    params, is_minimum, passes = unless(~is_met, examine, (params, is_solved, 0 * products))
    gap = jnp.where(is_minimum, gap * allowed, jnp.inf)
    products = (products + passes) * hessian_batches
    return Verdict(is_met & is_minimum, gap, half + second_half, products, params)


def _examined(
    value_and_grad: Callable[[optax.Params], ValueAndGrad],
    product: Callable[[optax.Params], optax.Updates],
    params: optax.Params,
    gradient: optax.Updates,
    preconditioner: PreconditionerState,
    allowed: jax.Array,
) -> tuple[optax.Params, jax.Array, jax.Array]:
    """Returns the params to go on from, whether they are a minimum, and the passes taken."""
    vectors = Coordinates.of(params)

    def evaluate(x: jax.Array) -> Point:
        loss, grad = value_and_grad(vectors.unravel(x))
        return Point(x, loss, jnp.zeros_like(loss), vectors.ravel(grad))

    def operator(vector: jax.Array) -> jax.Array:
        return vectors.ravel(product(vectors.unravel(vector, rounded=False)))

    at = evaluate(vectors.ravel(params))._replace(grad=vectors.ravel(gradient))
    # The preconditioner has learnt nothing of a param that has no gradient.
    inverse_scale = vectors.ravel(preconditioner.scales(gradient)) * (at.grad != 0)
    scale = ratio(jnp.sqrt(abs(preconditioner.mean_eigenvalue)), inverse_scale, 0)
    curvature = Hessian(scale**2, None, operator, vectors.epsilon)
    found = escape(evaluate, None, at, curvature, scale, allowed)
    params = select(found.is_lower, vectors.unravel(found.point.x), params)
    return params, found.is_minimum, found.passes + 1


def _newton_step(
    product: Callable[[optax.Params], optax.Updates],
    gradient: optax.Updates,
    preconditioner: PreconditionerState,
    allowed: jax.Array,
) -> tuple[optax.Params, jax.Array, jax.Array, jax.Array]:
    """Solves for the Newton step by preconditioned conjugate gradients.

    Returns:
        The step H⁻¹g and its predicted decrease ⟨g, H⁻¹g⟩/2, both divided by `allowed`; whether the
            solve converged; and the number of calls of `product`.
    """
    metric = Metric(preconditioner, optax.tree.ones_like(gradient, bool))
    whitened = Coordinates.of(metric.whiten(gradient))
    eigenvalue = jnp.where(preconditioner.mean_eigenvalue > 0, preconditioner.mean_eigenvalue, 1)
    unit = jnp.sqrt(eigenvalue) * jnp.sqrt(jnp.where(allowed > 0, allowed, 1))

    def operator(vector: jax.Array) -> jax.Array:
        change = product(metric.to_move(whitened.unravel(vector), gradient))
        return whitened.ravel(metric.whiten(change)) / eigenvalue

    b = whitened.ravel(metric.whiten(gradient)) / unit
    goal = Goal(jnp.asarray(_SOLVE_TOLERANCE), jnp.zeros([]), whitened.epsilon, False)
    solution = solve(None, operator, b, goal)
    step = metric.to_move(whitened.unravel(solution.x / unit), gradient)
    return step, solution.gain, solution.complete, solution.products


def mean_over(
    term: Callable[[jax.Array], Arrays],
    first: jax.Array | int,
    count: jax.Array | int,
    like: Arrays,
) -> Arrays:
    """Returns the mean of `term(first)`, ..., `term(first + count - 1)`, shaped as `like`."""

    def add(index: jax.Array, mean: Arrays) -> Arrays:
        weight = 1 / (index + 1).astype(real_dtype(like))
        return copy_like(optax.incremental_update(term(first + index), mean, weight), like)

    return jax.lax.fori_loop(jnp.int32(0), jnp.int32(count), add, optax.tree.zeros_like(like))


# A checkpoint stores these leaves under the names of their fields.
class StoppingState(NamedTuple):
    """The state of the stopping rule, which is kept beside the optimizer's own state.

    Attributes:
        mean_loss: A running mean of the loss on recent batches.
        last_check: The step of the last check.
        next_check: The first step at which another check is allowed.
        gradients: The number of batch gradients that the checks have computed.
        products: The number of their batch Hessian-vector products, up to each record.
        last_record: The record at which the fit ended, or 0 while it runs.
        is_met: Whether it ended because the tolerance was confirmed.
    """

    mean_loss: jax.Array
    last_check: jax.Array
    next_check: jax.Array
    gradients: jax.Array
    products: jax.Array
    last_record: jax.Array
    is_met: jax.Array


@pytree
class WithStoppingState(Recipe):
    """A recipe chained with a transformation that holds a `StoppingState`.

    That transformation updates the mean loss, and passes the updates on unchanged.

    Attributes:
        recipe: The optimizer's recipe.
        products: The initial product counts: a zero for each record.
    """

    recipe: Recipe
    products: jax.Array

    def build(self) -> optax.GradientTransformationExtraArgs:
        def init(params: optax.Params) -> StoppingState:
            loss = zero_on_devices_of(params, real_dtype(params))
            counts = zero_on_devices_of(params, jnp.int32)
            return StoppingState(
                loss, counts, counts, counts, counts + self.products, counts, counts != 0
            )

        def update(
            updates: optax.Updates, state: StoppingState, params: optax.Params, **extra: jax.Array
        ) -> Update:
            mean = running_mean(state.mean_loss, extra["value"], MEDIUM_MEAN_RATE)
            mean = jnp.where(jnp.isfinite(mean), mean, state.mean_loss)
            return updates, state._replace(mean_loss=copy_like(mean, state.mean_loss))

        return optax.chain(self.recipe.build(), optax.GradientTransformationExtraArgs(init, update))

    @property
    def settings(self) -> dict[str, Scalar]:
        return self.recipe.settings


def stopping_state_of(opt_state: optax.OptState) -> StoppingState | None:
    """Returns the state of the stopping rule within `opt_state`, or None if it has none."""
    return next(iter(nodes_of_type(opt_state, StoppingState)), None)


@pytree
class UntilConfirmed(Run):
    """A run of a `WithStoppingState` recipe that polls the gap, and stops once it is confirmed."""

    tolerance: Tolerance

    def advance(self, state: State, begin: jax.Array, end: jax.Array) -> State:
        """Advances from step `begin` to `end`, pausing at each poll, unless the run stops first.

        Under `vmap`, an entry that has stopped keeps its state until all have stopped.
        """
        polls = jnp.asarray(poll_steps(self.setup.method.sizes.total_steps), jnp.int32)

        def unfinished(carry: _PollCarry) -> jax.Array:
            return (carry[0] < end) & (
                min_over_vmap(carry[1].iterate.opt_state[1].last_record) == 0
            )

        def up_to_next_poll(carry: _PollCarry) -> _PollCarry:
            position, before = carry
            index = jnp.sum(polls <= position)
            stop = jnp.minimum(polls[index], end)
            after = Run.advance(self, before, position, stop)
            next_poll = polls[jnp.minimum(index + 1, len(polls) - 1)]
            is_running = before.iterate.opt_state[1].last_record == 0
            after = self._poll(after, stop, next_poll, is_running & (stop == polls[index]))
            return stop, select(is_running, after, before)

        return jax.lax.while_loop(unfinished, up_to_next_poll, (begin, state))[1]

    def has_stopped(self, state: State) -> bool:
        return int(state.iterate.opt_state[1].last_record) > 0

    def _poll(
        self, state: State, position: jax.Array, next_poll: jax.Array, is_due: jax.Array
    ) -> State:
        """Reads the estimated gap, checks it if it is small enough, and decides whether to stop.

        The run stops if the check passes, or if the budget does not reach the step `next_poll`.
        Unless `is_due`, it neither checks nor stops.
        """
        setup, (params, (optimizer, stopping), _) = self.setup, state.iterate
        threshold = CHECK_THRESHOLD * self.tolerance.at(stopping.mean_loss)
        # A check draws as many batches as the run has taken steps.
        should_check = is_due & (optimizer.gap <= threshold) & (position >= stopping.next_check)
        should_check &= self._is_affordable(position, stopping.gradients + position)
        sampler, batches = fresh_batches(setup, position), should_check * position
        verdict = confirm(sampler, params, optimizer.preconditioner, self.tolerance, batches)

        next_check = next_check_step(position, verdict.gap, threshold)
        gradients = stopping.gradients + verdict.gradients
        ends = is_due & (verdict.is_met | ~self._is_affordable(next_poll, gradients))
        positions = jnp.asarray(setup.record_positions, jnp.int32)
        record, is_later = jnp.sum(positions < position, dtype=jnp.int32), positions >= position
        stopping = stopping._replace(
            last_check=jnp.where(should_check, position, stopping.last_check),
            next_check=jnp.where(should_check, next_check, stopping.next_check),
            gradients=gradients,
            products=stopping.products + is_later * verdict.products,
            last_record=ends * record,
            is_met=verdict.is_met,
        )
        iterate = state.iterate._replace(params=verdict.params, opt_state=(optimizer, stopping))
        state = state._replace(iterate=iterate)

        # Add the check's gradients to the planned cost, and subtract the steps that a stop skips.
        extra_gradients = verdict.gradients * np.array([1, 0], np.int32)
        extra_gradients -= ends * (positions[record] - position) * _GRADIENTS_PER_STEP
        unplanned = jnp.zeros((len(positions), 2, 2), jnp.int32).at[record, 1].set(extra_gradients)
        records = jax.lax.cond(
            ends, lambda: _final_records(setup, state, record), lambda: state.records
        )
        return state._replace(
            records=records, grad_evals=with_unplanned(setup, state.grad_evals, unplanned)
        )

    def _is_affordable(self, steps: jax.Array, batches: jax.Array) -> jax.Array:
        """Returns whether the budget pays for `steps` steps and `batches` batches of checks."""
        sizes = self.setup.method.sizes
        steps_per_batch = sizes.batch_size / int(_GRADIENTS_PER_STEP @ sizes.batches)
        return jnp.ceil(batches * steps_per_batch) <= sizes.total_steps - steps


def is_confirmed_again(setup: Setup, state: State, tolerance: Tolerance) -> jax.Array:
    """Repeats the last check on the same samples, for a state that was restored."""
    params, (optimizer, stopping), _ = state.iterate
    sampler = fresh_batches(setup, stopping.last_check)
    return confirm(sampler, params, optimizer.preconditioner, tolerance, stopping.last_check).is_met


def _final_records(setup: Setup, state: State, record: jax.Array) -> Record:
    """Returns the records, with the one numbered `record` and all later ones taken now."""
    indices = jnp.minimum(jnp.arange(setup.num_records + 1), record)
    records = kernel.retake_record(setup, state, record).records
    return jax.tree.map(lambda column: column[indices], records)


def fresh_batches(setup: Setup, position: jax.Array | int) -> FreshBatches:
    """Returns a sampler for a check at this step, whose batches the run itself never draws.

    The run folds numbers up to `MAX_STEPS` + 1 into its key, so this folds in the next one.
    """
    key = jax.random.fold_in(jax.random.fold_in(setup.key, MAX_STEPS + 2), position)
    return FreshBatches(setup.problem, key, setup.method.sizes.batch_size)


def next_check_step(position: Scalar, gap: jax.Array, threshold: Scalar) -> jax.Array:
    """Returns the first step for another check, after one at `position` has measured this gap."""
    # The gap falls as 1/t, so `backoff` times as many steps should bring it to the threshold.
    backoff = jnp.fmin(ratio(gap, threshold, jnp.inf), _MAX_BACKOFF).clip(_MIN_BACKOFF)
    return jnp.minimum(backoff * position, MAX_STEPS // 2).astype(jnp.int32)


def poll_steps(total: int) -> list[int]:
    """Returns the steps at which to poll, in a run of `total` steps.

    Each is 10% later than the one before, but later by at most a hundredth of the run.
    """
    polls = [min(_FIRST_POLL, total)]
    while polls[-1] < total:
        next_poll = min(int(_POLL_GROWTH * polls[-1]), polls[-1] + -(-total // _MIN_POLLS))
        polls.append(min(next_poll, total))
    return polls
