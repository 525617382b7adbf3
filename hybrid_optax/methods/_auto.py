"""The method that needs only a budget."""

import optax
from jax.typing import ArrayLike

from hybrid_optax._base.checks import in_range, positive, whole_number
from hybrid_optax._base.errors import BudgetError
from hybrid_optax._base.trees import pytree, static
from hybrid_optax._base.types import Scalar
from hybrid_optax._transforms.estimators import hybrid_sgd
from hybrid_optax._transforms.newton import step as newton_step
from hybrid_optax._transforms.newton.transformation import hybrid_newton
from hybrid_optax._transforms.step_rule import SAFETY
from hybrid_optax.methods._budget import gradients_in
from hybrid_optax.methods._chain import assemble
from hybrid_optax.methods._method import Method, Sizes
from hybrid_optax.methods._recipe import Recipe
from hybrid_optax.methods._solver import (
    Solver,
    has_exact_snapshots,
    one_stage,
    rounded_up,
)
from hybrid_optax.problems._problem import Problem, checked_problem

_BATCH_SIZE = 128
_BATCH_RATIO = 8
_FEWEST_STEPS = 1000
_FEWEST_STAGES = 4
_FEWEST_NEWTON_STEPS = 300


@pytree
class _Untuned(Recipe):
    safety: Scalar
    beta: Scalar | None = None

    def build(self) -> optax.GradientTransformationExtraArgs:
        return hybrid_sgd(beta=self.beta, safety=self.safety)

    @property
    def settings(self) -> dict[str, Scalar]:
        return {"safety": self.safety} | ({} if self.beta is None else {"beta": self.beta})


@pytree
class HybridNewton(Recipe):
    """`earlier` is what `auto` gave in its place before, with `earlier_sizes`."""

    safety: Scalar
    earlier: _Untuned
    earlier_sizes: Sizes = static()

    def build(self) -> optax.GradientTransformationExtraArgs:
        return hybrid_newton(safety=self.safety)

    @property
    def settings(self) -> dict[str, Scalar]:
        return {"safety": self.safety}

    @property
    def predecessor(self) -> Method:
        return assemble(self.earlier, self.earlier_sizes)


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
    """The method with nothing to tune. Give one of three budgets.

    On a finite sum it is `hx.stages`, with which `hx.minimize` starts on large data, in as many
    whole stages as the budget pays for. On an expectation, or with a loss that takes a key, it is
    `hx.hybrid_newton()` on independent batches, and `num_stages` is 1. It is `hx.hybrid_sgd()`
    instead if the budget is below four stages or 300 steps, and on an expectation with a `beta`.

    Args:
        epochs: A budget in passes over the data; for an expectation, over `eval_size` samples.
        num_steps: A budget in updates.
        grad_evals: A budget in single-sample gradients, never exceeded.
        batch_size: By default √n/4 for the solver. On independent batches 128, or less if the
            budget would not pay for 1,000 steps.
        second_batch_size: By default `batch_size` for the solver, and else an eighth of it.
        beta: β. By default 0 for the solver, which then draws no second batch.
        safety: Scales the step; by default 0.4 for the solver, 0.1 for `hybrid_newton` and 0.3
            for `hybrid_sgd`.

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
    weight = None if beta is None else in_range("beta", beta, 0, 1, "[]")
    factor = None if safety is None else positive("safety", safety)
    if problem.size is not None and has_exact_snapshots(problem):
        solver, stage = Solver.of(weight, factor), one_stage(problem, first, second)
        stages = (budget or 0) // solver.stage_cost(stage) + (steps or 0) // stage.num_steps
        if stages >= _FEWEST_STAGES:
            return assemble(solver, stage._replace(num_stages=stages))
    name = "grad_evals" if epochs is None else "epochs"
    sizes = _stream_sizes(problem, name, budget, steps, first, second)
    method = _Untuned(SAFETY if factor is None else factor, weight)
    if has_exact_snapshots(problem) or weight is not None:
        return assemble(method, sizes)
    return _with_curvature(method, sizes, budget, factor)


def on_a_stream(problem: Problem, budget: int) -> Method:
    """`auto` for `minimize`, where there is no exact gradient."""
    sizes = _stream_sizes(problem, "max_epochs", budget)
    return _with_curvature(_Untuned(SAFETY), sizes, budget, None)


def untuned_sgd(budget: int, batch_size: int | None, beta: ArrayLike | None) -> Method:
    """`hybrid_sgd()` with the sizes that `auto` gives a stream. It takes no snapshot."""
    weight = None if beta is None else in_range("beta", beta, 0, 1, "[]")
    sizes = _stream_sizes(None, "grad_evals", budget, first=batch_size)
    return assemble(_Untuned(SAFETY, weight), sizes)


def _with_curvature(
    plain: _Untuned, sizes: Sizes, budget: int | None, safety: Scalar | None
) -> Method:
    """`hybrid_newton` on the same batches, unless the run is too short to learn curvature."""
    steps = sizes.num_steps if budget is None else _steps_within(budget, sizes, 3)
    if steps < _FEWEST_NEWTON_STEPS:
        return assemble(plain, sizes)
    recipe = HybridNewton(newton_step.SAFETY if safety is None else safety, plain, sizes)
    return assemble(recipe, sizes._replace(num_steps=steps))


def _stream_sizes(
    problem: Problem | None,
    budget_name: str,
    budget: int | None,
    num_steps: int | None = None,
    first: int | None = None,
    second: int | None = None,
) -> Sizes:
    """A `problem` can round the batches up to what its devices share, and cap the snapshot."""
    multiple = 1 if problem is None else problem.storage.batch_multiple
    first = first or rounded_up(_default_batch(budget), multiple)
    second = second or rounded_up(-(-first // _BATCH_RATIO), multiple)
    snapshot = first if problem is None else problem.snapshot_size(first)
    sizes = Sizes(num_steps or 1, first, snapshot, 1, True, second)
    if budget is None:
        return sizes
    if budget < (least := sizes.init_batch_size + first + 2 * second):
        raise BudgetError(
            f"The budget is {budget} gradient evaluations, and two steps need {least}. Raise "
            f"`{budget_name}`, or lower the batch sizes.",
            budget=budget,
            needed=least,
        )
    return sizes._replace(num_steps=whole_number("num_steps", _steps_within(budget, sizes, 2)))


def _steps_within(budget: int, sizes: Sizes, second_gradients: int) -> int:
    cost = sizes.batch_size + second_gradients * sizes.second_batch_size
    return 1 + (budget - sizes.init_batch_size) // cost


def _default_batch(budget: int | None) -> int:
    if budget is None:
        return _BATCH_SIZE
    second = budget // (_FEWEST_STEPS * (_BATCH_RATIO + 2))
    return min(_BATCH_SIZE, _BATCH_RATIO * max(1, second))
