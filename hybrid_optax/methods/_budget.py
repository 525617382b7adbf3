"""Converts a budget of gradient evaluations into a method's sizes."""

import math

from hybrid_optax import theory
from hybrid_optax._base.checks import positive, require_static, whole_number
from hybrid_optax._base.errors import BudgetError
from hybrid_optax.methods._method import Budget, Sizes, checked_step_count, second_size
from hybrid_optax.problems._problem import Problem, checked_problem


def data_size(problem: Problem, needed_by: str) -> int:
    """Returns the number of samples n, or raises an error that `needed_by` needs a finite sum."""
    size = checked_problem(problem).size
    if size is None:
        raise ValueError(
            f"{needed_by} needs a finite sum. On an expectation, use auto, or else hybrid_sl, "
            "hybrid_asl, hybrid_dl, sgd or storm, with `num_steps`."
        )
    return size


def gradients_in(epochs: float, size: int, name: str = "epochs") -> int:
    """Returns the number of single-sample gradients in `epochs` passes over `size` samples."""
    require_static(name, epochs)
    # Without the rounding, 0.29 epochs of 100 samples would be 28.999… and floor to 28.
    return math.floor(round(float(positive(name, epochs)) * size, 6))


def _gradient_budget(problem: Problem, epochs: float) -> int:
    return gradients_in(epochs, data_size(problem, "`epochs`"))


def within_budget(
    budget: Budget, sizes: Sizes, problem: Problem, snapshot_cost: int, step_cost: int
) -> Sizes:
    """Returns `sizes` with as many steps in each stage as the budget pays for."""
    total = int(budget.amount)
    if budget.name == "epochs":
        if problem.size is None:
            raise ValueError("`epochs` needs a finite sum. On an expectation, give `grad_evals`.")
        total = gradients_in(budget.amount, problem.size)
    if total < (needed := sizes.num_stages * snapshot_cost):
        raise BudgetError(
            f"`{budget.name}` allows {total} gradient evaluations, and the first step of each "
            f"stage needs {needed} in all. Raise `{budget.name}`, or lower `init_batch_size`.",
            budget=total,
            needed=needed,
        )
    steps = 1 + (total // sizes.num_stages - snapshot_cost) // step_cost
    return checked_step_count(sizes._replace(num_steps=steps))


def cost_of_step(gradients_per_step: int, batch_size: int, second_batch_size: int) -> int:
    """Returns the number of single-sample gradients in one step.

    Two of the step's mini-batch gradients are counted on the second batch. For a method that has no
    second batch, `second_batch_size` equals `batch_size`.
    """
    return (gradients_per_step - 2) * batch_size + 2 * second_batch_size


def _inner_steps(budget: int, epochs: float, snapshot: int, step_cost: int) -> int:
    """Returns how many steps the budget covers after one snapshot, or raises if it covers none."""
    if budget < snapshot + step_cost:
        raise BudgetError(
            f"The budget of `epochs`={epochs} is {budget} gradient evaluations, and a snapshot "
            f"with one step needs {snapshot + step_cost}. Raise `epochs`, or lower "
            "`init_batch_size` or `batch_size`.",
            budget=budget,
            needed=snapshot + step_cost,
        )
    return (budget - snapshot) // step_cost


def _checked_sizes(problem: Problem, sizes: Sizes) -> Sizes:
    """Returns `sizes`, after checking that its batches can be drawn from the problem."""
    # This call only validates the size of the first batch.
    theory.rho(batch_size=sizes.batch_size, size=problem.size, replace=sizes.replace)
    if not sizes.replace and sizes.second_batch_size > (problem.size or 0):
        raise ValueError(
            f"With `replace=False`, `second_batch_size` must lie in [1, {problem.size}]; "
            f"got {sizes.second_batch_size}."
        )
    return sizes


def default_snapshot_size(
    problem: Problem,
    epochs: float | None,
    num_steps: int | None,
    batch_size: int,
    second_batch_size: int | None,
) -> int:
    """Returns the hybrid methods' default snapshot size, a quarter of the run's total cost.

    The caller caps it at the number of samples. The manual has the measurements behind this choice.
    """
    batch_size = whole_number("batch_size", batch_size)
    if epochs is not None:
        return max(batch_size, _gradient_budget(problem, epochs) // 4)
    steps = 1 if num_steps is None else whole_number("num_steps", num_steps)
    cost = cost_of_step(3, batch_size, second_size(batch_size, second_batch_size))
    return max(batch_size, steps * cost // 3)


def single_loop(
    problem: Problem,
    gradients_per_step: int,
    epochs: float | None,
    num_steps: int | None,
    batch_size: int,
    init_batch_size: int | None,
    replace: bool,
    second_batch_size: int | None = None,
) -> Sizes:
    """Returns the sizes of a run with one stage, whose length is set by `epochs` or `num_steps`."""
    checked_problem(problem)
    if (epochs is None) == (num_steps is None):
        raise ValueError("Give exactly one of `epochs` and `num_steps`, such as epochs=20.")
    batch_size = whole_number("batch_size", batch_size)
    snapshot = problem.snapshot_size(batch_size if init_batch_size is None else init_batch_size)
    second = second_size(batch_size, second_batch_size)
    if epochs is not None:
        cost = cost_of_step(gradients_per_step, batch_size, second)
        num_steps = 1 + _inner_steps(_gradient_budget(problem, epochs), epochs, snapshot, cost)
    steps = whole_number("num_steps", num_steps)
    return _checked_sizes(problem, Sizes(steps, batch_size, snapshot, 1, replace, second))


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
    second_batch_size: int | None = None,
) -> Sizes:
    """Returns the sizes of a run with several stages.

    Unless `num_steps` is given, a stage has `default_inner_steps` steps after its snapshot. It is
    shortened if the budget does not cover one whole stage.
    """
    checked_problem(problem)
    if epochs is not None and num_stages is not None:
        raise ValueError("Give `epochs` or `num_stages`, not both.")
    if epochs is None and num_steps is None and num_stages is None:
        raise ValueError("Give `epochs`, `num_steps` or `num_stages`, such as epochs=20.")
    snapshot = problem.snapshot_size(init_batch_size)
    inner, second = max(1, default_inner_steps), second_size(batch_size, second_batch_size)
    if num_steps is not None:
        inner = whole_number("num_steps", num_steps) - 1
    if epochs is not None:
        budget, cost = (
            _gradient_budget(problem, epochs),
            cost_of_step(gradients_per_step, batch_size, second),
        )
        affordable = _inner_steps(budget, epochs, snapshot, cost)
        if num_steps is not None and inner > affordable:
            raise ValueError(
                f"The budget of `epochs`={epochs} pays for a stage of at most {affordable + 1} "
                f"steps; got `num_steps`={num_steps}. Raise `epochs` or lower `num_steps`."
            )
        inner = min(inner, affordable)
        num_stages = budget // (snapshot + inner * cost)
    stages = whole_number("num_stages", 1 if num_stages is None else num_stages)
    return _checked_sizes(problem, Sizes(inner + 1, batch_size, snapshot, stages, replace, second))
