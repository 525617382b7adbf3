"""Measures the gap of an expectation on fresh samples, by a Newton step.

Half of the samples give the step z = H⁻¹g. The other half give ⟨g, z⟩/2, which estimates f − f*
without the upward bias that noise would add if one g served twice.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from hybrid_optax._base.differences import value_and_slope
from hybrid_optax._base.trees import copy_like, real_dtype, widen
from hybrid_optax._base.types import Arrays
from hybrid_optax._minimize.coordinates import Coordinates
from hybrid_optax._newton.linear_solve import Goal, solve
from hybrid_optax._newton.objective import Tolerance
from hybrid_optax._transforms.newton.preconditioner import Metric, PreconditionerState
from hybrid_optax._transforms.step_rule import ratio
from hybrid_optax.problems._batches import ValueAndGrad
from hybrid_optax.problems._problem import Problem

MARGIN = 3
"""A gap is confirmed once the samples rule out this multiple of the tolerance."""

_DEVIATIONS = 1.645  # One-sided, at 5%.
_GRADIENTS_A_PRODUCT, _FEWEST_ROWS_A_PARAM = 32, 8
_MOST_GAIN = 30


class Sampler(NamedTuple):
    """Numbered batches that no other part of the fit draws."""

    problem: Problem
    key: jax.Array
    batch_size: int

    def value_and_grad(self, params: optax.Params, number: jax.Array) -> ValueAndGrad:
        drawn = self.problem.draw(jax.random.fold_in(self.key, number), (self.batch_size,), True)
        return widen(self.problem.value_and_grad(params, self.problem.fetch(drawn)))


class Verdict(NamedTuple):
    """What fresh samples have shown.

    Attributes:
        is_met: Whether they confirm the tolerance.
        gap: Their estimate of f − f*, or infinity if they show no minimum nearby.
        gradients: The batches of gradients that it took.
        products: The batches of Hessian-vector products.
    """

    is_met: jax.Array
    gap: jax.Array
    gradients: jax.Array
    products: jax.Array


def confirm(
    sampler: Sampler,
    params: optax.Params,
    preconditioner: PreconditionerState,
    tolerance: Tolerance,
    num_batches: jax.Array,
) -> Verdict:
    """It takes at most `num_batches` of gradients. With none, it costs and confirms nothing."""
    half, dtype = num_batches // 2, real_dtype(params)
    zero = jnp.zeros([], dtype)

    def both(number: jax.Array) -> ValueAndGrad:
        return sampler.value_and_grad(params, number)

    loss, gradient = mean_over(both, 0, half, (zero, widen(params)))
    allowed = tolerance.at(loss).astype(dtype)
    fewest = -(-_FEWEST_ROWS_A_PARAM * optax.tree.size(params) // sampler.batch_size)
    size = jnp.clip(num_batches // _GRADIENTS_A_PRODUCT, fewest, half)

    def product(direction: optax.Params) -> optax.Updates:
        def of_batch(number: jax.Array) -> optax.Updates:
            return value_and_slope(
                lambda x: sampler.value_and_grad(x, number)[1], params, direction
            )[1]

        return mean_over(of_batch, 2 * half, size, gradient)

    step, gain, is_solved, products = _newton_step(product, gradient, preconditioner, allowed)

    is_solved &= (half > 0) & (allowed > 0)

    def moments(number: jax.Array) -> jax.Array:
        own = jnp.real(optax.tree.vdot(both(number)[1], step)) / 2
        return jnp.stack([own, own**2])

    # `gap` and `gain` are in units of `allowed`.
    second_half = half * is_solved
    gap, square = mean_over(moments, half, second_half, jnp.zeros(2, dtype))
    # Each half adds variance in proportion to the gap, which is taken as the one to rule out.
    per_gap = ratio(square - gap**2, gain * half, 0)
    variance = per_gap * (MARGIN + jnp.maximum(gain, MARGIN))
    is_met = is_solved & (gap + _DEVIATIONS * jnp.sqrt(jnp.maximum(variance, 0)) <= MARGIN)
    gap = jnp.where(is_solved, gap * allowed, jnp.inf)
    return Verdict(is_met, gap, half + second_half, products * size)


def _newton_step(
    product: Callable[[optax.Params], optax.Updates],
    gradient: optax.Updates,
    preconditioner: PreconditionerState,
    allowed: jax.Array,
) -> tuple[optax.Params, jax.Array, jax.Array, jax.Array]:
    """H⁻¹g and its gain, both over `allowed`, whether it was found, and the products taken."""
    metric = Metric(preconditioner, optax.tree.ones_like(gradient, bool))
    whitened = Coordinates.of(metric.whiten(gradient))
    eigenvalue = jnp.where(preconditioner.mean_eigenvalue > 0, preconditioner.mean_eigenvalue, 1)
    unit = jnp.sqrt(eigenvalue) * jnp.sqrt(jnp.where(allowed > 0, allowed, 1))

    def operator(vector: jax.Array) -> jax.Array:
        change = product(metric.to_move(whitened.unravel(vector), gradient))
        return whitened.ravel(metric.whiten(change)) / eigenvalue

    b = whitened.ravel(metric.whiten(gradient)) / unit
    goal = Goal(jnp.asarray(_MOST_GAIN), jnp.zeros([]), whitened.epsilon, False)
    found = solve(None, operator, b, goal)
    step = metric.to_move(whitened.unravel(found.x / unit), gradient)
    return step, found.gain, found.complete, found.products


def mean_over(
    term: Callable[[jax.Array], Arrays],
    first: jax.Array | int,
    count: jax.Array | int,
    like: Arrays,
) -> Arrays:
    """The mean of `count` terms from the number `first` on."""

    def add(index: jax.Array, mean: Arrays) -> Arrays:
        share = 1 / (index + 1).astype(real_dtype(like))
        return copy_like(optax.incremental_update(term(first + index), mean, share), like)

    return jax.lax.fori_loop(jnp.int32(0), jnp.int32(count), add, optax.tree.zeros_like(like))
