"""Estimates each param's scale from Hessian-vector products alone."""

from hybrid_optax._newton.arrays import Array, namespace, random_words, while_loop
from hybrid_optax._newton.objective import Operator

_FIRST_PROBES, _LATER_PROBES = 16, 4


def equilibrate(product: Operator, scale: Array) -> tuple[Array, Array]:
    """Returns scales that equilibrate the Hessian, and the number of products taken.

    Divided by the scales on both sides, the Hessian has rows of norm near 1. A row of zeros gets
    the scale 0. The previous `scale` is refined by a matrix-free Sinkhorn iteration, which probes
    the Hessian with random signs.
    """
    xp = namespace(scale)
    probes = xp.where(scale.any(), _LATER_PROBES, _FIRST_PROBES).astype("int32")

    def refine(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        probes_left, scale, has_response = carry
        is_positive = random_words(probes_left, len(scale)) >> 31 == 1
        response = abs(product(xp.where(is_positive, 1 / scale, -1 / scale)))
        is_usable = (response > 0) & (response < xp.inf)
        # A response can be tiny by chance, so one probe may lower a scale only by a fixed factor.
        lowest = xp.where(probes_left > _LATER_PROBES, scale / 100, scale / 2)
        refined = xp.maximum(xp.sqrt(scale) * xp.sqrt(response), lowest)
        return probes_left - 1, xp.where(is_usable, refined, scale), has_response | is_usable

    start = probes, xp.where(scale > 0, scale, 1), xp.zeros(scale.shape, bool)
    _, scale, has_response = while_loop(lambda carry: carry[0] > 0, refine, start)
    return scale * has_response, probes
