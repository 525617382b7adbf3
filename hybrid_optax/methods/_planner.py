"""The paper's convergence bound, and a planner that finds sizes to meet a target with it."""

import dataclasses
import math
from collections.abc import Callable
from typing import Literal

from jax.typing import ArrayLike

from hybrid_optax import theory
from hybrid_optax._base.checks import MAX_STEPS, non_negative, positive, whole_number
from hybrid_optax._base.types import Scalar
from hybrid_optax.methods._chain import Chain
from hybrid_optax.methods._hybrid import from_theory
from hybrid_optax.methods._method import Method, Sizes
from hybrid_optax.methods._parts import GivenStep, Hybrid, Increasing, PendingStep
from hybrid_optax.theory import _rules

_VARIANTS = ("hybrid_sl", "hybrid_asl", "hybrid_dl")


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
