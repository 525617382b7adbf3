"""`hybrid_soap`: the hybrid estimate under SOAP's preconditioner, with an adaptive step size.

Here u is the fresh gradient, v the estimate, s = x − x_prev the last move, and d = g(x) − g(x_prev)
the change of the batch's gradient over it. See docs/reference/untuned.md for each rule's reason.
"""

import math
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from hybrid_optax._base.checks import positive
from hybrid_optax._base.differences import full_precision
from hybrid_optax._base.sharding import gathered, kept_whole, sharded_like
from hybrid_optax._base.trees import (
    copy_like,
    epsilon,
    on_devices_of,
    real_dot,
    real_dtype,
    select,
    takes_shapes,
    widen,
)
from hybrid_optax._base.types import Arrays, Scalar
from hybrid_optax._transforms.closures import (
    check_update,
    gradient_pair,
    in_any_lane,
    zero_unless_finite,
)
from hybrid_optax._transforms.hybrid import HybridState, hybrid_estimate, init_state, is_restart
from hybrid_optax._transforms.packing import computed_once
from hybrid_optax._transforms.step_rule import (
    SHORT_MEAN_RATE,
    capped_ratio,
    constant_norm,
    first_move_length,
    long_mean_rate,
    ratio,
    running_mean,
)

_SAFETY = 1.5
_MAX_AXIS = 512  # A longer axis gets no basis.
# The fewest steps between regular renewals of the bases. On a CPU, LAPACK's threads busy-wait after
# each eigendecomposition, which slows the next steps.
_MIN_INTERVAL = 150
_MOMENT_RATE = 0.01  # The weight of the newest gradient in the preconditioner's running means.
_DAMPING = 1e-8  # Added to each mean square, as a fraction of a typical one.
_OUTLIER_RATIO = 10  # A gradient is clipped to this multiple of the typical norm.
_MIN_RESPONSE, _MAX_RESPONSE = 0.03, 2.0  # The lower bound is a multiple of 1 − β.
_GAIN, _MAX_CHANGE = 1.3, 0.2  # log η changes by gain·(1 − β)·error, within ±max·√(1 − β).
_SEARCH_GAIN = 10  # Too short a step grows by this multiple of 1 − β, and at most doubles.
_MAX_STEP = 10  # η stops growing at this multiple of the root mean square of the params.

Stacks: TypeAlias = dict[str, jax.Array]  # The leaves of a tree, as stacks of like matrices.
_Vectors: TypeAlias = tuple[Stacks, Stacks, Stacks]  # u, v and d.
_LeftRight: TypeAlias = tuple[jax.Array | None, jax.Array | None]


def _matrix_shape(shape: tuple[int, ...]) -> tuple[int, int]:
    """Splits the axes into leading and trailing ones, where that gives the squarest matrix."""
    splits = ((math.prod(shape[:i]), math.prod(shape[i:])) for i in range(len(shape) + 1))
    return min(splits, key=max)


def _stack_name(leaf: jax.Array) -> str:
    return "{}x{}_{}".format(*_matrix_shape(leaf.shape), leaf.dtype)


def _stack(tree: Arrays) -> Stacks:
    """Folds each leaf into a matrix of at least float32, and stacks those of one shape."""
    groups: dict[str, list[jax.Array]] = {}
    for leaf in jax.tree.leaves(widen(gathered(tree))):
        groups.setdefault(_stack_name(leaf), []).append(leaf.reshape(_matrix_shape(leaf.shape)))
    return computed_once({name: jnp.stack(group) for name, group in groups.items()})


def _unstack(stacks: Stacks, like: Arrays) -> Arrays:
    """Undoes `_stack`, into the shapes, dtypes and sharding of `like`."""
    matrices = {name: iter(jnp.unstack(stack)) for name, stack in computed_once(stacks).items()}
    tree = jax.tree.map(lambda x: next(matrices[_stack_name(x)]).reshape(x.shape), widen(like))
    return sharded_like(copy_like(tree, like), like)


def _adjoint(stack: jax.Array) -> jax.Array:
    return stack.mT.conj()


def _square(stack: jax.Array) -> jax.Array:
    return (stack * stack.conj()).real


def _rotate(stack: jax.Array, bases: _LeftRight) -> jax.Array:
    left, right = bases
    stack = stack if left is None else _adjoint(left) @ stack
    return stack if right is None else stack @ right


class Eigenbasis(NamedTuple):
    """The preconditioner of one stack of matrices. G is a gradient divided by `grad_norm`.

    Attributes:
        covariances: The means of GGᵀ and GᵀG, or None for an axis that has no basis.
        bases: Their eigenvectors, as of the last renewal.
        squares: The mean squares of G's entries in those bases.
    """

    covariances: _LeftRight
    bases: _LeftRight
    squares: jax.Array

    @classmethod
    def of(cls, stack: jax.Array) -> "Eigenbasis":
        count, *sides = stack.shape
        left, right = (
            jnp.tile(jnp.eye(side, dtype=stack.dtype), (count, 1, 1))
            if min(sides) > 1 and side <= _MAX_AXIS
            else None
            for side in sides
        )
        squares = jnp.zeros(stack.shape, real_dtype(stack))
        return cls(optax.tree.zeros_like((left, right)), (left, right), squares)

    def with_covariances_of(self, gradient: jax.Array, rate: jax.Array) -> "Eigenbasis":
        gradient = jax.lax.stop_gradient(gradient)
        left, right = (
            None if mean is None else running_mean(mean, g @ _adjoint(g), rate).astype(mean.dtype)
            for mean, g in zip(self.covariances, (gradient, _adjoint(gradient)), strict=True)
        )
        return self._replace(covariances=(left, right))

    def renewed(self) -> "Eigenbasis":
        """Recomputes the bases, and carries the mean squares over as if they were variances."""
        bases = jax.tree.map(lambda mean: jnp.linalg.eigh(mean)[1], self.covariances)
        overlaps = jax.tree.map(lambda old, new: _square(_adjoint(old) @ new), self.bases, bases)
        return self._replace(bases=bases, squares=_rotate(self.squares, overlaps))

    def with_squares_of(self, rotated: jax.Array, rate: jax.Array) -> "Eigenbasis":
        """A zero is left out, because it says nothing of the scale of a rarely used row."""
        new = _square(jax.lax.stop_gradient(rotated))
        rate = jnp.where(new == 0, 0, jnp.where(self.squares == 0, 1, rate))
        return self._replace(squares=running_mean(self.squares, new, rate).astype(new.dtype))


class HybridSoapState(NamedTuple):
    """State of `hybrid_soap`.

    Attributes:
        estimator: The step count, the gradient estimate v and the params at which it was formed.
        preconditioner: An `Eigenbasis` for each shape of matrix.
        grad_norm: The typical norm of u, a running geometric mean.
        step_size: η, which has the units of Adam's learning rate.
        response: The recent mean of the fraction of v that a correction would remove.
    """

    estimator: HybridState
    preconditioner: dict[str, Eigenbasis]
    grad_norm: jax.Array
    step_size: jax.Array
    response: jax.Array


def hybrid_soap(*, safety: ArrayLike | None = None) -> optax.GradientTransformationExtraArgs:
    """Returns an optimizer for networks that needs no learning rate, β or horizon.

        v ← β·(v + γ·(g(x) − g(x_prev))) + (1 − β)·updates
        x ← x − η·P·v

    P is SOAP's preconditioner: Adam's scales, in the eigenbases of each matrix's gradient
    covariances. 1 − β is 3/(t + 3), and γ in [0, 1] is the factor that shortens v most. η grows
    while fresh batches confirm the decrease that v predicts, and shrinks otherwise. These rules are
    this library's own, and the paper's theorems do not cover them. See docs/reference/untuned.md.

    `update` needs `params` and `value_fn(params)`, the loss on the batch of `updates`, with the
    same dropout. `same_batch_grad_fn` or `grad_fn` may give its gradient g instead. It is evaluated
    at x and x_prev. A batch that is not finite is skipped, and a huge one is clipped.
    `optax.tree.get(state, "step_size")` is η.

    Args:
        safety: A larger value takes longer steps; by default 1.5. η settles where at most
            1/(1 + safety) of the predicted decrease is confirmed.

    Returns:
        An `optax.GradientTransformationExtraArgs`, whose updates go to `optax.apply_updates`.

    Examples:
        >>> import jax, jax.numpy as jnp, optax, hybrid_optax as hx
        >>> loss = lambda w: jnp.sum((w - jnp.array([[1, 2], [3, 4]])) ** 2)
        >>> tx, w = hx.hybrid_soap(), jnp.eye(2)
        >>> def step(carry, _):
        ...     w, state = carry
        ...     updates, state = tx.update(jax.grad(loss)(w), state, w, value_fn=loss)
        ...     return (optax.apply_updates(w, updates), state), None
        >>> (w, state), _ = jax.lax.scan(step, (w, tx.init(w)), length=300)
        >>> w.round().tolist()
        [[1.0, 2.0], [3.0, 4.0]]

    References:
        Tran-Dinh, Pham, Phan and Nguyen, 2019, arXiv:1905.05920. For P, Vyas et al., 2024,
        arXiv:2409.11321.
    """
    safety_factor = _SAFETY if safety is None else positive("safety", safety)

    def init(params: optax.Params) -> HybridSoapState:
        scalars = [jnp.zeros([], real_dtype(params)) for _ in range(3)]
        bases = {name: Eigenbasis.of(stack) for name, stack in _stack(params).items()}
        # `optax.tree_map_params` passes no leaves, and needs a leaf where the bases would be.
        rest = on_devices_of((bases or scalars[0], *scalars), params)
        return HybridSoapState(init_state(params), *rest)  # type: ignore[arg-type]

    def update(
        updates: optax.Updates,
        state: HybridSoapState,
        params: optax.Params | None = None,
        **extra_args: object,
    ) -> tuple[optax.Updates, HybridSoapState]:
        check_update("hybrid_soap", updates, params, "same_batch_grad_fn")
        count, v, prev_params = state.estimator
        restart, before, after = is_restart(count, extra_args), updates, updates
        if restart is not True:
            before, after = gradient_pair("hybrid_soap", prev_params, params, extra_args)
        fresh, move = copy_like(updates, v), optax.tree.sub(widen(params), widen(prev_params))
        before, after, move = copy_like((before, after, move), (v, v, v))
        size = constant_norm(_stack(params)) / optax.tree.size(params) ** 0.5
        seen = _SoapInputs(size, *map(_stack, (fresh, before, after, move)))
        stacked = state._replace(estimator=HybridState(count, _stack(v), None))
        with full_precision():
            output, new = _advance(seen, stacked, restart, safety_factor, epsilon(params))
        estimator = HybridState(new.estimator.count, _unstack(new.estimator.v, v), params)
        output = copy_like(_unstack(output, v), updates)
        new = new._replace(estimator=estimator, preconditioner=kept_whole(new.preconditioner))
        return output, copy_like(new, state)

    return optax.GradientTransformationExtraArgs(takes_shapes(init), update)


class _SoapInputs(NamedTuple):
    """The root mean square of the params, u, the closure's g(x_prev) and g(x), and the move s."""

    size: jax.Array
    fresh: Stacks
    before: Stacks
    after: Stacks
    move: Stacks


def _advance(
    seen: _SoapInputs, state: HybridSoapState, restart: ArrayLike, safety: Scalar, eps: float
) -> tuple[Stacks, HybridSoapState]:
    """Returns the updates and the new state, all stacked and without `prev_params`."""
    count, v, _ = state.estimator
    moment_rate = jnp.maximum(_MOMENT_RATE, 1 / (count.astype(float) + 1))
    (u, v, d), grad_norm, is_usable, is_bad_place = _guard(seen, v, state.grad_norm, moment_rate)
    d = select(restart, optax.tree.zeros_like(d), d)
    moment_rate, fresh_weight = is_usable * moment_rate, is_usable * long_mean_rate(count)

    # Dividing by the typical norm keeps the squares from overflowing or underflowing.
    vectors = optax.tree.scale(ratio(1, grad_norm, 0), (u, v, d))
    bases = _learn_bases(state.preconditioner, vectors[0], moment_rate, count)
    rotated = [{key: _rotate(x[key], bases[key].bases) for key in bases} for x in vectors]
    bases = {key: bases[key].with_squares_of(rotated[0][key], moment_rate) for key in bases}
    damping = _DAMPING / optax.tree.size(v)
    scales = {key: jax.lax.rsqrt(bases[key].squares + damping) for key in bases}
    products = _Products.of(scales, seen.move, *rotated)

    def estimate(u: Stacks, v: Stacks, d: Stacks) -> Stacks:
        change = optax.tree.scale(products.correction_factor, d)
        return select(restart & is_usable, u, hybrid_estimate(v, change, u, fresh_weight))

    # The recursion is linear, so repeating it in the eigenbases saves a rotation.
    v, rotated_v = estimate(u, v, d), estimate(*rotated)
    step_size, response = _next_step_size(
        state, products, grad_norm, fresh_weight, safety, seen.size, eps
    )
    step_size = jnp.where(is_bad_place, state.step_size / 2, step_size)

    def descent(key: str) -> jax.Array:
        # A mean exceeds the root mean square only if it remembers larger gradients.
        scaled = scales[key] * rotated_v[key]
        scaled /= jnp.maximum(abs(scaled), 1)
        direction = _rotate(scaled, jax.tree.map(_adjoint, bases[key].bases))
        return jnp.where(v[key] == 0, 0, -step_size * direction)

    retreat = optax.tree.scale(-1.0 * is_bad_place, seen.move)
    output = select(is_usable, {key: descent(key) for key in bases}, retreat)
    estimator = HybridState(optax.safe_increment(count), v, None)
    return output, HybridSoapState(estimator, bases, grad_norm, step_size, response)


def _guard(
    seen: _SoapInputs, v: Stacks, grad_norm: jax.Array, rate: jax.Array
) -> tuple[_Vectors, jax.Array, jax.Array, jax.Array]:
    """Returns u, v and d, all finite and clipped, and the new typical norm.

    It also returns whether u was finite, and whether the last move is to blame if it was not.
    """
    after = jax.tree.map(lambda g, u: jnp.where(u == 0, 0, g), seen.after, seen.fresh)
    fresh_norm, before_norm, after_norm, v_norm = map(
        constant_norm, (seen.fresh, seen.before, after, v)
    )
    is_usable = jnp.isfinite(fresh_norm)
    is_bad_place = ~is_usable & jnp.isfinite(before_norm) & ~jnp.isfinite(after_norm)
    typical = jnp.where(grad_norm > 0, grad_norm, fresh_norm)
    u_norm = jnp.where(is_usable, jnp.minimum(fresh_norm, _OUTLIER_RATIO * typical), 0)
    grad_norm = jnp.where(u_norm > 0, typical ** (1 - rate) * u_norm**rate, grad_norm)

    # d is scaled down as much as u was, here or by an earlier transformation.
    d = optax.tree.scale(capped_ratio(u_norm, after_norm), optax.tree.sub(seen.after, seen.before))
    # An entry that did not move, or has never had a gradient, may be frozen.
    d = jax.tree.map(lambda d, s, v: jnp.where((s == 0) | (v == 0), 0, d), d, seen.move, v)
    u, d = zero_unless_finite((optax.tree.scale(ratio(u_norm, fresh_norm, 0), seen.fresh), d))
    v = optax.tree.scale(capped_ratio(_OUTLIER_RATIO * grad_norm, v_norm), v)
    return (u, v, d), grad_norm, is_usable, is_bad_place


class _Products(NamedTuple):
    """Inner products in the metric of P, among u, the old v and d."""

    uv: jax.Array
    vv: jax.Array
    dv: jax.Array
    dd: jax.Array

    @classmethod
    def of(cls, scales: Stacks, move: Stacks, u: Stacks, v: Stacks, d: Stacks) -> "_Products":
        """Leaves out the matrices that did not move, which a later transformation may freeze."""
        has_moved = jax.tree.map(lambda s: (s != 0).any((1, 2), keepdims=True), move)
        metric = optax.tree.mul(scales, has_moved)
        pairs = jax.lax.stop_gradient([(u, v), (v, v), (d, v), (d, d)])
        return cls(*(real_dot(a, optax.tree.mul(metric, b)) for a, b in pairs))

    @property
    def correction_factor(self) -> jax.Array:
        """The γ in [0, 1] that minimizes the length of v + γ·d."""
        return jnp.clip(jnp.nan_to_num(ratio(-self.dv, self.dd, 0)), 0, 1)


def _learn_bases(
    bases: dict[str, Eigenbasis], gradient: Stacks, rate: jax.Array, count: jax.Array
) -> dict[str, Eigenbasis]:
    """Updates the covariances, and renews the bases at powers of two and then at intervals."""
    bases = {key: bases[key].with_covariances_of(gradient[key], rate) for key in bases}
    interval = _renewal_interval(bases)
    is_due = jnp.where(count < interval, count & (count - 1), count % interval) == 0

    def renew() -> dict[str, Eigenbasis]:
        return select(is_due, {key: bases[key].renewed() for key in bases}, bases)

    return jax.lax.cond(in_any_lane(is_due), renew, lambda: bases)


def _renewal_interval(bases: dict[str, Eigenbasis]) -> int:
    """Returns a number of steps that should take at least four times as long as one renewal.

    On a CPU, the axis of n in an n × m matrix takes about 150·n² ns to decompose, and
    (1 + m/5)·n² ns of every step.
    """
    renewal = step = 0.0
    for each in bases.values():
        for basis in jax.tree.leaves(each.bases):
            renewal += 150 * basis.size
            step += basis.size + basis.shape[-1] * each.squares.size / 5
    return max(_MIN_INTERVAL, math.ceil(4 * renewal / max(step, 1)))


def _next_step_size(
    state: HybridSoapState,
    products: _Products,
    grad_norm: jax.Array,
    fresh_weight: jax.Array,
    safety: Scalar,
    size: jax.Array,
    eps: float,
) -> tuple[jax.Array, jax.Array]:
    """Returns η and the mean response. `size` is the root mean square of the params."""
    target = (1 - products.correction_factor / 2) / (1 + safety)
    trust_ratio = ratio(products.uv, products.vv, target)
    max_change = _MAX_CHANGE * jnp.sqrt(fresh_weight)
    factor = jnp.exp(
        jnp.clip(_GAIN * fresh_weight * (trust_ratio - target), -max_change, max_change)
    )

    # The cap on each response keeps rare, steep batches from deciding the mean.
    response = jnp.fmin(ratio(abs(products.dv), products.vv, state.response), 2 * _MAX_RESPONSE)
    response = running_mean(state.response, response, jnp.maximum(fresh_weight, SHORT_MEAN_RATE))
    is_short = (response < _MIN_RESPONSE * fresh_weight) & (trust_ratio > 0)
    is_rounded_away = state.step_size < eps * size
    growth = 1 + jnp.minimum(1, _SEARCH_GAIN * fresh_weight)
    factor = jnp.where(jnp.where(products.vv > 0, is_short, is_rounded_away), growth, factor)
    factor = jnp.where(response > _MAX_RESPONSE, 1 - SHORT_MEAN_RATE, factor)

    # As in SGD, moves shrink with the gradient. Otherwise a fitted classifier's logits run away.
    factor *= ratio(grad_norm, state.grad_norm, 1)
    # If a later transformation clips the updates, only this bound stops the growth.
    factor = jnp.where(state.step_size < _MAX_STEP * size, factor, jnp.minimum(factor, 1))
    step_size = jnp.where(state.step_size > 0, factor * state.step_size, first_move_length(size))
    return step_size, response
