"""Draws a run's batches and takes its steps, from one position to another."""

from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from hybrid_optax._base.trees import copy_like
from hybrid_optax._base.types import Arrays
from hybrid_optax._engine.setup import Iterate, Setup
from hybrid_optax._tracing.lockstep import min_over_vmap
from hybrid_optax.methods._closures import Oracle
from hybrid_optax.methods._traced import TracedOptimizer
from hybrid_optax.problems._batches import Batch, ValueAndGrad
from hybrid_optax.problems._problem import Problem
from hybrid_optax.problems._sampling import take_one

# The params, the optimizer's state and the unplanned cost.
_LoopState: TypeAlias = tuple[optax.Params, optax.OptState, Arrays]


def take_step(
    optimizer: TracedOptimizer,
    oracle: Oracle,
    params: optax.Params,
    opt_state: optax.OptState,
    restart: bool,
    ends_stage: ArrayLike = False,
) -> _LoopState:
    """Applies one update of the optimizer.

    Returns:
        The next params, the next optimizer state, and the passes over the first and the second
        batch that the update made beyond its planned cost.
    """
    value_and_grad = oracle.value_and_grad(params)
    updates, next_state, cost = optimizer.update(
        value_and_grad, opt_state, params, oracle, restart, ends_stage
    )
    unplanned = cost - optimizer.planned_cost(params, opt_state, restart)
    return optax.apply_updates(params, updates), next_state, unplanned


class StepCarry(NamedTuple):
    """The values that are carried from one step to the next.

    Attributes:
        position: The number of updates made so far.
        iterate: The iterate at that position.
        unplanned: The passes beyond the planned cost. Row 0 is for snapshot steps and row 1 for
            plain steps; the columns are the first and the second batch. It is None for an optimizer
            whose cost is fixed.
    """

    position: jax.Array
    iterate: Iterate
    unplanned: jax.Array | None


class Stepper:
    """Takes the steps of a run.

    A stage begins with a snapshot step, which restarts the optimizer from a large-batch gradient.
    Its remaining, plain steps are grouped into blocks, whose samples are drawn together.

    Attributes:
        sampled_position: The position of the random iterate, or None if none is kept.
    """

    def __init__(
        self, setup: Setup, optimizer: TracedOptimizer, sampled_position: jax.Array | None
    ) -> None:
        self.setup, self.optimizer, self.sampled_position = setup, optimizer, sampled_position
        self.problem, self.sizes = setup.problem, setup.method.sizes
        self.block_length, self.segments = setup.block_length, setup.segments

    def block_then_snapshot(self, carry: StepCarry, end: jax.Array) -> StepCarry:
        """Finishes the current block, then takes a snapshot step if one is due. Stops at `end`."""

        def is_snapshot_due(carry: StepCarry) -> jax.Array:
            return (carry.position < end) & (carry.position % self.sizes.num_steps == 0)

        if self.sizes.num_steps > 1:
            carry = self._rest_of_block(carry, end)
        # A `while_loop` stands in for a `cond`, which would copy the state.
        return jax.lax.while_loop(is_snapshot_due, self._snapshot_step, carry)

    def _snapshot_step(self, carry: StepCarry) -> StepCarry:
        """Takes the first step of a stage, with the snapshot in place of the first batch."""
        problem, sizes = self.problem, self.sizes
        key, second_key = jax.random.split(jax.random.fold_in(self.setup.key, carry.position))

        def snapshot(params: optax.Params) -> ValueAndGrad:
            value, gradient = problem.snapshot(params, key, self.setup.snapshot_size, sizes.replace)
            return value, copy_like(gradient, params)

        second = problem.draw(second_key, (sizes.second_batch_size,), sizes.replace)
        oracle = self._oracle(problem, second, second)._replace(value_and_grad=snapshot)
        params, opt_state, cost = take_step(self.optimizer, oracle, *carry.iterate[:2], True)
        iterate = Iterate(params, opt_state, self._sampled_params(carry))
        return StepCarry(carry.position + 1, iterate, _add_passes(carry.unplanned, 0, cost))

    def _rest_of_block(self, carry: StepCarry, end: jax.Array) -> StepCarry:
        """Takes the remaining plain steps of the current block, or none if a snapshot is next."""
        block_start, stop = self._block_around(carry.position, end)
        if self.sampled_position is not None:
            # Stop at the random iterate to copy it, so that no step has to test for it.
            stop = min_over_vmap(
                jnp.where(
                    carry.position < self.sampled_position,
                    jnp.minimum(self.sampled_position, stop),
                    stop,
                )
            )
        block_batches = self._draw_block(jax.random.fold_in(self.setup.key, block_start))
        last_of_stage = self.sizes.num_steps - 1 - block_start % self.sizes.num_steps

        def one_step(
            optimizer: TracedOptimizer, oracle: Oracle, index: jax.Array, loop_state: _LoopState
        ) -> _LoopState:
            params, opt_state, cost = take_step(
                optimizer, oracle, *loop_state[:2], False, index == last_of_stage
            )
            return params, opt_state, _add_passes(loop_state[2], 1, cost)

        def full_step(index: jax.Array, loop_state: _LoopState) -> _LoopState:
            oracle = self._oracle(self.problem, *take_one(block_batches, index))
            return one_step(self.optimizer, oracle, index, loop_state)

        def narrow_steps(
            problem: Problem,
            batches: list[Batch],
            begin: jax.Array,
            end: jax.Array,
            start: _LoopState,
        ) -> _LoopState:
            """Takes steps on a problem that is restricted to the columns that its batches use."""
            optimizer = self.setup.method.optimizer(start[0])

            def narrow_step(index: jax.Array, loop_state: _LoopState) -> _LoopState:
                oracle = self._oracle(problem, *take_one(batches, index - begin))
                return one_step(optimizer, oracle, index, loop_state)

            return jax.lax.fori_loop(begin, end, narrow_step, start)

        span = carry.position - block_start, stop - block_start
        loop_state = (*carry.iterate[:2], carry.unplanned)
        if self.segments is None:
            loop_state = jax.lax.fori_loop(*span, full_step, loop_state)
        else:
            reached, loop_state = self.segments.take(narrow_steps, block_batches, *span, loop_state)
            stop = block_start + reached
        return StepCarry(
            stop, Iterate(loop_state[0], loop_state[1], self._sampled_params(carry)), loop_state[2]
        )

    def _block_around(self, position: jax.Array, end: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Returns where the block around `position` starts, and where its steps stop.

        The stop is at most `end`. If a snapshot is next, both equal `position`.
        """
        num_steps, length = self.sizes.num_steps, self.block_length
        step = position % num_steps
        start = position - jnp.maximum(step - 1, 0) % length
        count = jnp.minimum(length - (position - start), num_steps - step)
        return start, position + jnp.where(step == 0, 0, jnp.minimum(count, end - position))

    def _draw_block(self, key: jax.Array) -> list[Batch]:
        """Draws the first and the second batch for every step of a block."""
        sizes, length = self.sizes, self.block_length
        if sizes.second_batch_size == sizes.batch_size:
            count = 1 + self.setup.method.reads_second_batch
            drawn = self.problem.draw(key, (count, length, sizes.batch_size), sizes.replace)
            return [jax.tree.map(lambda leaf, i=i: leaf[i], drawn) for i in (0, count - 1)]
        return [
            self.problem.draw(batch_key, (length, size), sizes.replace)
            for batch_key, size in zip(jax.random.split(key), sizes.batches, strict=True)
        ]

    def _oracle(self, problem: Problem, first: Batch, second: Batch) -> Oracle:
        """Returns the loss and gradient functions of one step, on its two drawn batches."""
        first_batch, second_batch = problem.fetch(first), problem.fetch(second)
        oracle = Oracle(
            value_and_grad=lambda params: problem.value_and_grad(params, first_batch),
            second_grad=lambda params: problem.value_and_grad(params, second_batch)[1],
            second_grad_diff=lambda params, earlier: problem.grad_diff(
                params, earlier, second_batch
            ),
        )
        table = self.setup.method.table
        if table is None:
            return oracle
        if table.slopes_shape is not None and (linear := problem.hints.linear) is not None:
            return oracle._replace(
                rows=lambda params, _: (first.samples, linear.slopes(params, first_batch)),
                sum_rows=lambda zeros, slopes: linear.add_rows(zeros, first_batch, slopes),
            )
        # Both functions call `_row_terms`, and the compiler merges the two calls.
        return oracle._replace(
            rows=lambda params, _: (first.samples, _row_terms(problem, params, first)[1]),
            value_and_grad=lambda params: jax.tree.map(
                lambda terms: terms.mean(axis=0), _row_terms(problem, params, first)
            ),
        )

    def _sampled_params(self, carry: StepCarry) -> optax.Params:
        """Returns the random iterate: the current params at its position, else the stored ones."""
        params, _, sampled = carry.iterate
        if self.sampled_position is None:
            return sampled
        return optax.tree.where(carry.position == self.sampled_position, params, sampled)


def _add_passes(unplanned: jax.Array | None, row: int, passes: jax.Array) -> jax.Array | None:
    return None if unplanned is None else unplanned.at[row].add(passes)


def _row_terms(problem: Problem, params: optax.Params, drawn: Batch) -> ValueAndGrad:
    """Returns the loss and gradient of each row of a drawn batch."""

    def of_row(sample: Arrays) -> ValueAndGrad:
        single = jax.tree.map(lambda leaf: leaf[None], sample)
        return problem.value_and_grad(params, problem.fetch(Batch(single, drawn.key)))

    return jax.vmap(of_row)(drawn.samples)
