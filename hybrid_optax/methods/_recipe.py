"""`Recipe`, the description from which a method builds its optimizer."""

import abc
import inspect
from typing import TypeAlias

import optax

from hybrid_optax._base.functions import holds_users_code
from hybrid_optax._base.trees import pytree, static
from hybrid_optax._base.types import Scalar
from hybrid_optax._transforms.saga import Table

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
