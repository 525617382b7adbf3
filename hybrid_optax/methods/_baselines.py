"""The methods that the paper compares with, and the related methods SARAH and STORM."""

import math

import optax
from jax.typing import ArrayLike

from hybrid_optax import theory
from hybrid_optax._base.checks import non_negative, positive, require_static, whole_number
from hybrid_optax._base.trees import pytree
from hybrid_optax._base.types import Scalar
from hybrid_optax._transforms.estimators import storm as storm_transformation
from hybrid_optax.methods._chain import (
    Chain,
    EpochDecay,
    Estimator,
    Plain,
    Profile,
    Sarah,
    Spider,
    Svrg,
    assemble,
    choose_step,
    known_smoothness,
)
from hybrid_optax.methods._method import Method, Recipe, Sizes, data_size, double_loop, single_loop
from hybrid_optax.problems._problem import Problem
from hybrid_optax.theory import _rules


@pytree
class _Storm(Recipe):
    """The recipe for `hx.storm`, with its hyperparameters k (the learning rate), c and w."""

    k: Scalar
    c: Scalar
    w: Scalar

    def build(self) -> optax.GradientTransformationExtraArgs:
        return storm_transformation(self.k, self.c, self.w)


def _double_loop_sizes(
    problem: Problem,
    budget: tuple[float | None, int | None, int | None],
    batch_size: int,
    init_batch_size: int | None,
    replace: bool,
    inner_steps: int | None = None,
) -> Sizes:
    """Returns the sizes of a double loop whose steps cost two mini-batch gradients.

    `budget` is `(epochs, num_steps, num_stages)`. By default the snapshot is exact, and the
    mini-batches of a stage hold n samples in all.
    """
    size = data_size(problem, "A snapshot")
    snapshot = size if init_batch_size is None else init_batch_size
    inner = size // batch_size if inner_steps is None else inner_steps
    return double_loop(
        problem, 2, *budget, batch_size, snapshot, replace, default_inner_steps=inner
    )


def _chain_method(
    estimator: Estimator,
    problem: Problem,
    sizes: Sizes,
    scaled_step: Scalar,
    smoothness: ArrayLike | None,
    step_size: ArrayLike | None,
    profile: Profile | None = None,
) -> Method:
    """Returns the method with this estimator, whose default step size is `scaled_step`/L."""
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
    """Returns SGD with the constant step size η = 0.1/L, the paper's SGD1.

    Args:
        problem: The problem to solve.
        epochs: The budget, in epochs of n gradients. It is never exceeded.
        num_steps: The number of updates. Give either this or `epochs`.
        batch_size: b̂, the number of samples in a mini-batch.
        smoothness: L; by default the problem's, or else an estimate that `run` makes.
        step_size: η, in place of the method's rule.
        replace: Whether a batch may hold a sample twice.

    Returns:
        A `Method` for `hx.run` or `hx.sweep`.

    Examples:
        >>> import numpy as np, hybrid_optax as hx
        >>> problem = hx.problems.nonconvex_logistic(np.eye(100), np.ones(100))
        >>> method = hx.methods.sgd(problem, epochs=2, batch_size=10, smoothness=2.0)
        >>> method.num_steps, method.settings["step_size"]
        (20, 0.05)
    """
    sizes = single_loop(problem, 1, epochs, num_steps, batch_size, None, replace)
    return _chain_method(Plain(), problem, sizes, 0.1, smoothness, step_size)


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
    """Returns SGD with the step size η = 0.1/(L·(1 + completed epochs)), the paper's SGD2.

    Args:
        problem: The problem to solve, which must be a finite sum.
        epochs: The budget, in epochs of n gradients. It is never exceeded.
        num_steps: The number of updates. Give either this or `epochs`.
        batch_size: b̂, the number of samples in a mini-batch.
        smoothness: L; by default the problem's, or else an estimate that `run` makes.
        step_size: The step size of the first epoch, in place of 0.1/L.
        replace: Whether a batch may hold a sample twice.

    Returns:
        A `Method` for `hx.run` or `hx.sweep`.

    Examples:
        >>> import numpy as np, hybrid_optax as hx
        >>> problem = hx.problems.nonconvex_logistic(np.eye(100), np.ones(100))
        >>> method = hx.methods.sgd_decay(problem, epochs=2, batch_size=10, smoothness=2.0)
        >>> method.num_steps, method.settings["step_size"]
        (20, 0.05)
    """
    size = data_size(problem, "sgd_decay")
    sizes = single_loop(problem, 1, epochs, num_steps, batch_size, None, replace)
    decay = EpochDecay(size, sizes.batch_size, sizes.num_steps * sizes.batch_size < 2**31)
    return _chain_method(Plain(), problem, sizes, 0.1, smoothness, step_size, decay)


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
    """Returns SVRG with its settings for nonconvex problems.

    By default m = n/b̂. The step size is η = 1/(3nL) for single samples and 1/(3L) for
    mini-batches. The mini-batch step size is meant for b̂ = n^(2/3).

    Args:
        problem: The problem to solve, which must be a finite sum.
        epochs: The budget, in epochs of n gradients. As many whole stages run as fit in it.
        num_steps: m + 1, the number of updates in one stage. It can be combined with `epochs`.
        num_stages: S, the number of stages, in place of `epochs`; by default 1.
        batch_size: b̂, the number of samples in a mini-batch.
        init_batch_size: b, the number of samples in a snapshot; by default n.
        smoothness: L; by default the problem's, or else an estimate that `run` makes.
        step_size: η, in place of the method's rule.
        replace: Whether a batch may hold a sample twice.

    Returns:
        A `Method` for `hx.run` or `hx.sweep`.

    Examples:
        >>> import numpy as np, hybrid_optax as hx
        >>> problem = hx.problems.nonconvex_logistic(np.eye(100), np.ones(100))
        >>> method = hx.methods.svrg(problem, epochs=6)
        >>> method.num_stages, method.num_steps
        (2, 101)
    """
    size, batch_size = data_size(problem, "svrg"), whole_number("batch_size", batch_size)
    sizes = _double_loop_sizes(
        problem, (epochs, num_steps, num_stages), batch_size, init_batch_size, replace
    )
    scaled_step = 1 / (3 * size) if batch_size == 1 else 1 / 3
    return _chain_method(Svrg(), problem, sizes, scaled_step, smoothness, step_size)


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
    """Returns SVRG+, a variant of SVRG that takes its snapshots on a subsample.

    For mini-batches, the defaults are m = √b̂ and η = 1/(6L). For single samples they are m = n/5
    and η = 1/(6nL). That is the step size printed in the paper, and it makes almost no progress.

    Args:
        problem: The problem to solve, which must be a finite sum.
        epochs: The budget, in epochs of n gradients. As many whole stages run as fit in it.
        num_steps: m + 1, the number of updates in one stage. It can be combined with `epochs`.
        num_stages: S, the number of stages, in place of `epochs`; by default 1.
        batch_size: b̂, the number of samples in a mini-batch.
        init_batch_size: b, the number of samples in a snapshot; by default n/5.
        smoothness: L; by default the problem's, or else an estimate that `run` makes.
        step_size: η, in place of the method's rule.
        replace: Whether a batch may hold a sample twice.
        large_step: Whether to use η = 1/(6L) and m = √b̂ = 1 for single samples too.

    Returns:
        A `Method` for `hx.run` or `hx.sweep`.

    Examples:
        >>> import numpy as np, hybrid_optax as hx
        >>> problem = hx.problems.nonconvex_logistic(np.eye(100), np.ones(100))
        >>> method = hx.methods.svrg_plus(problem, num_stages=3, batch_size=16)
        >>> method.init_batch_size, method.num_steps
        (20, 5)
    """
    size, batch_size = data_size(problem, "svrg_plus"), whole_number("batch_size", batch_size)
    require_static("large_step", large_step)
    snapshot = max(1, size // 5) if init_batch_size is None else init_batch_size
    uses_small_step = batch_size == 1 and not large_step
    inner = size // 5 if uses_small_step else math.isqrt(batch_size)
    sizes = _double_loop_sizes(
        problem, (epochs, num_steps, num_stages), batch_size, snapshot, replace, inner
    )
    scaled_step = 1 / (6 * size) if uses_small_step else 1 / 6
    return _chain_method(Svrg(), problem, sizes, scaled_step, smoothness, step_size)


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
    """Returns SARAH, restarted from a new snapshot in each stage.

    By default m = n/b̂ and η = 2/(L(1 + √(1 + 4ρm))), which is the hybrid method's step size at
    β = 1.

    Args:
        problem: The problem to solve, which must be a finite sum.
        epochs: The budget, in epochs of n gradients. As many whole stages run as fit in it.
        num_steps: m + 1, the number of updates in one stage. It can be combined with `epochs`.
        num_stages: S, the number of stages, in place of `epochs`; by default 1.
        batch_size: b̂, the number of samples in a mini-batch.
        init_batch_size: b, the number of samples in a snapshot; by default n.
        smoothness: L; by default the problem's, or else an estimate that `run` makes.
        step_size: η, in place of the method's rule.
        replace: Whether a batch may hold a sample twice.

    Returns:
        A `Method` for `hx.run` or `hx.sweep`.

    Examples:
        >>> import numpy as np, hybrid_optax as hx
        >>> problem = hx.problems.nonconvex_logistic(np.eye(100), np.ones(100))
        >>> method = hx.methods.sarah(problem, epochs=6, batch_size=10)
        >>> method.num_stages, method.num_steps
        (2, 11)
    """
    size, batch_size = data_size(problem, "sarah"), whole_number("batch_size", batch_size)
    sizes = _double_loop_sizes(
        problem, (epochs, num_steps, num_stages), batch_size, init_batch_size, replace
    )
    rho = theory.rho(batch_size=batch_size, size=size, replace=replace)
    scaled_step = _rules.scaled_step(0.0, sizes.num_steps, rho)
    return _chain_method(Sarah(), problem, sizes, scaled_step, smoothness, step_size)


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
    """Returns SPIDER, which is SARAH with normalized steps.

    By default m = n/b̂. The step size is η = min(ε/‖v‖, 1/2)/(L·n₀), where v is the gradient
    estimate and n₀ = max(1, √n/b̂).

    Args:
        problem: The problem to solve, which must be a finite sum.
        epochs: The budget, in epochs of n gradients. As many whole stages run as fit in it.
        num_steps: m + 1, the number of updates in one stage. It can be combined with `epochs`.
        num_stages: S, the number of stages, in place of `epochs`; by default 1.
        batch_size: b̂, the number of samples in a mini-batch.
        init_batch_size: b, the number of samples in a snapshot; by default n.
        smoothness: L; by default the problem's, or else an estimate that `run` makes.
        step_size: The largest step size, in place of 1/(2L·n₀).
        replace: Whether a batch may hold a sample twice.
        epsilon: ε, the target gradient norm.

    Returns:
        A `Method` for `hx.run` or `hx.sweep`.

    Examples:
        >>> import numpy as np, hybrid_optax as hx
        >>> problem = hx.problems.nonconvex_logistic(np.eye(100), np.ones(100))
        >>> method = hx.methods.spider(problem, epochs=6, batch_size=5, smoothness=1.0)
        >>> method.num_steps, method.settings["step_size"]
        (21, 0.25)
    """
    size, batch_size = data_size(problem, "spider"), whole_number("batch_size", batch_size)
    sizes = _double_loop_sizes(
        problem, (epochs, num_steps, num_stages), batch_size, init_batch_size, replace
    )
    scaled_step = min(1, batch_size / math.sqrt(size)) / 2
    estimator = Spider(positive("epsilon", epsilon))
    return _chain_method(estimator, problem, sizes, scaled_step, smoothness, step_size)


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
    """Returns SpiderBoost, which is SARAH with b̂ = m = √n and η = 1/(2L) by default.

    Args:
        problem: The problem to solve, which must be a finite sum.
        epochs: The budget, in epochs of n gradients. As many whole stages run as fit in it.
        num_steps: m + 1, the number of updates in one stage. It can be combined with `epochs`.
        num_stages: S, the number of stages, in place of `epochs`; by default 1.
        batch_size: b̂, the number of samples in a mini-batch; by default √n.
        init_batch_size: b, the number of samples in a snapshot; by default n.
        smoothness: L; by default the problem's, or else an estimate that `run` makes.
        step_size: η, in place of the method's rule.
        replace: Whether a batch may hold a sample twice.

    Returns:
        A `Method` for `hx.run` or `hx.sweep`.

    Examples:
        >>> import numpy as np, hybrid_optax as hx
        >>> problem = hx.problems.nonconvex_logistic(np.eye(100), np.ones(100))
        >>> method = hx.methods.spiderboost(problem, epochs=6)
        >>> method.batch_size, method.num_stages, method.num_steps
        (10, 2, 11)
    """
    size = data_size(problem, "spiderboost")
    root = math.isqrt(size)
    batch_size = root if batch_size is None else whole_number("batch_size", batch_size)
    budget = (epochs, num_steps, num_stages)
    sizes = _double_loop_sizes(problem, budget, batch_size, init_batch_size, replace, root)
    return _chain_method(Sarah(), problem, sizes, 0.5, smoothness, step_size)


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
    """Returns `hx.storm` as a single-loop method.

    A step costs two mini-batch gradients. STORM does not use the smoothness constant, so tune
    `learning_rate` and `c` with a sweep.

    Args:
        problem: The problem to solve.
        epochs: The budget, in epochs of n gradients. It is never exceeded.
        num_steps: The number of updates. Give either this or `epochs`.
        batch_size: b̂, the number of samples in a mini-batch.
        init_batch_size: b, the number of samples in the first gradient; by default `batch_size`.
        learning_rate: k in STORM's step size η = k/(w + Σ‖g‖²)^(1/3), where g are the gradients so
            far.
        c: c in STORM's weight 1 − β = min(1, c·η²).
        w: w in the step size, which bounds the first steps.
        replace: Whether a batch may hold a sample twice.

    Returns:
        A `Method` for `hx.run` or `hx.sweep`.

    Examples:
        >>> import numpy as np, hybrid_optax as hx
        >>> problem = hx.problems.nonconvex_logistic(np.eye(100), np.ones(100))
        >>> method = hx.methods.storm(problem, epochs=2, batch_size=10)
        >>> method.init_batch_size, method.num_steps
        (10, 10)
    """
    sizes = single_loop(problem, 2, epochs, num_steps, batch_size, init_batch_size, replace)
    k = positive("learning_rate", learning_rate)
    return assemble(_Storm(k, non_negative("c", c), positive("w", w)), sizes)
