"""The ways to save work that need JAX's less stable interfaces.

No result depends on them, so the transformations do without if those interfaces change.
"""

from collections.abc import Callable

import jax

from hybrid_optax._base.types import Arrays, T

try:
    from hybrid_optax._tracing.sharing import in_any_lane, traced_once
except (ImportError, AttributeError):

    def in_any_lane(condition: jax.Array) -> jax.Array:
        return condition

    def traced_once(function: Callable[[Arrays], T], like: Arrays) -> Callable[[Arrays], T]:
        return function


__all__ = ["in_any_lane", "traced_once"]
