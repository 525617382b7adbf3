"""`Method`, which pairs an optimizer with its batch sizes and numbers of steps."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from hybrid_optax._base.checks import MAX_STEPS, whole_number
from hybrid_optax._base.errors import StepCountError
from hybrid_optax._base.types import Scalar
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
        num_steps: m + 1, the number of updates in one stage.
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

    Examples:
        >>> import optax, hybrid_optax as hx
        >>> optimizer = optax.chain(hx.scale_by_hybrid(0.99), optax.sgd(0.1, momentum=0.5))
        >>> hx.Method(optimizer, num_steps=100, batch_size=8, init_batch_size=256).num_stages
        1
    """

    def __init__(
        self,
        optimizer: optax.GradientTransformation,
        num_steps: int,
        batch_size: int = 1,
        init_batch_size: int | None = None,
        num_stages: int = 1,
        *,
        replace: bool = True,
        iterate_weights: ArrayLike | None = None,
        second_batch_size: int | None = None,
    ) -> None:
        if not isinstance(optimizer, Recipe):
            if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
                raise ValueError(
                    "`optimizer` must be an Optax optimizer, such as optax.sgd(0.1); "
                    f"got {type(optimizer).__name__}."
                )
            optimizer = GivenOptimizer(optimizer.init, optimizer.update)
        self.recipe: Recipe = optimizer
        self.sizes = Sizes(
            whole_number("num_steps", num_steps),
            whole_number("batch_size", batch_size),
            whole_number(
                "init_batch_size", batch_size if init_batch_size is None else init_batch_size
            ),
            whole_number("num_stages", num_stages),
            bool(replace),
            second_size(batch_size, second_batch_size),
        )
        if self.sizes.total_steps > MAX_STEPS:
            raise StepCountError(
                f"`num_steps` × `num_stages` is {self.sizes.total_steps}, above the {MAX_STEPS} "
                "updates that Optax can count. Use larger batches or a smaller budget.",
                steps=self.sizes.total_steps,
            )
        self.iterate_weights = None if iterate_weights is None else jnp.array(iterate_weights)
        if self.iterate_weights is not None and self.iterate_weights.shape != (num_steps,):
            raise ValueError(
                f"`iterate_weights` must have shape ({num_steps},), one weight a step; "
                f"got {self.iterate_weights.shape}."
            )

    @property
    def num_steps(self) -> int:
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
        return self.tree_unflatten(self.sizes, (recipe, self.iterate_weights))

    def tree_flatten(self) -> tuple[tuple[Recipe, jax.Array | None], Sizes]:
        return (self.recipe, self.iterate_weights), self.sizes

    @classmethod
    def tree_unflatten(cls, sizes: Sizes, children: tuple[Recipe, jax.Array | None]) -> "Method":
        method = object.__new__(cls)
        method.sizes = sizes
        method.recipe, method.iterate_weights = children
        return method

    def __repr__(self) -> str:
        fields = self.sizes._asdict() | self.settings
        return f"Method({', '.join(f'{name}={value}' for name, value in fields.items())})"
