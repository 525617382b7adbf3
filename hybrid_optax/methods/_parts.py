"""The parts of a named method: an estimator, a step size, and the step's profile over time."""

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
    def build(self) -> optax.GradientTransformation:
        """The links before the step."""


@pytree
class Plain:
    def build(self) -> optax.GradientTransformation:
        return optax.identity()


@pytree
class Svrg:
    def build(self) -> optax.GradientTransformation:
        return scale_by_svrg()


@pytree
class Sarah:
    def build(self) -> optax.GradientTransformation:
        return scale_by_sarah()


@pytree
class Spider:
    epsilon: Scalar

    @property
    def max_norm(self) -> Scalar:
        """min(ε/‖v‖, 1/2)·v is half of v clipped to this norm."""
        return 2 * self.epsilon

    def build(self) -> optax.GradientTransformation:
        return optax.chain(scale_by_sarah(), optax.clip_by_global_norm(self.max_norm))


@pytree
class Saga:
    """With `one_minus_beta`, it is the unbiased part of the hybrid."""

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
    """It holds 1 − β, which float32 can hold where it cannot hold β."""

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
    """The user's η."""

    size: Scalar
    smoothness: Scalar | None


@pytree
class DerivedStep:
    """The η that a method's own rule gives for this L."""

    size: Scalar
    smoothness: Scalar


@pytree
class PendingStep:
    """η·L, where L is still to be estimated."""

    scaled: Scalar

    def resolve(self, smoothness: Scalar) -> DerivedStep:
        return DerivedStep(self.scaled / smoothness, smoothness)


Step: TypeAlias = GivenStep | DerivedStep | PendingStep


class Profile(Protocol):
    def __call__(self, count: jax.Array) -> jax.Array:
        """The step after `count` updates, as a multiple of its size."""


@pytree
class Increasing:
    table: jax.Array

    def __call__(self, count: jax.Array) -> jax.Array:
        return jax.lax.dynamic_index_in_dim(
            self.table, count, keepdims=False, allow_negative_indices=False
        )


@pytree
class EpochDecay:
    size: int = static()
    batch_size: int = static()
    fits_int32: bool = static()

    def __call__(self, count: jax.Array) -> jax.Array:
        samples = (count if self.fits_int32 else count.astype(float)) * self.batch_size
        return 1 / (1 + jnp.asarray(samples // self.size, float))
