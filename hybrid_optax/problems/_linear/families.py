"""The families of `glm`. Each loss takes one row's prediction z and its target y."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from hybrid_optax._base.arrays import finite
from hybrid_optax._base.types import Floats


# The hand-written derivative costs one exponential, and stays finite where the automatic one would
# divide infinity by infinity.
@jax.custom_jvp
def softplus_of_minus(margin: jax.Array) -> jax.Array:
    return jax.nn.softplus(-margin)


softplus_of_minus.defjvps(lambda tangent, _, margin: tangent * -jax.nn.sigmoid(-margin))


def _gaussian(z: jax.Array, y: jax.Array) -> jax.Array:
    return (z - y) ** 2 / 2


def _huber(z: jax.Array, y: jax.Array) -> jax.Array:
    return optax.losses.huber_loss(z, y)


def _logistic(z: jax.Array, sign: jax.Array) -> jax.Array:
    return softplus_of_minus(sign * z)


def _multinomial(z: jax.Array, label: jax.Array) -> jax.Array:
    return -jnp.sum(jax.nn.log_softmax(z), where=jnp.arange(len(z)) == label)


# The Poisson and gamma losses are half the deviance, which is 0 at a perfect fit. An added constant
# would loosen a relative tolerance, and in float32 it would swamp the part that depends on z.
def _poisson(z: jax.Array, y: jax.Array) -> jax.Array:
    excess = z - jnp.log(jnp.where(y > 0, y, 1))
    return jnp.where(y > 0, y * (jnp.expm1(excess) - excess), jnp.exp(z) - y * z)


def _gamma(z: jax.Array, y: jax.Array) -> jax.Array:
    shortfall = jnp.log(y) - z
    return jnp.expm1(shortfall) - shortfall


def _identity(z: jax.Array) -> jax.Array:
    return z


class Family(NamedTuple):
    """A family of generalized linear models.

    Attributes:
        loss: The loss of one row, `loss(z, y)`.
        mean: The inverse link function, which maps z to the expected target.
        link: The link function, with which `init` fits the intercept, or None to start it at 0.
        curvature: An upper bound on ∂²loss/∂z², or None if none is known.
        accepts: A function that returns whether each target is valid.
        rule: The error message for an invalid target.
        is_residual_loss: Whether the loss depends on z − y alone.
    """

    loss: Callable[[jax.Array, jax.Array], jax.Array]
    mean: Callable[[jax.Array], jax.Array] = _identity
    link: Callable[[jax.Array], jax.Array] | None = _identity
    curvature: float | None = None
    accepts: Callable[[Floats], Floats] = finite
    rule: str = "A target must be finite. Fill it in, or drop its row."
    is_residual_loss: bool = False


FAMILIES = {
    "gaussian": Family(_gaussian, curvature=1.0, is_residual_loss=True),
    "logistic": Family(_logistic, jax.nn.sigmoid, None, 0.25),
    "multinomial": Family(_multinomial, jax.nn.softmax, None, 0.5),
    "poisson": Family(
        _poisson,
        jnp.exp,
        jnp.log,
        accepts=lambda y: (y >= 0) & finite(y),
        rule="A count must be finite and not negative. Drop its row, or take another `family`.",
    ),
    "gamma": Family(
        _gamma,
        jnp.exp,
        jnp.log,
        accepts=lambda y: (y > 0) & finite(y),
        rule='A gamma target must be finite and above 0. Drop its row, or take family="poisson".',
    ),
    "huber": Family(_huber, curvature=1.0, is_residual_loss=True),
}
CUSTOM_FAMILY = Family(_gaussian, link=None)
"""The family for a user's own loss. Its `loss` field is a placeholder."""
