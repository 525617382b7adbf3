"""`auto`, which chooses an optimizer and its sizes from the problem and a budget."""

import optax
from jax.typing import ArrayLike

from hybrid_optax._base.checks import BudgetError, in_range, positive, whole_number
from hybrid_optax._base.trees import pytree, static
from hybrid_optax._base.types import Scalar
from hybrid_optax._transforms.newton import step as newton_step
from hybrid_optax._transforms.newton.transformation import hybrid_newton
from hybrid_optax._transforms.sgd import hybrid_sgd
from hybrid_optax._transforms.step_rule import SAFETY
from hybrid_optax.methods._chain import assemble
from hybrid_optax.methods._method import Method, Recipe, Sizes, gradients_in
from hybrid_optax.methods._solver import Solver, has_exact_snapshots, rounded_up, stage_sizes
from hybrid_optax.problems._problem import Problem, checked_problem

_DEFAULT_BATCH_SIZE = 128
_BATCH_RATIO = 8  # The size of the first batch over that of the second.
_MIN_STEPS = 1000  # The default batch shrinks so that the budget covers this many steps.
_MIN_STAGES = 4  # With fewer stages, `auto` uses `hybrid_sgd` instead of the solver.
_MIN_NEWTON_STEPS = 300  # With fewer steps, `auto` uses `hybrid_sgd` instead of `hybrid_newton`.


@pytree
class _Untuned(Recipe):
    """The recipe for `hybrid_sgd` with its automatic step size.

    Attributes:
        safety: The factor on the step size.
        beta: β, or None for the default schedule.
    """

    safety: Scalar
    beta: Scalar | None = None

    def build(self) -> optax.GradientTransformationExtraArgs:
        return hybrid_sgd(beta=self.beta, safety=self.safety)

    @property
    def settings(self) -> dict[str, Scalar]:
        return {"safety": self.safety} | ({} if self.beta is None else {"beta": self.beta})


@pytree
class HybridNewton(Recipe):
    """The recipe for `hybrid_newton`.

    Attributes:
        safety: The factor on the step size.
        earlier: The recipe that `auto` returned in 59f590a, with which its saves resume.
        earlier_sizes: The sizes that went with `earlier`.
    """

    safety: Scalar
    earlier: _Untuned
    earlier_sizes: Sizes = static()

    def build(self) -> optax.GradientTransformationExtraArgs:
        return hybrid_newton(safety=self.safety)

    @property
    def settings(self) -> dict[str, Scalar]:
        return {"safety": self.safety}


def auto(
    problem: Problem,
    *,
    epochs: float | None = None,
    num_steps: int | None = None,
    grad_evals: int | None = None,
    batch_size: int | None = None,
    second_batch_size: int | None = None,
    beta: ArrayLike | None = None,
    safety: ArrayLike | None = None,
) -> Method:
    """Returns a method that needs no tuning, chosen from the problem and the budget.

    Give exactly one of `epochs`, `num_steps` and `grad_evals`. The optimizer is one of these:

    - On a finite sum, it is the solver of `hx.stages`, with which `hx.minimize` starts on large
      data. It runs as many whole stages as the budget allows.
    - On an expectation, or with a loss that takes a key, it is `hx.hybrid_newton()` on independent
      batches, and `num_stages` is 1.
    - It is `hx.hybrid_sgd()` if the budget is below four stages of the solver or 300 steps of
      `hybrid_newton`. It also replaces `hybrid_newton` if `beta` is given.

    Args:
        problem: The problem to solve.
        epochs: The budget in passes over the data. For an expectation, a pass is `eval_size`
            samples.
        num_steps: The budget in updates.
        grad_evals: The budget in single-sample gradients. It is never exceeded.
        batch_size: The number of samples in a mini-batch. The solver's default is √n/4. Otherwise
            the default is 128, or less if the budget would not cover 1,000 steps.
        second_batch_size: The number of samples in the second batch; by default `batch_size` for
            the solver, and otherwise an eighth of it.
        beta: β, the weight of the SARAH term. The solver's default is 0, with which it draws no
            second batch.
        safety: A factor on the step size; by default 0.4 for the solver, 0.1 for `hybrid_newton`
            and 0.3 for `hybrid_sgd`.

    Returns:
        A `Method` for `hx.run` or `hx.sweep`.

    Examples:
        >>> import jax, jax.numpy as jnp, hybrid_optax as hx
        >>> problem = hx.expectation(
        ...     lambda x, noise: jnp.mean((x - 3 - noise) ** 2),
        ...     lambda key, size: jax.random.normal(key, (size,)),
        ... )
        >>> method = hx.methods.auto(problem, grad_evals=200_000)
        >>> round(float(hx.run(method, problem, 0.0, jax.random.key(0)).params), 1)
        3.0
    """
    checked_problem(problem)
    if sum(given is not None for given in (epochs, num_steps, grad_evals)) != 1:
        raise ValueError(
            "Give exactly one of `epochs`, `num_steps` and `grad_evals`, such as epochs=20."
        )
    budget = None if grad_evals is None else whole_number("grad_evals", grad_evals)
    if epochs is not None:
        budget = gradients_in(epochs, problem.size or problem.evaluation_size)
    steps, first, second = (
        None if given is None else whole_number(name, given)
        for name, given in (
            ("num_steps", num_steps),
            ("batch_size", batch_size),
            ("second_batch_size", second_batch_size),
        )
    )
    checked_beta = None if beta is None else in_range("beta", beta, 0, 1, "[]")
    checked_safety = None if safety is None else positive("safety", safety)
    if problem.size is not None and has_exact_snapshots(problem):
        solver, stage = Solver.of(checked_beta, checked_safety), stage_sizes(problem, first, second)
        stages = (budget or 0) // solver.stage_cost(stage) + (steps or 0) // stage.num_steps
        if stages >= _MIN_STAGES:
            return assemble(solver, stage._replace(num_stages=stages))
    name = "grad_evals" if epochs is None else "epochs"
    sizes = _stream_sizes(problem, name, budget, steps, first, second)
    sgd_recipe = _Untuned(SAFETY if checked_safety is None else checked_safety, checked_beta)
    if has_exact_snapshots(problem) or checked_beta is not None:
        return assemble(sgd_recipe, sizes)
    return _newton_if_long_enough(sgd_recipe, sizes, budget, checked_safety)


def stream_method(problem: Problem, budget: int) -> Method:
    """Returns the method that `minimize` uses on a problem with no exact gradient."""
    sizes = _stream_sizes(problem, "max_epochs", budget)
    return _newton_if_long_enough(_Untuned(SAFETY), sizes, budget, None)


def untuned_sgd(budget: int, batch_size: int | None, beta: ArrayLike | None) -> Method:
    """Returns `hybrid_sgd()` with the batch sizes that `auto` uses on a stream, and no snapshot."""
    checked_beta = None if beta is None else in_range("beta", beta, 0, 1, "[]")
    sizes = _stream_sizes(None, "grad_evals", budget, first=batch_size)
    return assemble(_Untuned(SAFETY, checked_beta), sizes)


def _newton_if_long_enough(
    sgd_recipe: _Untuned, sizes: Sizes, budget: int | None, safety: Scalar | None
) -> Method:
    """Returns `hybrid_newton`, or `sgd_recipe` if the run is too short to learn the curvature."""
    steps = sizes.num_steps if budget is None else _steps_within(budget, sizes, 3)
    if steps < _MIN_NEWTON_STEPS:
        return assemble(sgd_recipe, sizes)
    recipe = HybridNewton(newton_step.SAFETY if safety is None else safety, sgd_recipe, sizes)
    return assemble(recipe, sizes._replace(num_steps=steps))


def _stream_sizes(
    problem: Problem | None,
    budget_name: str,
    budget: int | None,
    num_steps: int | None = None,
    first: int | None = None,
    second: int | None = None,
) -> Sizes:
    """Returns the sizes of a single-loop run of `hybrid_sgd` on independent batches.

    `first` and `second` are the two batch sizes. With a `problem`, their defaults are rounded up to
    divide evenly among its devices, and the snapshot is capped at its number of samples.
    `budget_name` is the argument that the error message tells the user to raise.
    """
    multiple = 1 if problem is None else problem.storage.batch_multiple
    first = first or rounded_up(_default_batch_size(budget), multiple)
    second = second or rounded_up(-(-first // _BATCH_RATIO), multiple)
    snapshot = first if problem is None else problem.snapshot_size(first)
    sizes = Sizes(num_steps or 1, first, snapshot, 1, True, second)
    if budget is None:
        return sizes
    if budget < (needed := sizes.init_batch_size + first + 2 * second):
        raise BudgetError(
            f"The budget is {budget} gradient evaluations, and two steps need {needed}. Raise "
            f"`{budget_name}`, or lower the batch sizes.",
            budget=budget,
            needed=needed,
        )
    return sizes._replace(num_steps=whole_number("num_steps", _steps_within(budget, sizes, 2)))


def _steps_within(budget: int, sizes: Sizes, second_gradients: int) -> int:
    """Returns the steps that fit `budget` if each takes `second_gradients` on the second batch."""
    cost = sizes.batch_size + second_gradients * sizes.second_batch_size
    return 1 + (budget - sizes.init_batch_size) // cost


def _default_batch_size(budget: int | None) -> int:
    if budget is None:
        return _DEFAULT_BATCH_SIZE
    second = budget // (_MIN_STEPS * (_BATCH_RATIO + 2))
    return min(_DEFAULT_BATCH_SIZE, _BATCH_RATIO * max(1, second))
