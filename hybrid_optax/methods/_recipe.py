"""What a method builds its optimizer from."""

import abc
import inspect

import optax

from hybrid_optax._base.functions import holds_users_code
from hybrid_optax._base.trees import pytree, static
from hybrid_optax._base.types import Scalar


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
        parameters = inspect.signature(self.update).parameters.values()
        if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters):
            return optax.GradientTransformationExtraArgs(self.init, self.update)
        return optax.with_extra_args_support(optax.GradientTransformation(self.init, self.update))
