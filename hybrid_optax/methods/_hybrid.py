"""The paper's methods."""

import math

from jax.typing import ArrayLike

from hybrid_optax import theory
from hybrid_optax._base.checks import in_range, whole_number
from hybrid_optax.methods._budget import data_size, double_loop, large_snapshot, single_loop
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
    """The method with β from c₁, or as given, and the step that the theory derives from β.

    β weighs the noise of the first batch, and the step is limited by that of the second.
    """
    rho, second_rho = (
        theory.rho(batch_size=batch_size, size=size, replace=sizes.replace)
        for batch_size in (sizes.batch_size, sizes.second_batch_size)
    )
    if beta is not None:
        if c1 is not None:
            raise ValueError("Give `c1` or `beta`, not both: c1 only serves to choose beta.")
        weight = 1 - in_range("beta", beta, 0, 1, "[]")
    else:
        if c1 is None:
            limit = _rules.c1_limit(sizes.num_steps, sizes.init_batch_size, rho)
            c1 = limit / 2 if 0 < limit <= 1 else 1.0
        weight = _rules.fresh_weight(sizes.num_steps, sizes.init_batch_size, c1, rho)
    estimator = Hybrid(weight, rho, unbiased)
    if increasing:
        table = _rules.scaled_increasing_steps(weight, sizes.num_steps, second_rho)
        last_step = choose_step(1 + 0 * weight, smoothness, step_size)
        return assemble(Chain(estimator, last_step, Increasing(table)), sizes, table)
    scaled = _rules.scaled_step(weight, sizes.num_steps, second_rho)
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
        init_batch_size = large_snapshot(problem, epochs, num_steps, batch_size, second_batch_size)
    sizes = single_loop(
        problem, 3, epochs, num_steps, batch_size, init_batch_size, replace, second_batch_size
    )
    steps = (c1, beta, known_smoothness(problem, smoothness), step_size)
    return from_theory("sgd", sizes, problem.size, *steps, increasing=increasing)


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
    """The single loop with the theory's constant step (Hybrid-SGD-SL). 3 gradients a step.

    Args:
        init_batch_size: b; by default n, or a quarter of the budget if that is less.
        c1: c₁, which sets β = 1 − c₁/√(ρb(m + 1)). By default 1, or half its upper limit on
            runs so short that 1 is out of range.
        beta: β, in place of `c1`. The step then follows from this β.

    Examples:
        >>> import numpy as np, hybrid_optax as hx
        >>> problem = hx.problems.nonconvex_logistic(np.eye(100), np.ones(100))
        >>> method = hx.methods.hybrid_sl(problem, epochs=4)
        >>> method.init_batch_size, method.num_steps, round(method.settings["beta"], 4)
        (100, 101, 0.99)
    """
    budget = (epochs, num_steps, batch_size, init_batch_size, replace, second_batch_size)
    return _single_loop(problem, *budget, c1, beta, smoothness, step_size, increasing=False)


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
    """The single loop with steps that increase to 1/L (Hybrid-SGD-ASL).

    It takes the arguments of `hybrid_sl`; `step_size` is the last and largest step. It keeps
    one number a step, and draws `sampled_params` in proportion to the steps.
    """
    budget = (epochs, num_steps, batch_size, init_batch_size, replace, second_batch_size)
    return _single_loop(problem, *budget, c1, beta, smoothness, step_size, increasing=True)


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
    """The double loop (Hybrid-SGD-DL): `hybrid_sl` restarted from a new snapshot each stage.

    Args:
        init_batch_size: b, with the default of `hybrid_sl`. The paper's DL1, DL2 and DL3 take
            n^(2/3), n/10 and n. By default m = b/b̂.
        drop_sgd_term: Use SARAH's estimate with the hybrid's step, for 2 gradients a step in
            place of 3. The paper suggests this from about β = 0.999 up.
    """
    batch_size = whole_number("batch_size", batch_size)
    if drop_sgd_term and second_size(batch_size, second_batch_size) != batch_size:
        raise ValueError(
            "With `drop_sgd_term` a step has one batch. Leave out `second_batch_size`."
        )
    if init_batch_size is None and epochs is None and num_steps is None:
        init_batch_size = data_size(problem, "A default stage length")
    elif init_batch_size is None:
        init_batch_size = large_snapshot(problem, epochs, num_steps, batch_size, second_batch_size)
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
    """The double loop with the SVRG estimate as u, which has no noise floor. 4 gradients a step.

    By default b = n, b̂ = √n/8 and m = n/(4b̂), so a stage costs two epochs. β and η are those
    of `hybrid_dl`, although the paper's theorems cover only the SGD choice of u.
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
