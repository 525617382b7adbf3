"""One step, and the steps between two positions."""

from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from hybrid_optax._base.trees import copy_like
from hybrid_optax._base.types import Arrays
from hybrid_optax._engine.setup import Iterate, Setup
from hybrid_optax._tracing.lockstep import earliest
from hybrid_optax.methods._closures import Oracle
from hybrid_optax.methods._traced import TracedOptimizer
from hybrid_optax.problems._batches import Batch, ValueAndGrad
from hybrid_optax.problems._problem import Problem
from hybrid_optax.problems._sampling import take_one

_Point: TypeAlias = tuple[optax.Params, optax.OptState, Arrays]


def take_step(
    optimizer: TracedOptimizer,
    oracle: Oracle,
    params: optax.Params,
    opt_state: optax.OptState,
    restart: bool,
    ends_stage: ArrayLike = False,
) -> _Point:
    """The next params and state, and the passes over each batch that were not planned for."""
    first = oracle.value_and_grad(params)
    updates, next_state, cost = optimizer.update(
        first, opt_state, params, oracle, restart, ends_stage
    )
    unplanned = cost - optimizer.planned_cost(params, opt_state, restart)
    return optax.apply_updates(params, updates), next_state, unplanned


class Walk(NamedTuple):
    """A position and the iterate there.

    `unplanned` counts the passes over each batch beyond the plan, in one row for the steps from
    snapshots and one for the others. It is None for an optimizer whose cost is fixed.
    """

    position: jax.Array
    iterate: Iterate
    unplanned: jax.Array | None


class Stepper:
    """Makes a run's updates. A stage is a step from a snapshot, then blocks of plain steps.

    `pick` is the position of the random iterate, or None if none is kept.
    """

    def __init__(self, setup: Setup, optimizer: TracedOptimizer, pick: jax.Array | None) -> None:
        self.setup, self.optimizer, self.pick = setup, optimizer, pick
        self.problem, self.sizes = setup.problem, setup.method.sizes
        self.block_length, self.segments = setup.block_length, setup.segments

    def block_then_snapshot(self, walk: Walk, end: jax.Array) -> Walk:
        """Takes the rest of a block, and then the snapshot if one is next, but none past `end`."""

        def is_snapshot_due(walk: Walk) -> jax.Array:
            return (walk.position < end) & (walk.position % self.sizes.num_steps == 0)

        if self.sizes.num_steps > 1:
            walk = self._rest_of_block(walk, end)
        # A `cond` would copy the state.
        return jax.lax.while_loop(is_snapshot_due, self._snapshot_step, walk)

    def _snapshot_step(self, walk: Walk) -> Walk:
        problem, sizes = self.problem, self.sizes
        key, second_key = jax.random.split(jax.random.fold_in(self.setup.key, walk.position))

        def snapshot(params: optax.Params) -> ValueAndGrad:
            value, gradient = problem.snapshot(params, key, self.setup.snapshot_size, sizes.replace)
            return value, copy_like(gradient, params)

        second = problem.draw(second_key, (sizes.second_batch_size,), sizes.replace)
        oracle = self._oracle(problem, second, second)._replace(value_and_grad=snapshot)
        params, opt_state, cost = take_step(self.optimizer, oracle, *walk.iterate[:2], True)
        iterate = Iterate(params, opt_state, self._sampled(walk))
        return Walk(walk.position + 1, iterate, _added(walk.unplanned, 0, cost))

    def _rest_of_block(self, walk: Walk, end: jax.Array) -> Walk:
        """Takes plain steps, whose samples are drawn at once. At a snapshot, there are none."""
        block_start, stop = self._block_around(walk.position, end)
        if self.pick is not None:
            # Pausing at the random iterate spares each step from looking out for it.
            stop = earliest(
                jnp.where(walk.position < self.pick, jnp.minimum(self.pick, stop), stop)
            )
        both = self._draw_block(jax.random.fold_in(self.setup.key, block_start))
        last = self.sizes.num_steps - 1 - block_start % self.sizes.num_steps

        def one_step(
            optimizer: TracedOptimizer, oracle: Oracle, index: jax.Array, point: _Point
        ) -> _Point:
            params, opt_state, cost = take_step(optimizer, oracle, *point[:2], False, index == last)
            return params, opt_state, _added(point[2], 1, cost)

        def full_step(index: jax.Array, point: _Point) -> _Point:
            oracle = self._oracle(self.problem, *take_one(both, index))
            return one_step(self.optimizer, oracle, index, point)

        def narrow_steps(
            problem: Problem, batches: list[Batch], begin: jax.Array, end: jax.Array, start: _Point
        ) -> _Point:
            optimizer = self.setup.method.optimizer(start[0])

            def narrow_step(index: jax.Array, point: _Point) -> _Point:
                oracle = self._oracle(problem, *take_one(batches, index - begin))
                return one_step(optimizer, oracle, index, point)

            return jax.lax.fori_loop(begin, end, narrow_step, start)

        span = walk.position - block_start, stop - block_start
        point = (*walk.iterate[:2], walk.unplanned)
        if self.segments is None:
            point = jax.lax.fori_loop(*span, full_step, point)
        else:
            reached, point = self.segments.take(narrow_steps, both, *span, point)
            stop = block_start + reached
        return Walk(stop, Iterate(point[0], point[1], self._sampled(walk)), point[2])

    def _block_around(self, position: jax.Array, end: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Where it starts, and where its steps stop. At a snapshot, both are the position."""
        num_steps, length = self.sizes.num_steps, self.block_length
        step = position % num_steps
        start = position - jnp.maximum(step - 1, 0) % length
        count = jnp.minimum(length - (position - start), num_steps - step)
        return start, position + jnp.where(step == 0, 0, jnp.minimum(count, end - position))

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
        if table.slopes_shape is not None and (linear := problem.hints.linear) is not None:
            return oracle._replace(
                rows=lambda params, _: (first.samples, linear.slopes(params, zeta)),
                sum_rows=lambda zeros, slopes: linear.add_rows(zeros, zeta, slopes),
            )
        # The compiler sees the same terms in both, and computes them once.
        return oracle._replace(
            rows=lambda params, _: (first.samples, _row_terms(problem, params, first)[1]),
            value_and_grad=lambda params: jax.tree.map(
                lambda terms: terms.mean(axis=0), _row_terms(problem, params, first)
            ),
        )

    def _sampled(self, walk: Walk) -> optax.Params:
        params, _, sampled = walk.iterate
        if self.pick is None:
            return sampled
        return optax.tree.where(walk.position == self.pick, params, sampled)


def _added(unplanned: jax.Array | None, row: int, passes: jax.Array) -> jax.Array | None:
    return None if unplanned is None else unplanned.at[row].add(passes)


def _row_terms(problem: Problem, params: optax.Params, drawn: Batch) -> ValueAndGrad:
    """The loss and gradient of each row of a drawn batch."""

    def of_row(sample: Arrays) -> ValueAndGrad:
        single = jax.tree.map(lambda leaf: leaf[None], sample)
        return problem.value_and_grad(params, problem.fetch(Batch(single, drawn.key)))

    return jax.vmap(of_row)(drawn.samples)
