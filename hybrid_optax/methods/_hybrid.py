"""The paper's hybrid methods, with β and the step size from its theory."""

import math

from jax.typing import ArrayLike

from hybrid_optax import theory
from hybrid_optax._base.checks import in_range, whole_number
from hybrid_optax.methods._budget import data_size, default_snapshot_size, double_loop, single_loop
from hybrid_optax.methods._chain import Chain, assemble, choose_step, known_smoothness
from hybrid_optax.methods._method import Method, Sizes, second_size
from hybrid_optax.methods._parts import Hybrid, Increasing, Unbiased
from hybrid_optax.problems._problem import Problem, checked_problem
from hybrid_optax.theory import _rules


def from_theory(
    unbiased: Unbiased,
    sizes: Sizes,
    size: int | None,
    c1: ArrayLike | None,
    beta: ArrayLike | None,
    smoothness: ArrayLike | None,
    step_size: ArrayLike | None = None,
    *,
    increasing: bool = False,
) -> Method:
    """Returns a hybrid method with the step size that the theory derives from β.

    β is either given or computed from c₁. It depends on ρ of the first batch, whose noise it
    averages. The step size depends on ρ of the second batch, whose noise limits it.
    """
    rho, second_rho = (
        theory.rho(batch_size=batch_size, size=size, replace=sizes.replace)
        for batch_size in (sizes.batch_size, sizes.second_batch_size)
    )
    if beta is not None:
        if c1 is not None:
            raise ValueError("Give `c1` or `beta`, not both: c1 only serves to choose beta.")
        one_minus_beta = 1 - in_range("beta", beta, 0, 1, "[]")
    else:
        if c1 is None:
            limit = _rules.c1_limit(sizes.num_steps, sizes.init_batch_size, rho)
            c1 = limit / 2 if 0 < limit <= 1 else 1.0
        one_minus_beta = _rules.fresh_weight(sizes.num_steps, sizes.init_batch_size, c1, rho)
    estimator = Hybrid(one_minus_beta, rho, unbiased)
    if increasing:
        scaled_steps = _rules.scaled_increasing_steps(one_minus_beta, sizes.num_steps, second_rho)
        last_step = choose_step(1 + 0 * one_minus_beta, smoothness, step_size)
        return assemble(Chain(estimator, last_step, Increasing(scaled_steps)), sizes, scaled_steps)
    scaled = _rules.scaled_step(one_minus_beta, sizes.num_steps, second_rho)
    return assemble(Chain(estimator, choose_step(scaled, smoothness, step_size)), sizes)


def _single_loop(
    problem: Problem,
    epochs: float | None,
    num_steps: int | None,
    batch_size: int,
    init_batch_size: int | None,
    replace: bool,
    second_batch_size: int | None,
    c1: ArrayLike | None,
    beta: ArrayLike | None,
    smoothness: ArrayLike | None,
    step_size: ArrayLike | None,
    increasing: bool,
) -> Method:
    if init_batch_size is None:
        init_batch_size = default_snapshot_size(
            problem, epochs, num_steps, batch_size, second_batch_size
        )
    sizes = single_loop(
        problem, 3, epochs, num_steps, batch_size, init_batch_size, replace, second_batch_size
    )
    step_options = (c1, beta, known_smoothness(problem, smoothness), step_size)
    return from_theory("sgd", sizes, problem.size, *step_options, increasing=increasing)


def hybrid_sl(
    problem: Problem,
    *,
    epochs: float | None = None,
    num_steps: int | None = None,
    batch_size: int = 1,
    init_batch_size: int | None = None,
    c1: ArrayLike | None = None,
    beta: ArrayLike | None = None,
    smoothness: ArrayLike | None = None,
    step_size: ArrayLike | None = None,
    replace: bool = True,
    second_batch_size: int | None = None,
) -> Method:
    """Returns the single-loop hybrid method with a constant step size (Hybrid-SGD-SL).

    The step size is that of `hx.theory.step_size`. A step costs three mini-batch gradients.

    Args:
        problem: The problem to solve.
        epochs: The budget, in epochs of n gradients. It is never exceeded.
        num_steps: The number of updates. Give either this or `epochs`.
        batch_size: b̂, the number of samples in a mini-batch.
        init_batch_size: b, the number of samples in a snapshot; by default n, or a quarter of the
            budget if that is less.
        c1: c₁, which sets β = 1 − c₁/√(ρb(m + 1)). The default is 1, or half the upper limit of c₁
            on runs so short that 1 is out of range.
        beta: β, in place of `c1`. The step size then follows from this β.
        smoothness: L; by default the problem's, or else an estimate that `run` makes.
        step_size: η, in place of the method's rule.
        replace: Whether a batch may hold a sample twice.
        second_batch_size: The number of samples for the SARAH term's gradient difference; by
            default b̂, which the paper's bounds assume.

    Returns:
        A `Method` for `hx.run` or `hx.sweep`.

    Examples:
        >>> import numpy as np, hybrid_optax as hx
        >>> problem = hx.problems.nonconvex_logistic(np.eye(100), np.ones(100))
        >>> method = hx.methods.hybrid_sl(problem, epochs=4)
        >>> method.init_batch_size, method.num_steps, round(method.settings["beta"], 4)
        (100, 101, 0.99)
    """
    size_options = (epochs, num_steps, batch_size, init_batch_size, replace, second_batch_size)
    return _single_loop(problem, *size_options, c1, beta, smoothness, step_size, increasing=False)


def hybrid_asl(
    problem: Problem,
    *,
    epochs: float | None = None,
    num_steps: int | None = None,
    batch_size: int = 1,
    init_batch_size: int | None = None,
    c1: ArrayLike | None = None,
    beta: ArrayLike | None = None,
    smoothness: ArrayLike | None = None,
    step_size: ArrayLike | None = None,
    replace: bool = True,
    second_batch_size: int | None = None,
) -> Method:
    """Returns the single-loop hybrid method with increasing step sizes (Hybrid-SGD-ASL).

    The step sizes are those of `hx.theory.adaptive_step_sizes`, which end at 1/L. The method stores
    one number for each step. `sampled_params` is drawn from the iterates with probabilities
    proportional to their step sizes.

    Args:
        problem: The problem to solve.
        epochs: The budget, in epochs of n gradients. It is never exceeded.
        num_steps: The number of updates. Give either this or `epochs`.
        batch_size: b̂, the number of samples in a mini-batch.
        init_batch_size: b, the number of samples in a snapshot; by default n, or a quarter of the
            budget if that is less.
        c1: c₁, which sets β as in `hybrid_sl`.
        beta: β, in place of `c1`. The step sizes then follow from this β.
        smoothness: L; by default the problem's, or else an estimate that `run` makes.
        step_size: The last and largest step size, in place of 1/L.
        replace: Whether a batch may hold a sample twice.
        second_batch_size: The number of samples for the SARAH term's gradient difference; by
            default b̂, which the paper's bounds assume.

    Returns:
        A `Method` for `hx.run` or `hx.sweep`.

    Examples:
        >>> import numpy as np, hybrid_optax as hx
        >>> problem = hx.problems.nonconvex_logistic(np.eye(100), np.ones(100))
        >>> method = hx.methods.hybrid_asl(problem, num_steps=5, smoothness=2.0)
        >>> method.num_steps, method.settings["step_size"]
        (5, 0.5)
    """
    size_options = (epochs, num_steps, batch_size, init_batch_size, replace, second_batch_size)
    return _single_loop(problem, *size_options, c1, beta, smoothness, step_size, increasing=True)


def hybrid_dl(
    problem: Problem,
    *,
    epochs: float | None = None,
    num_steps: int | None = None,
    num_stages: int | None = None,
    batch_size: int = 1,
    init_batch_size: int | None = None,
    c1: ArrayLike | None = None,
    beta: ArrayLike | None = None,
    smoothness: ArrayLike | None = None,
    step_size: ArrayLike | None = None,
    replace: bool = True,
    drop_sgd_term: bool = False,
    second_batch_size: int | None = None,
) -> Method:
    """Returns the double-loop hybrid method (Hybrid-SGD-DL).

    Each stage runs `hybrid_sl` from a new snapshot. By default m = b/b̂.

    Args:
        problem: The problem to solve.
        epochs: The budget, in epochs of n gradients. As many whole stages run as fit in it.
        num_steps: m + 1, the number of updates in one stage. It can be combined with `epochs`.
        num_stages: S, the number of stages, in place of `epochs`; by default 1.
        batch_size: b̂, the number of samples in a mini-batch.
        init_batch_size: b, the number of samples in a snapshot; by default n, or a quarter of the
            budget if that is less. The paper's DL1, DL2 and DL3 use n^(2/3), n/10 and n.
        c1: c₁, which sets β as in `hybrid_sl`.
        beta: β, in place of `c1`. The step size then follows from this β.
        smoothness: L; by default the problem's, or else an estimate that `run` makes.
        step_size: η, in place of the method's rule.
        replace: Whether a batch may hold a sample twice.
        drop_sgd_term: Whether to use SARAH's estimate with the hybrid method's step size. A step
            then costs two mini-batch gradients instead of three. The paper suggests this for β of
            about 0.999 or more.
        second_batch_size: The number of samples for the SARAH term's gradient difference; by
            default b̂, which the paper's bounds assume.

    Returns:
        A `Method` for `hx.run` or `hx.sweep`.

    Examples:
        >>> import numpy as np, hybrid_optax as hx
        >>> problem = hx.problems.nonconvex_logistic(np.eye(100), np.ones(100))
        >>> method = hx.methods.hybrid_dl(problem, epochs=8)
        >>> method.num_stages, method.num_steps
        (2, 101)
    """
    batch_size = whole_number("batch_size", batch_size)
    if drop_sgd_term and second_size(batch_size, second_batch_size) != batch_size:
        raise ValueError(
            "With `drop_sgd_term` a step has one batch. Leave out `second_batch_size`."
        )
    if init_batch_size is None and epochs is None and num_steps is None:
        init_batch_size = data_size(problem, "A default stage length")
    elif init_batch_size is None:
        init_batch_size = default_snapshot_size(
            problem, epochs, num_steps, batch_size, second_batch_size
        )
    snapshot = checked_problem(problem).snapshot_size(init_batch_size)
    sizes = double_loop(
        problem,
        2 if drop_sgd_term else 3,
        epochs,
        num_steps,
        num_stages,
        batch_size,
        snapshot,
        replace,
        default_inner_steps=snapshot // batch_size,
        second_batch_size=second_batch_size,
    )
    unbiased: Unbiased = "dropped" if drop_sgd_term else "sgd"
    smoothness = known_smoothness(problem, smoothness)
    return from_theory(unbiased, sizes, problem.size, c1, beta, smoothness, step_size)


def hybrid_svrg(
    problem: Problem,
    *,
    epochs: float | None = None,
    num_steps: int | None = None,
    num_stages: int | None = None,
    batch_size: int | None = None,
    init_batch_size: int | None = None,
    c1: ArrayLike | None = None,
    beta: ArrayLike | None = None,
    smoothness: ArrayLike | None = None,
    step_size: ArrayLike | None = None,
    replace: bool = True,
    second_batch_size: int | None = None,
) -> Method:
    """Returns the double-loop hybrid method with SVRG as its unbiased estimator.

    Unlike the SGD estimate, the SVRG estimate has no noise floor. A step costs four mini-batch
    gradients. By default m = n/(4b̂), so a stage costs two epochs. β and η are those of
    `hybrid_dl`, although the paper's theorems cover only SGD as the unbiased estimator.

    Args:
        problem: The problem to solve, which must be a finite sum.
        epochs: The budget, in epochs of n gradients. As many whole stages run as fit in it.
        num_steps: m + 1, the number of updates in one stage. It can be combined with `epochs`.
        num_stages: S, the number of stages, in place of `epochs`; by default 1.
        batch_size: b̂, the number of samples in a mini-batch; by default √n/8.
        init_batch_size: b, the number of samples in a snapshot; by default n.
        c1: c₁, which sets β as in `hybrid_sl`.
        beta: β, in place of `c1`. The step size then follows from this β.
        smoothness: L; by default the problem's, or else an estimate that `run` makes.
        step_size: η, in place of the method's rule.
        replace: Whether a batch may hold a sample twice.
        second_batch_size: The number of samples for the SARAH term's gradient difference; by
            default b̂.

    Returns:
        A `Method` for `hx.run` or `hx.sweep`.

    Examples:
        >>> import numpy as np, hybrid_optax as hx
        >>> problem = hx.problems.nonconvex_logistic(np.eye(100), np.ones(100))
        >>> method = hx.methods.hybrid_svrg(problem, epochs=6)
        >>> method.num_stages, method.num_steps
        (3, 26)
    """
    size = data_size(problem, "hybrid_svrg")
    if batch_size is None:
        batch_size = max(1, round(math.sqrt(size) / 8))
    batch_size = whole_number("batch_size", batch_size)
    sizes = double_loop(
        problem,
        4,
        epochs,
        num_steps,
        num_stages,
        batch_size,
        size if init_batch_size is None else init_batch_size,
        replace,
        default_inner_steps=size // (4 * batch_size),
        second_batch_size=second_batch_size,
    )
    smoothness = known_smoothness(problem, smoothness)
    return from_theory("svrg", sizes, size, c1, beta, smoothness, step_size)
