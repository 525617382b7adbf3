"""The families of `glm`. A loss takes one row's prediction z and its target y."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from hybrid_optax._base.arrays import finite
from hybrid_optax._base.types import Floats


# The hand-written slope costs one exponential, and stays finite where the automatic one would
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


# These two are half the deviance. A constant in the loss would loosen a relative tolerance, and
# in float32 drown the part that depends on z.
def _poisson(z: jax.Array, y: jax.Array) -> jax.Array:
    excess = z - jnp.log(jnp.where(y > 0, y, 1))
    return jnp.where(y > 0, y * (jnp.expm1(excess) - excess), jnp.exp(z) - y * z)


def _gamma(z: jax.Array, y: jax.Array) -> jax.Array:
    shortfall = jnp.log(y) - z
    return jnp.expm1(shortfall) - shortfall


def _same(z: jax.Array) -> jax.Array:
    return z


class Family(NamedTuple):
    """`mean` undoes `link`. `curvature` bounds the loss's, and `rule` says what `accepts` does.

    With `is_of_residual`, the loss depends on z − y alone.
    """

    loss: Callable[[jax.Array, jax.Array], jax.Array]
    mean: Callable[[jax.Array], jax.Array] = _same
    link: Callable[[jax.Array], jax.Array] | None = _same
    curvature: float | None = None
    accepts: Callable[[Floats], Floats] = finite
    rule: str = "A target must be finite. Fill it in, or drop its row."
    is_of_residual: bool = False


FAMILIES = {
    "gaussian": Family(_gaussian, curvature=1.0, is_of_residual=True),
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
    "huber": Family(_huber, curvature=1.0, is_of_residual=True),
}
OWN = Family(_gaussian, link=None)
"""All but the loss, for a user's own."""
