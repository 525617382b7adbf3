"""Estimates each param's scale from Hessian-vector products alone."""

from hybrid_optax._newton.arrays import Array, namespace, while_loop
from hybrid_optax._newton.objective import Operator

_FIRST_PROBES, _LATER_PROBES = 16, 4


def equilibrate(product: Operator, scale: Array) -> tuple[Array, Array]:
    """Scales that give each row of the Hessian a norm near 1, or 0 for an empty row.

    It refines the last `scale` by a matrix-free Sinkhorn iteration with random signs, and also
    returns the products taken.
    """
    xp = namespace(scale)
    probes = xp.where(scale.any(), _LATER_PROBES, _FIRST_PROBES).astype("int32")

    def refine(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        left, scale, is_seen = carry
        response = abs(product(xp.where(_coin_flips(left, len(scale)), 1 / scale, -1 / scale)))
        is_telling = (response > 0) & (response < xp.inf)
        # A response can be tiny by chance, so one probe lowers a scale only so far.
        lowest = xp.where(left > _LATER_PROBES, scale / 100, scale / 2)
        refined = xp.maximum(xp.sqrt(scale) * xp.sqrt(response), lowest)
        return left - 1, xp.where(is_telling, refined, scale), is_seen | is_telling

    start = probes, xp.where(scale > 0, scale, 1), xp.zeros(scale.shape, bool)
    _, scale, is_seen = while_loop(lambda carry: carry[0] > 0, refine, start)
    return scale * is_seen, probes


def _coin_flips(seed: Array, count: int) -> Array:
    """A multiplicative hash, which NumPy and JAX compute alike."""
    xp = namespace(seed)
    bits = xp.arange(count, dtype="uint32") + seed.astype("uint32") * xp.uint32(count)
    for _ in range(3):
        bits = (bits ^ (bits >> 16)) * xp.uint32(2654435761)
    return bits >> 31 == 1
