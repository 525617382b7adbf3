"""Helpers for pytrees in which `optax.masked` or `optax.partition` has hidden some leaves."""

import jax
import optax

from hybrid_optax._base.types import Arrays


def _is_masked(node: object) -> bool:
    return isinstance(node, optax.MaskedNode)


def has_masked(tree: Arrays) -> bool:
    return any(map(_is_masked, jax.tree.leaves(tree, is_leaf=_is_masked)))


def split_by_mask(params: optax.Params, whole: Arrays) -> tuple[Arrays, list[jax.Array]]:
    """Splits `whole`, a tree shaped like the full model, by the mask that `params` carries.

    Returns `whole` masked in the same places as `params`, and a list of the leaves that this hides.
    """
    nodes, structure = jax.tree.flatten(params, is_leaf=_is_masked)
    pairs = list(zip(nodes, structure.flatten_up_to(whole), strict=True))  # type: ignore[attr-defined]
    visible = jax.tree.unflatten(
        structure, [node if _is_masked(node) else branch for node, branch in pairs]
    )
    return visible, jax.tree.leaves([branch for node, branch in pairs if _is_masked(node)])


def fill_masked(part: optax.Params, whole: optax.Params) -> optax.Params:
    """Returns `part` with its masked nodes replaced by the matching parts of `whole`."""
    return jax.tree.map(
        lambda node, other: other if _is_masked(node) else node, part, whole, is_leaf=_is_masked
    )
