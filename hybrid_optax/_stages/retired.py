"""States that only the pickles of an earlier release hold."""

from typing import NamedTuple

import jax

from hybrid_optax._stages.safeguard import SafeguardState


class StoppingState(NamedTuple):
    """The `opt_state` of a `MinimizeResult` of the second release."""

    snapshots: jax.Array
    status: jax.Array
    loss: jax.Array
    grad_norm: jax.Array
    past: jax.Array
    pull: jax.Array
    in_tail: jax.Array
    staleness: jax.Array
    inner: SafeguardState
