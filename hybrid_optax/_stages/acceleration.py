"""L-BFGS across snapshots, with a whole stage or a diagonal as its initial inverse Hessian.

The diagonal serves where mini-batch steps are not worth their work on the params. The two loops
work on the inner products between the pairs. So they pass over the params in four matrix products
in all, rather than four times for each pair.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from hybrid_optax._base.sharding import replicated_sharding
from hybrid_optax._base.trees import (
    all_finite,
    copy_like,
    epsilon,
    norm,
    real_dot,
    select,
    widen,
    zero_on_devices_of,
)
from hybrid_optax._base.types import Scalar
from hybrid_optax._stages.curvature import Curvature
from hybrid_optax._stages.protocol import (
    BatchStep,
    Evaluated,
    LastStage,
    Part,
    Snapshot,
    abs_dot,
    after,
    between,
    gradient_mapping,
    scalar,
    shifted,
    weighted_squared_norm,
)
from hybrid_optax._transforms.proximal import Penalty
from hybrid_optax._transforms.step_rule import ratio

_MIN_PAIRS, _MAX_PAIRS = 2, 16
_MAX_STEP_RATIO = 4.0

_MAX_STORED_ENTRIES = 2**23  # Limits the default number of pairs, through the size of their moves.
_MIN_MOVE_SCALE, _MAX_MOVE_SCALE = 0.5, 1e3
# The prox that ends a stage is this many times as long as all of the stage's steps together.
_FINAL_PROX_MULTIPLE = 2.0
_NEGLIGIBLE_GRAD_RATIO = 0.05
_MIN_TRUSTED_STEP_FRACTION = 0.02

# This is more than `Acceleration` stores, since here the pairs are the only source of curvature.
_MAX_ENTRIES_IF_STEPLESS = 2**25
_GROWTH_WITHOUT_CURVATURE = 10.0


class StageSecant(NamedTuple):
    """The move between two snapshots, and the change in the gradient along it.

    Attributes:
        move: The move s.
        change: The change y in the gradient.
        slope: The directional derivative ⟨g, s⟩ at the start.
        slope_change: The change ⟨s, y⟩ in that derivative.
    """

    move: optax.Updates
    change: optax.Updates
    slope: jax.Array
    slope_change: jax.Array

    @classmethod
    def of(cls, start: Evaluated, end: Evaluated) -> "StageSecant":
        move, change = between(start.params, end.params), between(start.grad, end.grad)
        return cls(move, change, real_dot(start.grad, move), real_dot(move, change))

    @property
    def is_convex(self) -> jax.Array:
        """Whether ⟨s, y⟩ is positive, and both it and its reciprocal are finite."""
        return (self.slope_change > 0) & jnp.isfinite(self.slope_change + 1 / self.slope_change)

    def step_factor(self, step_fraction: jax.Array) -> jax.Array:
        """Returns the factor by which to scale the next step.

        It is the ratio of the best step along this secant to the proposed step, clipped and then
        damped by a square root. `step_fraction` is the fraction of the proposed step that was
        taken.
        """
        step_ratio = step_fraction * -self.slope / self.slope_change
        return jnp.sqrt(jnp.clip(step_ratio, 1 / _MAX_STEP_RATIO, _MAX_STEP_RATIO))


class Pairs(NamedTuple):
    """A ring buffer of curvature pairs (s, y), stacked along a leading axis.

    Attributes:
        added: The number of pairs added so far. Modulo the length, it is the next slot to write.
        moves: The moves s.
        changes: The changes y in the gradient.
        weights: ρ = 1/⟨s, y⟩ for each pair, or 0 for a slot that is not in use.
        crossed: Entry (i, j) is ⟨s_i, y_j⟩ if pair i is older than pair j, and otherwise 0.
    """

    added: jax.Array
    moves: optax.Updates
    changes: optax.Updates
    weights: jax.Array
    crossed: jax.Array


def _pairs_that_fit(like: optax.Updates, max_entries: int) -> int:
    """Returns how many moves fit in `max_entries` numbers, clipped to the allowed range."""
    return min(max(max_entries // max(1, optax.tree.size(like)), _MIN_PAIRS), _MAX_PAIRS)


def _init_pairs(like: optax.Updates, length: int) -> Pairs:
    """Returns an empty buffer with room for `length` pairs."""

    def ring(entry: optax.Updates) -> optax.Updates:
        return jax.tree.map(lambda x: jnp.repeat(jnp.zeros_like(x)[None], length, 0), entry)

    weights = ring(scalar(like))
    return Pairs(
        zero_on_devices_of(like, jnp.int32), ring(like), ring(like), weights, ring(weights)
    )


def _with_pair(pairs: Pairs, secant: StageSecant, should_add: jax.Array) -> Pairs:
    """Returns the buffer with the secant in place of its oldest pair, if `should_add` is true."""
    slot = pairs.added % len(pairs.weights)

    def put(ring: jax.Array, new: jax.Array) -> jax.Array:
        old = jax.lax.dynamic_index_in_dim(ring, slot, 0, False, allow_negative_indices=False)
        new = jnp.where(should_add, new, old).astype(ring.dtype)
        return jax.lax.dynamic_update_index_in_dim(ring, new, slot, 0, allow_negative_indices=False)

    moves, changes, weights = jax.tree.map(
        put, tuple(pairs[1:4]), (secant.move, secant.change, ratio(1, secant.slope_change, 0))
    )
    is_written = should_add & (jnp.arange(len(pairs.weights)) == slot)
    column = _inner_products(moves, secant.change)[:, None].astype(pairs.crossed.dtype)
    crossed = jnp.where(is_written[:, None], 0, jnp.where(is_written[None], column, pairs.crossed))
    return Pairs(pairs.added + should_add, moves, changes, weights, crossed)


def _first_loop(pairs: Pairs, grad: optax.Updates) -> tuple[optax.Updates, jax.Array]:
    """Returns Σ α_i·y_i, the part of `grad` that the pairs explain, and the coefficients α."""
    uncoupled = pairs.weights * _inner_products(pairs.moves, grad)
    alphas = _solve_triangular(pairs, uncoupled, pairs.crossed, newest_first=True)
    return copy_like(_linear_combination(pairs.changes, alphas), grad), alphas


def _second_loop(pairs: Pairs, alphas: jax.Array, initial_move: optax.Updates) -> optax.Updates:
    """Returns the L-BFGS move, given the coefficients α from the first loop.

    `initial_move` stands for −H₀q, where H₀ is the initial inverse Hessian and q is the part of the
    gradient that the pairs do not explain.
    """
    uncoupled = alphas + pairs.weights * _inner_products(pairs.changes, initial_move)
    coefficients = _solve_triangular(pairs, uncoupled, pairs.crossed.T, newest_first=False)
    return copy_like(
        between(_linear_combination(pairs.moves, coefficients), initial_move), initial_move
    )


def _solve_triangular(
    pairs: Pairs, uncoupled: jax.Array, crossed: jax.Array, newest_first: bool
) -> jax.Array:
    """Solves c = uncoupled − weights·(crossed @ c) for c by substitution, one pair at a time."""
    length, used = len(pairs.weights), pairs.weights > 0
    ages = (pairs.added - 1 - jnp.arange(length)) % length
    coupling = jnp.where(used[:, None] & used[None], pairs.weights[:, None] * crossed, 0)
    order = ages if newest_first else length - 1 - ages

    def substitute(position: jax.Array, coefficients: jax.Array) -> jax.Array:
        solved = uncoupled - jnp.sum(coupling * coefficients[None], axis=1)
        return jnp.where(used & (order == position), solved, coefficients).astype(
            coefficients.dtype
        )

    return jax.lax.fori_loop(0, length, substitute, jnp.zeros_like(pairs.weights))


def _inner_products(ring: optax.Updates, vector: optax.Updates) -> jax.Array:
    def of_leaf(rows: jax.Array, leaf: jax.Array) -> jax.Array:
        whole, axes = replicated_sharding(leaf), jnp.ndim(leaf)
        return jnp.tensordot(
            rows, jnp.conj(leaf), axes, precision="highest", out_sharding=whole
        ).real

    return functools.reduce(jnp.add, jax.tree.leaves(jax.tree.map(of_leaf, ring, vector)))


def _linear_combination(ring: optax.Updates, coefficients: jax.Array) -> optax.Updates:
    return jax.tree.map(
        lambda rows: jnp.tensordot(coefficients.astype(rows.dtype), rows, 1, precision="highest"),
        ring,
    )


class AccelerationState(NamedTuple):
    """The state of `hx.stages.accelerate`.

    Attributes:
        base: The params at this stage's snapshot.
        base_grad: The exact gradient there.
        pairs: The L-BFGS memory.
        shares: The coefficients α from the first loop, which the second loop needs.
        stretch: The factor by which the move of the inner stage is scaled before the second loop.
        steps: The number of updates in this stage so far, or 0 before the first snapshot.
        inner: The state of the inner part.
    """

    base: optax.Params
    base_grad: optax.Updates
    pairs: Pairs
    shares: jax.Array
    stretch: jax.Array
    steps: jax.Array
    inner: optax.OptState


@dataclasses.dataclass(frozen=True)
class Acceleration(Part[AccelerationState]):
    """The part that implements `hx.stages.accelerate`."""

    inner: Part[Any]
    penalty: Penalty | None
    memory: int | None = None

    def init(self, params: optax.Params) -> AccelerationState:
        base = copy_like(params, widen(params))
        pairs = _init_pairs(base, self.memory or _pairs_that_fit(base, _MAX_STORED_ENTRIES))
        return AccelerationState(
            base,
            optax.tree.zeros_like(base),
            pairs,
            jnp.zeros_like(pairs.weights),
            scalar(params, 1),
            scalar(params),
            self.inner.init(params),
        )

    def at_snapshot(
        self,
        grad: optax.Updates,
        state: AccelerationState,
        params: optax.Params,
        snapshot: Snapshot,
    ) -> tuple[optax.Updates, AccelerationState]:
        base, here = Evaluated(state.base, state.base_grad), Evaluated(params, grad)
        last = snapshot.last_stage or LastStage(base, here, jnp.ones([]))
        start, end = self._with_penalty(state, base), self._with_penalty(state, last.end)
        secant = StageSecant.of(start, end)
        is_convex = (state.steps > 0) & secant.is_convex
        # A stage that removed nearly all of the gradient models the curvature better than the long
        # secant across it does, so that pair is not stored.
        has_gradient_left = norm(end.grad) > _NEGLIGIBLE_GRAD_RATIO * norm(start.grad)
        pairs = _with_pair(state.pairs, secant, is_convex & has_gradient_left)
        move_scale = state.stretch * jnp.where(is_convex, secant.step_factor(last.step_fraction), 1)
        move_scale = jnp.clip(move_scale, _MIN_MOVE_SCALE, _MAX_MOVE_SCALE)

        full_grad = self._with_penalty(state, here).grad
        explained, alphas = _first_loop(pairs, full_grad)
        # If all moves lie on one line, the pairs explain the whole gradient. The inner stage would
        # then stand still and learn no curvature, so the pairs are dropped.
        unexplained = abs_dot(between(explained, full_grad), secant.move)
        is_fully_explained = unexplained < epsilon(params) ** 0.5 * abs_dot(full_grad, secant.move)
        # They are also dropped after much backtracking with a penalty. Pairs that span its kinks
        # can give an ascent direction, which no shorter move would cure.
        is_unreliable = (self.penalty is not None) & (
            last.step_fraction < _MIN_TRUSTED_STEP_FRACTION
        )
        from_pairs = explained, alphas, pairs.weights
        explained, alphas, weights = select(
            is_fully_explained | is_unreliable, optax.tree.zeros_like(from_pairs), from_pairs
        )
        pairs = pairs._replace(weights=weights)

        remainder = between(explained, grad)
        updates, inner_state = self.inner.update(remainder, state.inner, params, snapshot)
        steps = jnp.ones([])
        return updates, AccelerationState(
            params, grad, pairs, alphas, move_scale, steps, inner_state
        )

    def within_stage(
        self, grad: optax.Updates, state: AccelerationState, params: optax.Params, step: BatchStep
    ) -> tuple[optax.Updates, AccelerationState]:
        updates, inner_state = self.inner.update(grad, state.inner, params, step)
        state = state._replace(steps=state.steps + 1, inner=inner_state)
        updates = jax.lax.cond(
            step.is_last("accelerate"),
            lambda: self._after_second_loop(updates, state, params),
            lambda: updates,
        )
        return updates, state

    def prox_steps(self, state: AccelerationState, multiple: Scalar = 1.0) -> optax.Updates:
        return self.inner.prox_steps(state.inner, multiple)

    def _with_penalty(self, state: AccelerationState, point: Evaluated) -> Evaluated:
        """Returns the point, with the gradient mapping as its gradient if there is a penalty."""
        if self.penalty is None:
            return point._replace(grad=widen(point.grad))
        return point._replace(grad=gradient_mapping(self.penalty, self.prox_steps(state), *point))

    def _after_second_loop(
        self, updates: optax.Updates, state: AccelerationState, params: optax.Params
    ) -> optax.Updates:
        """Returns the last updates of a stage, corrected so that it ends at the L-BFGS iterate."""
        end = after(params, updates)
        stage_move = optax.tree.scale(state.stretch, between(state.base, end))
        target = after(state.base, _second_loop(state.pairs, state.shares, stage_move))
        if self.penalty is not None:
            # Shifting the target along a subgradient of ψ at `end`, and then taking a long prox
            # step back, preserves the zeros and the active bounds of `end`.
            mapping = self._with_penalty(state, Evaluated(end, state.base_grad)).grad
            step_sizes = self.prox_steps(state, _FINAL_PROX_MULTIPLE * state.steps)
            before_prox = shifted(target, step_sizes, between(state.base_grad, mapping))
            target = self.penalty.prox(before_prox, step_sizes)
        return select(all_finite(target), copy_like(between(params, target), updates), updates)


class SteplessState(NamedTuple):
    """The state of `Stepless`.

    Attributes:
        size: The step size, which multiplies the scales to give the initial inverse Hessian. It is
            0 before the first snapshot.
        pairs: The L-BFGS memory.
        curvature: None, except in the pickles of 4e4f6e9.
    """

    size: jax.Array
    pairs: Pairs
    curvature: Curvature | None = None


@dataclasses.dataclass(frozen=True)
class Stepless(Part[SteplessState]):
    """L-BFGS for use inside `Safeguard`. `scales` has one number for each leaf of the params."""

    scales: optax.Updates

    def init(self, params: optax.Params) -> SteplessState:
        pairs = _init_pairs(widen(params), _pairs_that_fit(params, _MAX_ENTRIES_IF_STEPLESS))
        return SteplessState(scalar(params), pairs)

    def at_snapshot(
        self, grad: optax.Updates, state: SteplessState, params: optax.Params, snapshot: Snapshot
    ) -> tuple[optax.Updates, SteplessState]:
        assert snapshot.last_stage is not None and snapshot.value is not None
        scales = jax.tree.map(lambda scale: jnp.full_like(state.size, scale), self.scales)
        learnt_size, pairs = _update_size_and_pairs(state, scales, snapshot.last_stage)
        loss = jnp.asarray(snapshot.value)
        size = jax.lax.cond(
            state.size == 0,
            lambda: jnp.minimum(_polyak_step_size(loss, grad, scales, learnt_size), 1),
            lambda: learnt_size,
        )

        explained, alphas = _first_loop(pairs, grad)
        initial_move = optax.tree.scale(size, optax.tree.mul(scales, between(grad, explained)))
        updates = optax.tree.scale(
            snapshot.step_fraction, _second_loop(pairs, alphas, initial_move)
        )
        return updates, SteplessState(size, pairs)

    def within_stage(
        self, grad: optax.Updates, state: SteplessState, params: optax.Params, step: BatchStep
    ) -> tuple[optax.Updates, SteplessState]:
        return optax.tree.zeros_like(grad), state


def _update_size_and_pairs(
    state: SteplessState, scales: optax.Updates, last: LastStage
) -> tuple[jax.Array, Pairs]:
    """Returns the step size and the pairs, updated with the secant of the last stage.

    If the secant has positive curvature, the step size is kept between the short and the long
    Barzilai-Borwein steps.
    """
    size, secant = state.size, StageSecant.of(last.start, last.end)
    is_convex = (size > 0) & secant.is_convex
    wanted = size * secant.step_factor(last.step_fraction)
    scaled_change = optax.tree.scale(jnp.sqrt(size), secant.change)
    short = size * (secant.slope_change / weighted_squared_norm(scaled_change, scales))
    long = (
        weighted_squared_norm(secant.move, jax.tree.map(jnp.reciprocal, scales))
        / secant.slope_change
    )
    grown = jnp.where(last.step_fraction == 1, _GROWTH_WITHOUT_CURVATURE * size, size)
    new = jnp.where(is_convex, jnp.clip(wanted, short, long), grown)
    size = jnp.where((new > 0) & jnp.isfinite(new), new, size)
    return size, _with_pair(state.pairs, secant, is_convex)


def _polyak_step_size(
    loss: jax.Array, grad: optax.Updates, scales: optax.Updates, like: jax.Array
) -> jax.Array:
    """Returns the step size at which the linearized loss reaches zero, or 1 if there is none."""
    relative = optax.tree.scale(ratio(1, abs(loss), 0), grad)
    size = (1 / (abs(loss) * weighted_squared_norm(relative, scales))).astype(like.dtype)
    return jnp.where((size > 0) & jnp.isfinite(size), size, 1)
