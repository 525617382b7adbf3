"""Measures the gap f − f* of an expectation on fresh samples, by a Newton step.

Half of the samples give the step z = H⁻¹g. The other half give a second gradient g, and ⟨g, z⟩/2
estimates the gap. Using one gradient for both would let its noise bias the estimate upward.
A gap that passes is then examined for a saddle or a plateau, on the Hessian's samples.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from hybrid_optax._base.differences import value_and_slope
from hybrid_optax._base.trees import copy_like, real_dtype, select, widen
from hybrid_optax._base.types import Arrays
from hybrid_optax._minimize.coordinates import Coordinates
from hybrid_optax._newton.arrays import unless
from hybrid_optax._newton.linear_solve import Goal, solve
from hybrid_optax._newton.objective import Hessian, Point, Tolerance
from hybrid_optax._newton.saddles import escape
from hybrid_optax._transforms.newton.preconditioner import Metric, PreconditionerState
from hybrid_optax._transforms.step_rule import ratio
from hybrid_optax.problems._batches import ValueAndGrad
from hybrid_optax.problems._problem import Problem

MARGIN = 3
"""A gap is confirmed once the samples rule out this multiple of the tolerance."""

_Z_SCORE = 1.645  # The normal quantile for a one-sided test at the 5% level.
# The Hessian's sample has one batch for every 32 gradient batches, and at least 8 rows per param.
_GRADIENT_BATCHES_PER_HESSIAN_BATCH, _MIN_ROWS_PER_PARAM = 32, 8
# Conjugate gradients have converged once a pessimistic bound on the remaining decrease is below
# this multiple of the allowed gap. They may stop sooner if the decrease so far is above it.
_SOLVE_TOLERANCE = 30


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
