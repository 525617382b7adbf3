"""The paper's hybrid methods, with β, the step size and the sizes from its theory."""

import dataclasses
import math
from collections.abc import Callable
from typing import Literal

from jax.typing import ArrayLike

from hybrid_optax import theory
from hybrid_optax._base.checks import MAX_STEPS, in_range, non_negative, positive, whole_number
from hybrid_optax._base.types import Scalar
from hybrid_optax.methods._chain import (
    Chain,
    GivenStep,
    Hybrid,
    Increasing,
    PendingStep,
    Unbiased,
    assemble,
    choose_step,
    known_smoothness,
)
from hybrid_optax.methods._method import (
    Method,
    Sizes,
    data_size,
    default_snapshot_size,
    double_loop,
    second_size,
    single_loop,
)
from hybrid_optax.problems._problem import Problem, checked_problem
from hybrid_optax.theory import _rules

_VARIANTS = ("hybrid_sl", "hybrid_asl", "hybrid_dl")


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


def bound(method: Method, *, sigma: ArrayLike, initial_gap: ArrayLike) -> Scalar:
    """Returns the theory's bound on E‖∇f‖² at a run's `sampled_params`.

        2·gap/(S·Σ_t η_t) + σ²/(1 + β)·[1/((1 − β)·b·(m + 1)) + ρ(1 − β)]

    The bound holds if the method's smoothness constant and `sigma` are valid along the whole path.

    Args:
        method: `hybrid_sl`, `hybrid_asl` or `hybrid_dl`, with the theory's step size, a known L and
            two batches of equal size.
        sigma: σ, the standard deviation of one sample's gradient.
        initial_gap: The gap f(x₀) − f* at the starting point.

    Returns:
        The bound, which is infinite for β = 1.

    Examples:
        >>> import hybrid_optax as hx
        >>> plan = hx.methods.plan(epsilon=0.1, smoothness=1.0, sigma=1.0, initial_gap=1.0)
        >>> round(hx.methods.bound(plan.method, sigma=1.0, initial_gap=1.0), 3)
        0.01
    """
    chain = method.recipe
    if (
        not (isinstance(chain, Chain) and isinstance(chain.estimator, Hybrid))
        or chain.estimator.unbiased != "sgd"
        or isinstance(chain.step, GivenStep)
        or chain.penalty is not None
    ):
        raise ValueError(
            "The theorems cover hybrid_sl, hybrid_asl and hybrid_dl, without `step_size`, "
            "`drop_sgd_term` or a penalty. Pass one of those as `method`."
        )
    if method.second_batch_size != method.batch_size:
        raise ValueError(
            "The theorems assume two batches of equal size. Build `method` without "
            "`second_batch_size`."
        )
    if isinstance(chain.step, PendingStep):
        raise ValueError("The bound needs L. Build `method` with `smoothness`.")
    sigma, gap = non_negative("sigma", sigma), non_negative("initial_gap", initial_gap)
    one_minus_beta, rho = chain.estimator.one_minus_beta, chain.estimator.rho
    if isinstance(one_minus_beta, float) and one_minus_beta == 0:
        return math.inf
    schedule_sum = (
        chain.profile.table.sum() if isinstance(chain.profile, Increasing) else method.num_steps
    )
    step_sum = chain.step.size * schedule_sum
    noise = _rules.noise_term(one_minus_beta, method.num_steps, method.init_batch_size, rho, sigma)
    return 2 * gap / (method.num_stages * step_sum) + noise


@dataclasses.dataclass(frozen=True)
class Plan:
    """Sizes and step sizes that guarantee E‖∇f‖² ≤ ε² at `sampled_params`.

    Attributes:
        method: The method, ready for `run`.
        init_batch_size: b, the number of samples in a snapshot.
        num_steps: m + 1, the number of updates in one stage.
        num_stages: S, the number of stages.
        beta: β, the weight of the SARAH term.
        step_size: η, or the last step size if they increase.
        grad_evals: The cost of the run, in single-sample gradients.
    """

    method: Method
    init_batch_size: int
    num_steps: int
    num_stages: int
    beta: float
    step_size: float
    grad_evals: int


def plan(
    *,
    epsilon: float,
    smoothness: float,
    sigma: float,
    initial_gap: float,
    variant: Literal["hybrid_sl", "hybrid_asl", "hybrid_dl"] = "hybrid_sl",
    batch_size: int = 1,
    size: int | None = None,
    replace: bool = True,
    c1: float = 1.0,
    c2: float = 1.0,
) -> Plan:
    """Finds a run just long enough that `bound` is at most ε².

    The single-loop variants use b = c₂·σ^(8/3)·(ρ(m + 1))^(1/3) and search for m. The double loop
    uses b = 2c₂·σ²/ε² and the m at which the bound's variance term is ε²/2. It then takes the
    smallest number of stages S that meets the target.

    Args:
        epsilon: ε, the target gradient norm.
        smoothness: L, the smoothness constant.
        sigma: σ, the standard deviation of one sample's gradient.
        initial_gap: The gap f(x₀) − f* at the starting point, or an upper bound on it.
        variant: The method to plan.
        batch_size: b̂, the number of samples in a mini-batch.
        size: The number of samples n, which caps b, or None for an expectation.
        replace: Whether a batch may hold a sample twice.
        c1: c₁, which scales 1 − β.
        c2: c₂, which scales b.

    Returns:
        A `Plan` with the `method` to run, its sizes, `beta`, `step_size` and cost in `grad_evals`.

    Examples:
        >>> import hybrid_optax as hx
        >>> plan = hx.methods.plan(epsilon=0.1, smoothness=1.0, sigma=1.0, initial_gap=1.0)
        >>> plan.init_batch_size, plan.num_stages
        (16, 1)
    """
    if variant not in _VARIANTS:
        raise ValueError(f"`variant` must be one of {_VARIANTS}; got {variant!r}.")
    target, sigma = float(positive("epsilon", epsilon)) ** 2, float(non_negative("sigma", sigma))
    c1, c2 = float(positive("c1", c1)), float(positive("c2", c2))
    scaled_gap = 2 * positive("smoothness", smoothness) * non_negative("initial_gap", initial_gap)
    rho = theory.rho(batch_size=batch_size, size=size, replace=replace)
    max_snapshot_size = math.inf if size is None else whole_number("size", size)

    def snapshot_size(num_steps: int) -> int:
        wanted = c2 * sigma ** (8 / 3) * (rho * num_steps) ** (1 / 3)
        if variant == "hybrid_dl":
            wanted = 2 * c2 * sigma**2 / target
        return int(min(max_snapshot_size, max(1, math.ceil(wanted))))

    def bound_terms(num_steps: int) -> tuple[float, float]:
        """Returns the bound's two terms for one stage: the one divided by S, and the variance."""
        if 0 < _rules.c1_limit(num_steps, snapshot_size(num_steps), rho) <= c1:
            return math.inf, math.inf
        one_minus_beta = _rules.fresh_weight(num_steps, snapshot_size(num_steps), c1, rho)
        if variant == "hybrid_asl":
            scaled_step_sum = float(_rules.scaled_increasing_total(one_minus_beta, num_steps, rho))
        else:
            scaled_step_sum = num_steps * float(_rules.scaled_step(one_minus_beta, num_steps, rho))
        noise = _rules.noise_term(one_minus_beta, num_steps, snapshot_size(num_steps), rho, sigma)
        return float(scaled_gap / scaled_step_sum), float(noise)

    if variant == "hybrid_dl":
        num_steps = _fewest_steps(lambda steps: bound_terms(steps)[1] <= target / 2, epsilon)
        gap_term, noise = bound_terms(num_steps)
        num_stages = max(1, math.ceil(gap_term / (target - noise)))
    else:
        # The margin covers float32 rounding in the sum of the increasing steps.
        margin = 1 - 1e-5 if variant == "hybrid_asl" else 1
        num_steps = _fewest_steps(lambda steps: sum(bound_terms(steps)) <= target * margin, epsilon)
        num_stages = 1
    init_batch_size = snapshot_size(num_steps)
    sizes = Sizes(num_steps, batch_size, init_batch_size, num_stages, replace, batch_size)
    method = from_theory(
        "sgd", sizes, size, c1, None, smoothness, increasing=variant == "hybrid_asl"
    )
    cost = num_stages * (init_batch_size + 3 * batch_size * (num_steps - 1))
    beta, step_size = float(method.settings["beta"]), float(method.settings["step_size"])
    return Plan(method, init_batch_size, num_steps, num_stages, beta, step_size, cost)


def _fewest_steps(suffices: Callable[[int], bool], epsilon: float) -> int:
    """Returns the smallest number of steps that suffices, found by doubling and then bisection."""
    too_few, enough = 0, 1
    while not suffices(enough):
        if enough == MAX_STEPS:
            raise ValueError(
                f"`epsilon`={epsilon} needs more than the {MAX_STEPS} updates that one run can "
                "make. Raise `epsilon` or `batch_size`."
            )
        too_few, enough = enough, min(2 * enough, MAX_STEPS)
    while enough - too_few > 1:
        middle = (too_few + enough) // 2
        too_few, enough = (too_few, middle) if suffices(middle) else (middle, enough)
    return enough
