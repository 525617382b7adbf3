"""The method that needs only a budget."""

import optax
from jax.typing import ArrayLike

from hybrid_optax._base.checks import positive, whole_number
from hybrid_optax._base.trees import pytree
from hybrid_optax._base.types import Scalar
from hybrid_optax._transforms.estimators import hybrid_sgd
from hybrid_optax._transforms.step_rule import SAFETY
from hybrid_optax.methods._budget import cost_of_step, gradients_in
from hybrid_optax.methods._chain import assemble
from hybrid_optax.methods._method import Method, Sizes
from hybrid_optax.methods._recipe import Recipe
from hybrid_optax.problems._problem import Problem, checked_problem

_BATCH_SIZE = 128
_BATCH_RATIO = 8
_FEWEST_STEPS = 1000


@pytree
class _Untuned(Recipe):
    safety: Scalar

    def build(self) -> optax.GradientTransformationExtraArgs:
        return hybrid_sgd(safety=self.safety)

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
    safety: ArrayLike = SAFETY,
) -> Method:
    """`hx.hybrid_sgd()` on independent batches, with nothing to tune. Give one of three budgets.

    Args:
        epochs: A budget in passes over the data; for an expectation, over `eval_size` samples.
        num_steps: The number of updates.
        grad_evals: A budget in single-sample gradients, never exceeded.
        batch_size: By default 128, or less if the budget would not pay for 1,000 steps.
        second_batch_size: By default an eighth of `batch_size`.
        safety: As for `hx.hybrid_sgd`.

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
    first = _default_batch(budget) if batch_size is None else whole_number("batch_size", batch_size)
    second = -(-first // _BATCH_RATIO)
    if second_batch_size is not None:
        second = whole_number("second_batch_size", second_batch_size)
    snapshot, cost = problem.snapshot_size(first), cost_of_step(3, first, second)
    if budget is not None:
        if budget < snapshot + cost:
            name = "grad_evals" if epochs is None else "epochs"
            raise ValueError(
                f"The budget is {budget} gradient evaluations, and two steps need "
                f"{snapshot + cost}. Raise `{name}`, or lower the batch sizes."
            )
        num_steps = 1 + (budget - snapshot) // cost
    sizes = Sizes(whole_number("num_steps", num_steps), first, snapshot, 1, True, second)
    return assemble(_Untuned(positive("safety", safety)), sizes)


def _default_batch(budget: int | None) -> int:
    if budget is None:
        return _BATCH_SIZE
    second = budget // (_FEWEST_STEPS * (_BATCH_RATIO + 2))
    return min(_BATCH_SIZE, _BATCH_RATIO * max(1, second))
