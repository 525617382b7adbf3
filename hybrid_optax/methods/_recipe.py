"""What a method builds its optimizer from."""

import abc
import inspect
from typing import TYPE_CHECKING, TypeAlias

import optax

from hybrid_optax._base.functions import holds_users_code
from hybrid_optax._base.trees import pytree, static
from hybrid_optax._base.types import Scalar
from hybrid_optax._transforms.saga import Table

if TYPE_CHECKING:
    from hybrid_optax.methods._method import Method

Update: TypeAlias = tuple[optax.Updates, optax.OptState]


class Recipe(abc.ABC):
    """An optimizer as a pytree. Its numbers are leaves, so new ones need no compilation."""

    @abc.abstractmethod
    def build(self) -> optax.GradientTransformationExtraArgs: ...

    @property
    def settings(self) -> dict[str, Scalar]:
        return {}

    @property
    def needs_capture(self) -> bool:
        return holds_users_code(self)

    @property
    def revised(self) -> bool:
        """Whether the first release stepped wrongly with it, and so fingerprinted it otherwise."""
        return False

    @property
    def predecessor(self) -> "Method | None":
        """What the same call gave in an earlier release. A job saved with that goes on with it."""
        return None

    @property
    def table(self) -> Table | None:
        """That of a SAGA estimator, if it is known without tracing."""
        return None

    @property
    def is_linear(self) -> bool:
        """Whether it treats all coordinates alike and apart, linearly in state and gradients."""
        return False

    @property
    def reads_second_batch(self) -> bool:
        """False only where it is known not to."""
        return True

    @property
    def needs_smoothness(self) -> bool:
        return False

    def with_smoothness(self, smoothness: Scalar) -> "Recipe":
        """The recipe with L filled in, if it was waiting for one."""
        return self


@pytree
class GivenOptimizer(Recipe):
    """An optimizer that the user has built."""

    init: optax.TransformInitFn = static()
    update: optax.TransformUpdateFn = static()

    @property
    def needs_capture(self) -> bool:
        return True

    def build(self) -> optax.GradientTransformationExtraArgs:
        # By signature, since `optax.MultiSteps` takes extra arguments but is no ExtraArgs.
        parameters = inspect.signature(self.update).parameters
        if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
            return optax.GradientTransformationExtraArgs(self.init, self.update)
        named = list(parameters)[3:]

        def update(
            updates: optax.Updates,
            state: optax.OptState,
            params: optax.Params | None = None,
            **extra_args: object,
        ) -> Update:
            taken = {name: value for name, value in extra_args.items() if name in named}
            return self.update(updates, state, params, **taken)

        return optax.GradientTransformationExtraArgs(self.init, update)
