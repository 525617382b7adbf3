"""The part of a pytree that `optax.masked` or `optax.partition` lets a link see."""

import jax
import optax

from hybrid_optax._base.types import Arrays


def _is_masked(node: object) -> bool:
    return isinstance(node, optax.MaskedNode)


def has_masked(tree: Arrays) -> bool:
    return any(map(_is_masked, jax.tree.leaves(tree, is_leaf=_is_masked)))


def split_by_mask(params: optax.Params, whole: Arrays) -> tuple[Arrays, list[jax.Array]]:
    """Of a tree shaped like the whole model: what `params` still hold, and the other leaves."""
    nodes, structure = jax.tree.flatten(params, is_leaf=_is_masked)
    pairs = list(zip(nodes, structure.flatten_up_to(whole), strict=True))  # type: ignore[attr-defined]
    seen = jax.tree.unflatten(structure, [node if _is_masked(node) else own for node, own in pairs])
    return seen, jax.tree.leaves([own for node, own in pairs if _is_masked(node)])


def filled_in(part: optax.Params, whole: optax.Params) -> optax.Params:
    """`part`, with the leaves of `whole` where it is masked."""
    return jax.tree.map(
        lambda node, other: other if _is_masked(node) else node, part, whole, is_leaf=_is_masked
    )
