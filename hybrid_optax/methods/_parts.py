"""The parts of a named method: a gradient estimator, a step size and a step size schedule."""

from typing import Literal, Protocol, TypeAlias

import jax
import jax.numpy as jnp
import optax

from hybrid_optax._base.trees import pytree, static
from hybrid_optax._base.types import Scalar
from hybrid_optax._transforms.estimators import scale_by_sarah, scale_by_svrg
from hybrid_optax._transforms.recursion import estimator
from hybrid_optax._transforms.saga import Table, scale_by_saga


class Estimator(Protocol):
    """A description of a gradient estimator, as a pytree."""

    def build(self) -> optax.GradientTransformation:
        """Returns the transformation that turns a batch's gradient into the estimate."""


@pytree
class Plain:
    """The mini-batch gradient itself, with no variance reduction."""

    def build(self) -> optax.GradientTransformation:
        return optax.identity()


@pytree
class Svrg:
    """The SVRG estimator."""

    def build(self) -> optax.GradientTransformation:
        return scale_by_svrg()


@pytree
class Sarah:
    """The SARAH estimator."""

    def build(self) -> optax.GradientTransformation:
        return scale_by_sarah()


@pytree
class Spider:
    """The SPIDER estimator, which is SARAH's estimate with its norm clipped.

    Attributes:
        epsilon: ε, the target gradient norm.
    """

    epsilon: Scalar

    @property
    def max_norm(self) -> Scalar:
        """The clipping norm 2ε. SPIDER's min(ε/‖v‖, 1/2)·v is half of v clipped to this norm."""
        return 2 * self.epsilon

    def build(self) -> optax.GradientTransformation:
        return optax.chain(scale_by_sarah(), optax.clip_by_global_norm(self.max_norm))


@pytree
class Saga:
    """The SAGA estimator, alone or as the unbiased term of the hybrid estimator.

    Attributes:
        table: The shape of the table of stored gradients.
        max_bytes: The memory limit for that table.
        one_minus_beta: 1 − β of the hybrid estimator, or None for SAGA alone.
    """

    table: Table = static()
    max_bytes: int = static()
    one_minus_beta: Scalar | None = None

    def build(self) -> optax.GradientTransformation:
        saga = scale_by_saga(*self.table, max_bytes=self.max_bytes)
        if self.one_minus_beta is None:
            return saga
        return optax.chain(saga, Hybrid(self.one_minus_beta, 1.0, "sgd").build())


Unbiased: TypeAlias = Literal["sgd", "svrg", "dropped"]


@pytree
class Hybrid:
    """The hybrid estimator, a convex combination of SARAH's estimate and an unbiased one.

    Attributes:
        one_minus_beta: 1 − β, which float32 can represent even where β would round to 1.
        rho: ρ of the first batch, which the convergence bound needs.
        unbiased: The unbiased estimator, "sgd" or "svrg". With "dropped", only SARAH remains.
    """

    one_minus_beta: Scalar
    rho: float
    unbiased: Unbiased = static()

    def build(self) -> optax.GradientTransformation:
        if self.unbiased == "dropped":
            return scale_by_sarah()
        hybrid = estimator("scale_by_hybrid", lambda count: self.one_minus_beta, same_batch=False)
        return optax.chain(scale_by_svrg(), hybrid) if self.unbiased == "svrg" else hybrid


@pytree
class GivenStep:
    """A step size that the user chose.

    Attributes:
        size: η.
        smoothness: L if it is known. It is only reported, and does not affect η.
    """

    size: Scalar
    smoothness: Scalar | None


@pytree
class DerivedStep:
    """A step size that the method's rule derived from the smoothness constant.

    Attributes:
        size: η.
        smoothness: L.
    """

    size: Scalar
    smoothness: Scalar


@pytree
class PendingStep:
    """A step size that depends on a smoothness constant L which is yet to be estimated.

    Attributes:
        scaled: η·L.
    """

    scaled: Scalar

    def resolve(self, smoothness: Scalar) -> DerivedStep:
        return DerivedStep(self.scaled / smoothness, smoothness)


Step: TypeAlias = GivenStep | DerivedStep | PendingStep


class Profile(Protocol):
    """A step size schedule, relative to the method's base step size."""

    def __call__(self, count: jax.Array) -> jax.Array:
        """Returns the factor on the step size after `count` updates."""


@pytree
class Increasing:
    """The theory's increasing schedule.

    Attributes:
        table: For each update, its step size as a fraction of the last one.
    """

    table: jax.Array

    def __call__(self, count: jax.Array) -> jax.Array:
        return jax.lax.dynamic_index_in_dim(
            self.table, count, keepdims=False, allow_negative_indices=False
        )


@pytree
class EpochDecay:
    """The schedule 1/(1 + number of completed epochs).

    Attributes:
        size: n, the number of samples in an epoch.
        batch_size: The number of samples per update.
        fits_int32: Whether int32 can count all the samples of the run. If not, a float is used.
    """

    size: int = static()
    batch_size: int = static()
    fits_int32: bool = static()

    def __call__(self, count: jax.Array) -> jax.Array:
        samples = (count if self.fits_int32 else count.astype(float)) * self.batch_size
        return 1 / (1 + jnp.asarray(samples // self.size, float))
