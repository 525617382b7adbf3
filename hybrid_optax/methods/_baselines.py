"""The methods that the paper compares with, and two relatives."""

import math

import optax
from jax.typing import ArrayLike

from hybrid_optax import theory
from hybrid_optax._base.checks import non_negative, positive, require_static, whole_number
from hybrid_optax._base.trees import pytree
from hybrid_optax._base.types import Scalar
from hybrid_optax._transforms.storm import storm as storm_transformation
from hybrid_optax.methods._budget import data_size, double_loop, single_loop
from hybrid_optax.methods._chain import Chain, assemble, choose_step, known_smoothness
from hybrid_optax.methods._method import Method, Sizes
from hybrid_optax.methods._parts import EpochDecay, Estimator, Plain, Profile, Sarah, Spider, Svrg
from hybrid_optax.methods._recipe import Recipe
from hybrid_optax.problems._problem import Problem
from hybrid_optax.theory import _rules


@pytree
class _Storm(Recipe):
    k: Scalar
    c: Scalar
    w: Scalar

    def build(self) -> optax.GradientTransformationExtraArgs:
        return storm_transformation(self.k, self.c, self.w)


def _stages(
    problem: Problem,
    budget: tuple[float | None, int | None, int | None],
    batch_size: int,
    init_batch_size: int | None,
    replace: bool,
    inner_steps: int | None = None,
) -> Sizes:
    """Two gradients a step. By default the snapshot is exact and a stage is one pass."""
    size = data_size(problem, "A snapshot")
    snapshot = size if init_batch_size is None else init_batch_size
    inner = size // batch_size if inner_steps is None else inner_steps
    return double_loop(
        problem, 2, *budget, batch_size, snapshot, replace, default_inner_steps=inner
    )


def _method(
    estimator: Estimator,
    problem: Problem,
    sizes: Sizes,
    scaled_step: Scalar,
    smoothness: ArrayLike | None,
    step_size: ArrayLike | None,
    profile: Profile | None = None,
) -> Method:
    step = choose_step(scaled_step, known_smoothness(problem, smoothness), step_size)
    return assemble(Chain(estimator, step, profile), sizes)


def sgd(
    problem: Problem,
    *,
    epochs: float | None = None,
    num_steps: int | None = None,
    batch_size: int = 1,
    smoothness: ArrayLike | None = None,
    step_size: ArrayLike | None = None,
    replace: bool = True,
) -> Method:
    """SGD with η = 0.1/L, the paper's SGD1."""
    sizes = single_loop(problem, 1, epochs, num_steps, batch_size, None, replace)
    return _method(Plain(), problem, sizes, 0.1, smoothness, step_size)


def sgd_decay(
    problem: Problem,
    *,
    epochs: float | None = None,
    num_steps: int | None = None,
    batch_size: int = 1,
    smoothness: ArrayLike | None = None,
    step_size: ArrayLike | None = None,
    replace: bool = True,
) -> Method:
    """SGD with η = 0.1/(L·(1 + whole epochs done)), the paper's SGD2.

    `step_size` is the first epoch's step.
    """
    size = data_size(problem, "sgd_decay")
    sizes = single_loop(problem, 1, epochs, num_steps, batch_size, None, replace)
    decay = EpochDecay(size, sizes.batch_size, sizes.num_steps * sizes.batch_size < 2**31)
    return _method(Plain(), problem, sizes, 0.1, smoothness, step_size, decay)


def svrg(
    problem: Problem,
    *,
    epochs: float | None = None,
    num_steps: int | None = None,
    num_stages: int | None = None,
    batch_size: int = 1,
    init_batch_size: int | None = None,
    smoothness: ArrayLike | None = None,
    step_size: ArrayLike | None = None,
    replace: bool = True,
) -> Method:
    """Nonconvex SVRG: b = n, m = n/b̂, and η = 1/(3nL) for single samples, else 1/(3L).

    The mini-batch step is meant for b̂ = n^(2/3).
    """
    size, batch_size = data_size(problem, "svrg"), whole_number("batch_size", batch_size)
    sizes = _stages(problem, (epochs, num_steps, num_stages), batch_size, init_batch_size, replace)
    scaled_step = 1 / (3 * size) if batch_size == 1 else 1 / 3
    return _method(Svrg(), problem, sizes, scaled_step, smoothness, step_size)


def svrg_plus(
    problem: Problem,
    *,
    epochs: float | None = None,
    num_steps: int | None = None,
    num_stages: int | None = None,
    batch_size: int = 1,
    init_batch_size: int | None = None,
    smoothness: ArrayLike | None = None,
    step_size: ArrayLike | None = None,
    replace: bool = True,
    large_step: bool = False,
) -> Method:
    """SVRG+: SVRG with snapshots of b = n/5 samples, m = √b̂ and η = 1/(6L).

    For single samples the paper prints η = 1/(6nL), which makes almost no progress. That is the
    default, with m = n/5.

    Args:
        large_step: Keep η = 1/(6L) and m = √b̂ = 1 for single samples too.
    """
    size, batch_size = data_size(problem, "svrg_plus"), whole_number("batch_size", batch_size)
    require_static("large_step", large_step)
    snapshot = max(1, size // 5) if init_batch_size is None else init_batch_size
    printed = batch_size == 1 and not large_step
    inner = size // 5 if printed else math.isqrt(batch_size)
    sizes = _stages(problem, (epochs, num_steps, num_stages), batch_size, snapshot, replace, inner)
    scaled_step = 1 / (6 * size) if printed else 1 / 6
    return _method(Svrg(), problem, sizes, scaled_step, smoothness, step_size)


def sarah(
    problem: Problem,
    *,
    epochs: float | None = None,
    num_steps: int | None = None,
    num_stages: int | None = None,
    batch_size: int = 1,
    init_batch_size: int | None = None,
    smoothness: ArrayLike | None = None,
    step_size: ArrayLike | None = None,
    replace: bool = True,
) -> Method:
    """SARAH: b = n, m = n/b̂ and η = 2/(L(1 + √(1 + 4ρm))), the hybrid's step at β = 1."""
    size, batch_size = data_size(problem, "sarah"), whole_number("batch_size", batch_size)
    sizes = _stages(problem, (epochs, num_steps, num_stages), batch_size, init_batch_size, replace)
    rho = theory.rho(batch_size=batch_size, size=size, replace=replace)
    scaled_step = _rules.scaled_step(0.0, sizes.num_steps, rho)
    return _method(Sarah(), problem, sizes, scaled_step, smoothness, step_size)


def spider(
    problem: Problem,
    *,
    epochs: float | None = None,
    num_steps: int | None = None,
    num_stages: int | None = None,
    batch_size: int = 1,
    init_batch_size: int | None = None,
    smoothness: ArrayLike | None = None,
    step_size: ArrayLike | None = None,
    replace: bool = True,
    epsilon: ArrayLike = 0.1,
) -> Method:
    """SPIDER: SARAH with b = n, m = n/b̂ and η = min(ε/‖v‖, 1/2)/(L·n₀), where n₀ = √n/b̂.

    Above b̂ = √n, n₀ stays 1. `step_size` is the largest step, 1/(2L·n₀).

    Args:
        epsilon: ε, the gradient norm aimed for.
    """
    size, batch_size = data_size(problem, "spider"), whole_number("batch_size", batch_size)
    sizes = _stages(problem, (epochs, num_steps, num_stages), batch_size, init_batch_size, replace)
    scaled_step = min(1, batch_size / math.sqrt(size)) / 2
    estimator = Spider(positive("epsilon", epsilon))
    return _method(estimator, problem, sizes, scaled_step, smoothness, step_size)


def spiderboost(
    problem: Problem,
    *,
    epochs: float | None = None,
    num_steps: int | None = None,
    num_stages: int | None = None,
    batch_size: int | None = None,
    init_batch_size: int | None = None,
    smoothness: ArrayLike | None = None,
    step_size: ArrayLike | None = None,
    replace: bool = True,
) -> Method:
    """SpiderBoost: SARAH with b = n, b̂ = m = √n and η = 1/(2L)."""
    size = data_size(problem, "spiderboost")
    root = math.isqrt(size)
    batch_size = root if batch_size is None else whole_number("batch_size", batch_size)
    budget = (epochs, num_steps, num_stages)
    sizes = _stages(problem, budget, batch_size, init_batch_size, replace, root)
    return _method(Sarah(), problem, sizes, 0.5, smoothness, step_size)


def storm(
    problem: Problem,
    *,
    epochs: float | None = None,
    num_steps: int | None = None,
    batch_size: int = 1,
    init_batch_size: int | None = None,
    learning_rate: ArrayLike = 0.1,
    c: ArrayLike = 100.0,
    w: ArrayLike = 0.1,
    replace: bool = True,
) -> Method:
    """`hx.storm` in a single loop, by default with no large snapshot. 2 gradients a step.

    It uses no smoothness. Sweep `learning_rate` (k) and `c`.
    """
    sizes = single_loop(problem, 2, epochs, num_steps, batch_size, init_batch_size, replace)
    k = positive("learning_rate", learning_rate)
    return assemble(_Storm(k, non_negative("c", c), positive("w", w)), sizes)
