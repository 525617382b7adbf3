"""One step, and the steps between two positions."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from hybrid_optax._base.checks import is_traced
from hybrid_optax._base.lockstep import earliest
from hybrid_optax._base.trees import copy_like
from hybrid_optax._base.types import Arrays
from hybrid_optax._engine.setup import Iterate, Setup
from hybrid_optax._engine.wide import Legs, Point
from hybrid_optax.methods._closures import Oracle
from hybrid_optax.methods._traced import TracedOptimizer
from hybrid_optax.problems._linear.model import LinearModel
from hybrid_optax.problems._problem import Batch, Problem, ValueAndGrad


def take_step(
    optimizer: TracedOptimizer,
    oracle: Oracle,
    params: optax.Params,
    opt_state: optax.OptState,
    restart: bool,
    ends_stage: ArrayLike = False,
) -> Point:
    """The next params and state, and the passes over each batch that were not planned for."""
    first = oracle.value_and_grad(params)
    updates, next_state, cost = optimizer.update(
        first, opt_state, params, oracle, restart, ends_stage
    )
    unplanned = cost - optimizer.planned_cost(params, opt_state, restart)
    return optax.apply_updates(params, updates), next_state, unplanned


class _Walk(NamedTuple):
    """`unplanned` has a row for the steps from snapshots and a row for the others."""

    position: jax.Array
    iterate: Iterate
    unplanned: jax.Array


class Stepper:
    """Makes a run's updates. A stage is a step from a snapshot, then blocks of plain steps."""

    def __init__(self, setup: Setup, optimizer: TracedOptimizer, pick: jax.Array) -> None:
        self.setup, self.optimizer, self.pick = setup, optimizer, pick
        self.problem, self.sizes = setup.problem, setup.method.sizes
        self.block_length, self.legs = setup.block_length, Legs.of(setup)

    def run(self, iterate: Iterate, begin: jax.Array, end: jax.Array) -> tuple[Iterate, jax.Array]:
        def stretch(walk: _Walk) -> _Walk:
            """A snapshot, or the steps up to the end of a block or a stage."""
            at_snapshot = walk.position % self.sizes.num_steps == 0
            block_start, stop = self._block_around(walk.position, end)
            key = jax.random.fold_in(self.setup.key, block_start)
            moved = jax.lax.cond(
                at_snapshot,
                lambda walk: self._snapshot_step(walk, key)[1:],
                lambda walk: self._block_steps(walk, key, block_start, stop)[1:],
                walk,
            )
            return _Walk(stop + at_snapshot, *moved)

        start = _Walk(begin, iterate, jnp.zeros((2, 2), jnp.int32))
        return jax.lax.while_loop(lambda walk: walk.position < end, stretch, start)[1:]

    def snapshot_step(self, iterate: Iterate, position: jax.Array) -> Iterate:
        """This and `rest_of_block` keep neither the random iterate nor unplanned costs."""
        key = jax.random.fold_in(self.setup.key, position)
        return Iterate(*self._from_snapshot(iterate, key)[:2], iterate.sampled_params)

    def rest_of_block(
        self, iterate: Iterate, position: jax.Array, end: jax.Array
    ) -> tuple[jax.Array, Iterate]:
        """The position and the iterate after its steps. At a snapshot, there are none."""
        block_start, stop = self._block_around(position, end)
        both = self._draw_block(jax.random.fold_in(self.setup.key, block_start))
        last = self.sizes.num_steps - 1 - block_start % self.sizes.num_steps

        def one_step(index: jax.Array, carry: tuple[Arrays, Arrays]) -> Arrays:
            oracle = self._oracle(self.problem, *_batches_at(both, index))
            return take_step(self.optimizer, oracle, *carry[:2], False, index == last)[:2]

        span = position - block_start, stop - block_start
        params, opt_state = jax.lax.fori_loop(*span, one_step, iterate[:2])
        return stop, iterate._replace(params=params, opt_state=opt_state)

    def _block_around(self, position: jax.Array, end: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Where it starts, and where its steps stop. At a snapshot, both are the position."""
        num_steps, length = self.sizes.num_steps, self.block_length
        step = position % num_steps
        start = position - jnp.maximum(step - 1, 0) % length
        count = jnp.minimum(length - (position - start), num_steps - step)
        return start, position + jnp.where(step == 0, 0, jnp.minimum(count, end - position))

    def _snapshot_step(self, walk: _Walk, key: jax.Array) -> _Walk:
        params, opt_state, unplanned = self._from_snapshot(walk.iterate, key)
        iterate = Iterate(params, opt_state, self._sampled(walk))
        return _Walk(walk.position + 1, iterate, walk.unplanned.at[0].add(unplanned))

    def _from_snapshot(self, iterate: Iterate, key: jax.Array) -> Point:
        problem, sizes = self.problem, self.sizes
        key, second_key = jax.random.split(key)

        def snapshot(params: optax.Params) -> ValueAndGrad:
            value, gradient = problem.snapshot(params, key, self.setup.snapshot_size, sizes.replace)
            return value, copy_like(gradient, params)

        second = problem.draw(second_key, (sizes.second_batch_size,), sizes.replace)
        oracle = self._oracle(problem, second, second)._replace(value_and_grad=snapshot)
        return take_step(self.optimizer, oracle, *iterate[:2], True)

    def _block_steps(
        self, walk: _Walk, key: jax.Array, block_start: jax.Array, end: jax.Array
    ) -> _Walk:
        """Steps within a block, whose samples are drawn at once outside the step."""
        both = self._draw_block(key)
        last = self.sizes.num_steps - 1 - block_start % self.sizes.num_steps

        def one_step(
            optimizer: TracedOptimizer, oracle: Oracle, index: jax.Array, carry: Point
        ) -> Point:
            params, opt_state, unplanned = take_step(
                optimizer, oracle, *carry[:2], False, index == last
            )
            # Where the cost is known ahead, adding its zero would still be a kernel a step.
            return params, opt_state, carry[2] + unplanned if is_traced(unplanned) else carry[2]

        def full_step(index: jax.Array, carry: Point) -> Point:
            oracle = self._oracle(self.problem, *_batches_at(both, index))
            return one_step(self.optimizer, oracle, index, carry)

        def narrow_steps(
            problem: Problem, batches: list[Batch], begin: jax.Array, end: jax.Array, start: Point
        ) -> Point:
            optimizer = self.setup.method.optimizer(start[0])

            def narrow_step(index: jax.Array, carry: Point) -> Point:
                oracle = self._oracle(problem, *_batches_at(batches, index - begin))
                return one_step(optimizer, oracle, index, carry)

            return jax.lax.fori_loop(begin, end, narrow_step, start)

        def until_pause(walk: _Walk) -> _Walk:
            """The loop pauses at the random iterate, so that no step has to look out for it."""
            ahead = walk.position < self.pick
            pause = earliest(jnp.where(ahead, jnp.minimum(self.pick, end), end))
            span = (walk.position - block_start, pause - block_start)
            start = (*walk.iterate[:2], walk.unplanned[1])
            if self.legs is None:
                params, opt_state, unplanned = jax.lax.fori_loop(*span, full_step, start)
            else:
                reached, (params, opt_state, unplanned) = self.legs.take(
                    narrow_steps, both, *span, start
                )
                pause = block_start + reached
            iterate = Iterate(params, opt_state, self._sampled(walk))
            return _Walk(pause, iterate, walk.unplanned.at[1].set(unplanned))

        return jax.lax.while_loop(lambda walk: walk.position < end, until_pause, walk)

    def _draw_block(self, key: jax.Array) -> list[Batch]:
        """The first and the second batches of a block's steps."""
        sizes, length = self.sizes, self.block_length
        if sizes.second_batch_size == sizes.batch_size:
            count = 1 + self.setup.method.reads_second_batch
            drawn = self.problem.draw(key, (count, length, sizes.batch_size), sizes.replace)
            return [jax.tree.map(lambda leaf, i=i: leaf[i], drawn) for i in (0, count - 1)]
        return [
            self.problem.draw(own_key, (length, size), sizes.replace)
            for own_key, size in zip(jax.random.split(key), sizes.batches, strict=True)
        ]

    def _oracle(self, problem: Problem, first: Batch, second: Batch) -> Oracle:
        zeta, xi = problem.fetch(first), problem.fetch(second)
        oracle = Oracle(
            value_and_grad=lambda params: problem.value_and_grad(params, zeta),
            second_grad=lambda params: problem.value_and_grad(params, xi)[1],
            second_grad_diff=lambda params, earlier: problem.grad_diff(params, earlier, xi),
        )
        table = self.setup.method.table
        if table is None:
            return oracle
        if table.slopes_shape is not None and isinstance(problem, LinearModel):
            return oracle._replace(
                rows=lambda params, _: (first.samples, problem.slopes(params, zeta)),
                sum_rows=lambda zeros, slopes: problem.sum_rows(zeros, zeta, slopes),
            )
        # The compiler sees the same terms in both, and computes them once.
        return oracle._replace(
            rows=lambda params, _: (first.samples, problem.row_terms(params, first)[1]),
            value_and_grad=lambda params: jax.tree.map(
                lambda terms: terms.mean(axis=0), problem.row_terms(params, first)
            ),
        )

    def _sampled(self, walk: _Walk) -> optax.Params:
        here = walk.position == self.pick
        return optax.tree.where(here, walk.iterate.params, walk.iterate.sampled_params)


def _batches_at(both: list[Batch], index: jax.Array) -> list[Batch]:
    return jax.tree.map(
        lambda leaf: jax.lax.dynamic_index_in_dim(
            leaf, index, keepdims=False, allow_negative_indices=False
        ),
        both,
    )
