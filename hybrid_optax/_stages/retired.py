"""State classes that exist only so that the pickles of an earlier release can be loaded."""

from typing import NamedTuple

import jax

from hybrid_optax._stages.safeguard import SafeguardState


class StoppingState(NamedTuple):
    """The `opt_state` of a `MinimizeResult` from the second release.

    Attributes:
        snapshots: The number of snapshots taken.
        status: An index into `STATUSES`.
        loss: The loss at the best snapshot.
        grad_norm: The norm of the gradient, or of the gradient mapping, at the best snapshot.
        past: The lowest loss and the lowest bound on the gap up to each snapshot, newest first.
        pull: −⟨g, x⟩ at the best snapshot, the rate at which scaling the params up lowers the loss.
        in_tail: Whether the loss was falling exponentially, as it does on separable classes.
        staleness: The factor by which the learnt curvature overstated the true one.
        inner: The state of the solver.
    """

    snapshots: jax.Array
    status: jax.Array
    loss: jax.Array
    grad_norm: jax.Array
    past: jax.Array
    pull: jax.Array
    in_tail: jax.Array
    staleness: jax.Array
    inner: SafeguardState
