"""`Method`, which pairs an optimizer's `Recipe` with the sizes that a budget pays for."""

import abc
import inspect
import math
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from hybrid_optax import theory
from hybrid_optax._base.checks import (
    MAX_STEPS,
    BudgetError,
    StepCountError,
    positive,
    require_static,
    whole_number,
)
from hybrid_optax._base.trees import holds_users_code, pytree, static
from hybrid_optax._base.types import Arrays, Scalar
from hybrid_optax._compat.stored_names import ReadsOldPickles
from hybrid_optax._transforms.estimators import Table
from hybrid_optax.problems._problem import Problem, checked_problem

Update: TypeAlias = tuple[optax.Updates, optax.OptState]


class Recipe(abc.ABC):
    """A description of an optimizer, as a pytree.

    Its hyperparameters are leaves, so changing their values needs no recompilation.
    """

    @abc.abstractmethod
    def build(self) -> optax.GradientTransformationExtraArgs:
        """Returns the optimizer."""

    @property
    def settings(self) -> dict[str, Scalar]:
        """The hyperparameters that `Method.settings` reports."""
        return {}

    @property
    def needs_capture(self) -> bool:
        """Whether it holds a user's function, which must be traced at the start of each run."""
        return holds_users_code(self)

    @property
    def table(self) -> Table | None:
        """The shape of the SAGA table, if there is one and it is known without tracing."""
        return None

    @property
    def is_linear(self) -> bool:
        """Whether the update is linear in the state and the gradients, and acts elementwise.

        Every coordinate must follow the same rule, independently of the others.
        """
        return False

    @property
    def reads_second_batch(self) -> bool:
        """Whether the optimizer may use the second batch. It is True unless known otherwise."""
        return True

    @property
    def needs_smoothness(self) -> bool:
        """Whether the step size depends on a smoothness constant that is yet to be estimated."""
        return False

    def with_smoothness(self, smoothness: Scalar) -> "Recipe":
        """Returns the recipe with the smoothness constant filled in, if it needs one."""
        return self


@pytree
class GivenOptimizer(Recipe):
    """An optimizer that the user built, held as its `init` and `update` functions."""

    init: optax.TransformInitFn = static()
    update: optax.TransformUpdateFn = static()

    @property
    def needs_capture(self) -> bool:
        return True

    def build(self) -> optax.GradientTransformationExtraArgs:
        # The type does not tell whether `update` takes extra arguments: `optax.MultiSteps` does,
        # but is not a `GradientTransformationExtraArgs`.
        parameters = inspect.signature(self.update).parameters
        if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
            return optax.GradientTransformationExtraArgs(self.init, self.update)
        accepted_names = list(parameters)[3:]

        def update(
            updates: optax.Updates,
            state: optax.OptState,
            params: optax.Params | None = None,
            **extra_args: object,
        ) -> Update:
            accepted = {name: value for name, value in extra_args.items() if name in accepted_names}
            return self.update(updates, state, params, **accepted)

        return optax.GradientTransformationExtraArgs(self.init, update)


class Sizes(NamedTuple):
    """The sizes that fix the shape of a run.

    Attributes:
        num_steps: m + 1, the number of updates in one stage, including the snapshot's.
        batch_size: b̂, the number of samples in a mini-batch.
        init_batch_size: b, the number of samples in a snapshot gradient.
        num_stages: S, the number of stages.
        replace: Whether a batch may hold a sample twice.
        second_batch_size: The number of samples in the second batch, which `grad_fn` evaluates.
    """

    num_steps: int
    batch_size: int
    init_batch_size: int
    num_stages: int
    replace: bool
    second_batch_size: int

    @property
    def batches(self) -> tuple[int, int]:
        return self.batch_size, self.second_batch_size

    @property
    def total_steps(self) -> int:
        return self.num_steps * self.num_stages


def checked_step_count(sizes: Sizes) -> Sizes:
    if sizes.total_steps > MAX_STEPS:
        raise StepCountError(
            f"`num_steps` × `num_stages` is {sizes.total_steps}, above the {MAX_STEPS} "
            "updates that Optax can count. Use larger batches or a smaller budget.",
            steps=sizes.total_steps,
        )
    return sizes


@pytree
class Budget:
    """A limit on the gradients, from which a run works out its number of steps.

    Attributes:
        name: "epochs" or "grad_evals".
        amount: The value of that argument.
    """

    name: str = static()
    amount: float = static()


def _checked_budget(
    num_steps: int | None, epochs: float | None, grad_evals: int | None
) -> Budget | None:
    if sum(x is not None for x in (num_steps, epochs, grad_evals)) != 1:
        raise ValueError(
            "Give exactly one of `num_steps`, `epochs` and `grad_evals`, such as epochs=20."
        )
    if epochs is not None:
        require_static("epochs", epochs)
        return Budget("epochs", float(positive("epochs", epochs)))
    if grad_evals is None:
        return None
    return Budget("grad_evals", whole_number("grad_evals", grad_evals))


def second_size(batch_size: int, second_batch_size: int | None) -> int:
    """Returns the validated size of the second batch, which defaults to `batch_size`."""
    if second_batch_size is None:
        return whole_number("batch_size", batch_size)
    return whole_number("second_batch_size", second_batch_size)


@jax.tree_util.register_pytree_node_class
class Method(ReadsOldPickles):
    """An Optax optimizer, with the batch sizes and numbers of steps that `run` needs.

    Each stage takes one step from a snapshot gradient, with `restart=True`, and then
    `num_steps − 1` steps from mini-batches.

    Args:
        optimizer: An Optax optimizer. Its `update` is offered every closure, such as `grad_fn`, and
            may ignore them. Differentially private optimizers are refused, since they need a
            gradient for each sample.
        num_steps: m + 1, the number of updates in one stage. Give this, `epochs` or `grad_evals`.
        batch_size: b̂, the number of samples in each mini-batch.
        init_batch_size: b, the number of samples in a snapshot; by default `batch_size`. If it is
            at least the number of samples n, the snapshot is the exact gradient and costs n.
        num_stages: S, the number of stages.
        replace: Whether one batch may hold a sample twice. Batches are always independent.
        iterate_weights: `num_steps` weights with which `sampled_params` is drawn from the iterates
            of a stage; by default equal.
        second_batch_size: The number of samples in the second batch, which `grad_fn` evaluates; by
            default `batch_size`. A step of the hybrid estimator costs
            `batch_size + 2 * second_batch_size` gradients.
        epochs: A budget of gradients for all the stages, in passes over a finite sum.
        grad_evals: That budget in single-sample gradients. A run takes as many steps as it pays
            for, at the cost of the optimizer's closure calls. If that cost varies, the run warns.
            A `cond` is then counted at its dearest branch, so the run may spend less. A loop such
            as a line search is counted as free, so the run may spend more.

    Examples:
        >>> import optax, hybrid_optax as hx
        >>> optimizer = optax.chain(hx.scale_by_hybrid(0.99), optax.sgd(0.1, momentum=0.5))
        >>> hx.Method(optimizer, num_steps=100, batch_size=8, init_batch_size=256).num_stages
        1
    """

    budget: Budget | None = None

    def __init__(
        self,
        optimizer: optax.GradientTransformation,
        num_steps: int | None = None,
        batch_size: int = 1,
        init_batch_size: int | None = None,
        num_stages: int = 1,
        *,
        replace: bool = True,
        iterate_weights: ArrayLike | None = None,
        second_batch_size: int | None = None,
        epochs: float | None = None,
        grad_evals: int | None = None,
    ) -> None:
        if not isinstance(optimizer, Recipe):
            if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
                raise ValueError(
                    "`optimizer` must be an Optax optimizer, such as optax.sgd(0.1); "
                    f"got {type(optimizer).__name__}."
                )
            optimizer = GivenOptimizer(optimizer.init, optimizer.update)
        self.recipe: Recipe = optimizer
        self.budget = _checked_budget(num_steps, epochs, grad_evals)
        if self.budget is not None and iterate_weights is not None:
            raise ValueError("`iterate_weights` has one weight a step, so it needs `num_steps`.")
        sizes = Sizes(
            1 if num_steps is None else whole_number("num_steps", num_steps),
            whole_number("batch_size", batch_size),
            whole_number(
                "init_batch_size", batch_size if init_batch_size is None else init_batch_size
            ),
            whole_number("num_stages", num_stages),
            bool(replace),
            second_size(batch_size, second_batch_size),
        )
        self.sizes = checked_step_count(sizes)
        self.iterate_weights = None if iterate_weights is None else jnp.array(iterate_weights)
        if self.iterate_weights is not None and self.iterate_weights.shape != (num_steps,):
            raise ValueError(
                f"`iterate_weights` must have shape ({num_steps},), one weight a step; "
                f"got {self.iterate_weights.shape}."
            )

    @property
    def num_steps(self) -> int:
        if self.budget is not None:
            raise AttributeError(
                f"With `{self.budget.name}`, the number of steps depends on the problem and the "
                "params. A run's history.grad_evals shows what it spent."
            )
        return self.sizes.num_steps

    @property
    def batch_size(self) -> int:
        return self.sizes.batch_size

    @property
    def second_batch_size(self) -> int:
        return self.sizes.second_batch_size

    @property
    def init_batch_size(self) -> int:
        return self.sizes.init_batch_size

    @property
    def num_stages(self) -> int:
        return self.sizes.num_stages

    @property
    def replace(self) -> bool:
        return self.sizes.replace

    @property
    def optimizer(self) -> optax.GradientTransformationExtraArgs:
        """The Optax optimizer, for use in a loop of your own.

        Returns:
            A transformation whose `update` accepts extra keyword arguments.

        Examples:
            >>> import optax, hybrid_optax as hx
            >>> tx = hx.Method(optax.sgd(0.5), num_steps=10).optimizer
            >>> updates, state = tx.update(2.0, tx.init(1.0), 1.0)
            >>> float(updates)
            -1.0
        """
        return self.recipe.build()

    @property
    def settings(self) -> dict[str, Scalar]:
        """The hyperparameters of a named method.

        Returns:
            Those of `step_size`, `smoothness`, `beta` and `safety` that are known, by name.

        Examples:
            >>> import numpy as np, hybrid_optax as hx
            >>> problem = hx.problems.nonconvex_logistic(np.eye(100), np.ones(100))
            >>> hx.methods.sgd(problem, epochs=1, smoothness=2.0).settings
            {'step_size': 0.05, 'smoothness': 2.0}
        """
        return self.recipe.settings

    def with_recipe(self, recipe: Recipe) -> "Method":
        """Returns a method with the same sizes and iterate weights, and another optimizer."""
        return self.tree_unflatten(self.sizes, (recipe, self.iterate_weights, self.budget))

    def tree_flatten(self) -> tuple[tuple[Arrays, ...], Sizes]:
        return (self.recipe, self.iterate_weights, self.budget), self.sizes

    @classmethod
    def tree_unflatten(cls, sizes: Sizes, children: tuple[Arrays, ...]) -> "Method":
        method = object.__new__(cls)
        method.sizes = sizes
        method.recipe, method.iterate_weights, method.budget = children
        return method

    def __repr__(self) -> str:
        fields = self.sizes._asdict() | self.settings
        if self.budget is not None:
            del fields["num_steps"]
            fields = {self.budget.name: self.budget.amount} | fields
        return f"Method({', '.join(f'{name}={value}' for name, value in fields.items())})"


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

    The caller caps it at the number of samples. See docs/benchmarks/paper.md for the measurements.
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
        budget = _gradient_budget(problem, epochs)
        cost = cost_of_step(gradients_per_step, batch_size, second)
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
