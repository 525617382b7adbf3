"""Turns a budget into a method's sizes."""

import math

from hybrid_optax import theory
from hybrid_optax._base.checks import positive, require_static, whole_number
from hybrid_optax.methods._method import Sizes
from hybrid_optax.problems._problem import Problem, checked_problem


def data_size(problem: Problem, needed_by: str) -> int:
    size = checked_problem(problem).size
    if size is None:
        raise ValueError(
            f"{needed_by} needs a finite sum. On an expectation, use hybrid_sl, hybrid_asl, "
            "hybrid_dl, sgd or storm, with `num_steps`."
        )
    return size


def _budget(problem: Problem, epochs: float) -> int:
    require_static("epochs", epochs)
    # Rounding first keeps 0.29 epochs of 100 samples at 29.
    return math.floor(round(float(positive("epochs", epochs)) * data_size(problem, "`epochs`"), 6))


def _inner_steps(budget: int, epochs: float, snapshot: int, step_cost: int) -> int:
    if budget < snapshot + step_cost:
        raise ValueError(
            f"The budget of `epochs`={epochs} is {budget} gradient evaluations, and a snapshot "
            f"with one step needs {snapshot + step_cost}. Raise `epochs`, or lower "
            "`init_batch_size` or `batch_size`."
        )
    return (budget - snapshot) // step_cost


def _sizes(problem: Problem, sizes: Sizes) -> Sizes:
    theory.rho(batch_size=sizes.batch_size, size=problem.size, replace=sizes.replace)
    return sizes


def large_snapshot(
    problem: Problem, epochs: float | None, num_steps: int | None, batch_size: int
) -> int:
    """All the data, or a quarter of the hybrid's cost if that is less. See docs/choosing.md."""
    batch_size = whole_number("batch_size", batch_size)
    if epochs is not None:
        return max(batch_size, _budget(problem, epochs) // 4)
    return batch_size * (1 if num_steps is None else whole_number("num_steps", num_steps))


def single_loop(
    problem: Problem,
    gradients_per_step: int,
    epochs: float | None,
    num_steps: int | None,
    batch_size: int,
    init_batch_size: int | None,
    replace: bool,
) -> Sizes:
    checked_problem(problem)
    if (epochs is None) == (num_steps is None):
        raise ValueError("Give exactly one of `epochs` and `num_steps`, such as epochs=20.")
    batch_size = whole_number("batch_size", batch_size)
    snapshot = problem.snapshot_size(batch_size if init_batch_size is None else init_batch_size)
    if epochs is not None:
        cost = gradients_per_step * batch_size
        num_steps = 1 + _inner_steps(_budget(problem, epochs), epochs, snapshot, cost)
    steps = whole_number("num_steps", num_steps)
    return _sizes(problem, Sizes(steps, batch_size, snapshot, 1, replace))


def double_loop(
    problem: Problem,
    gradients_per_step: int,
    epochs: float | None,
    num_steps: int | None,
    num_stages: int | None,
    batch_size: int,
    init_batch_size: int,
    replace: bool,
    *,
    default_inner_steps: int,
) -> Sizes:
    """A default stage is shortened if not even one fits the budget."""
    checked_problem(problem)
    if epochs is not None and num_stages is not None:
        raise ValueError("Give `epochs` or `num_stages`, not both.")
    if epochs is None and num_steps is None and num_stages is None:
        raise ValueError("Give `epochs`, `num_steps` or `num_stages`, such as epochs=20.")
    snapshot = problem.snapshot_size(init_batch_size)
    inner = max(1, default_inner_steps)
    if num_steps is not None:
        inner = whole_number("num_steps", num_steps) - 1
    if epochs is not None:
        budget, cost = _budget(problem, epochs), gradients_per_step * batch_size
        affordable = _inner_steps(budget, epochs, snapshot, cost)
        if num_steps is not None and inner > affordable:
            raise ValueError(
                f"The budget of `epochs`={epochs} pays for a stage of at most {affordable + 1} "
                f"steps; got `num_steps`={num_steps}. Raise `epochs` or lower `num_steps`."
            )
        inner = min(inner, affordable)
        num_stages = budget // (snapshot + inner * cost)
    stages = whole_number("num_stages", 1 if num_stages is None else num_stages)
    return _sizes(problem, Sizes(inner + 1, batch_size, snapshot, stages, replace))
