"""`Method`, which pairs an optimizer with its batch sizes and numbers of steps."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from hybrid_optax._base.checks import MAX_STEPS, positive, require_static, whole_number
from hybrid_optax._base.errors import StepCountError
from hybrid_optax._base.trees import pytree, static
from hybrid_optax._base.types import Arrays, Scalar
from hybrid_optax._compat.stored_names import ReadsOldPickles
from hybrid_optax.methods._recipe import GivenOptimizer, Recipe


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
