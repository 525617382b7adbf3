"""Pytree helpers."""

import dataclasses
import functools
from collections.abc import Callable, Hashable, Iterable
from typing import Any, TypeAlias, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.typing import ArrayLike, DTypeLike

from hybrid_optax._base.types import Arrays, T

Node = TypeVar("Node")
_Fixed: TypeAlias = tuple[Hashable, ...]


def static(**options: Any) -> Any:
    """A field of a `pytree` class that is part of its structure, not one of its arrays."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def pytree(cls: type[T]) -> type[T]:
    """Makes a class a frozen dataclass that JAX can look into.

    Not by `register_dataclass`: the structures of two such classes compare equal if their fields
    do, so that `jit` now and then runs the code that it compiled for the other.
    """
    fields = dataclasses.fields(dataclasses.dataclass(frozen=True, eq=False)(cls))  # type: ignore[arg-type]
    fixed = [field.name for field in fields if field.metadata.get("static")]
    arrays = [field.name for field in fields if field.name not in fixed]
    keys = [jax.tree_util.GetAttrKey(name) for name in arrays]

    def flatten(node: T) -> tuple[Iterable[object], _Fixed]:
        # An object that was pickled before a field was added has that field's default.
        return [getattr(node, name) for name in arrays], tuple(
            getattr(node, name) for name in fixed
        )

    def flatten_with_keys(node: T) -> tuple[Iterable[tuple[Hashable, object]], _Fixed]:
        children, structure = flatten(node)
        return list(zip(keys, children, strict=True)), structure

    def unflatten(structure: _Fixed, children: Iterable[object]) -> T:
        return cls(**dict(zip(fixed + arrays, (*structure, *children), strict=True)))

    jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)
    return cls


def nodes_of_type(tree: object, kind: type[Node]) -> list[Node]:
    """The outermost nodes of one type."""
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, kind))
    return [node for node in nodes if isinstance(node, kind)]


def map_nodes(function: Callable[[Node], object], tree: T, kind: type[Node]) -> T:
    """`tree` with `function` applied to its outermost nodes of one type."""
    return jax.tree.map(
        lambda node: function(node) if isinstance(node, kind) else node,
        tree,
        is_leaf=lambda node: isinstance(node, kind),
    )


def outline(tree: Arrays) -> tuple[jax.tree_util.PyTreeDef, tuple[tuple[int, ...], ...]]:
    """The structure and the shapes of a pytree."""
    leaves, structure = jax.tree.flatten(tree)
    return structure, tuple(np.shape(leaf) for leaf in leaves)


def abstract(tree: T) -> T:
    """The shapes and dtypes alone, to trace with."""

    def of_leaf(leaf: ArrayLike) -> jax.ShapeDtypeStruct:
        kind = jax.typeof(leaf)
        return jax.ShapeDtypeStruct(kind.shape, kind.dtype)

    return jax.tree.map(of_leaf, tree)


def copy_like(tree: T, like: Arrays) -> T:
    """A copy with the dtypes of `like`: never weakly typed, never an alias."""
    return jax.tree.map(
        lambda leaf, model: jnp.array(leaf, jnp.result_type(model), copy=True), tree, like
    )


def widen(tree: T) -> T:
    """In at least float32."""
    return jax.tree.map(
        lambda leaf: jnp.asarray(leaf, jnp.promote_types(jnp.result_type(leaf), jnp.float32)), tree
    )


def real_dtype(tree: Arrays) -> np.dtype:
    """The real dtype, at least float32, that holds any of the leaves."""
    dtypes = [jnp.result_type(leaf) for leaf in jax.tree.leaves(tree)]
    return jnp.finfo(jnp.result_type(jnp.float32, *dtypes)).dtype


def epsilon(tree: Arrays) -> float:
    """The machine epsilon of the least precise leaf."""
    return max(float(jnp.finfo(jnp.result_type(x)).eps) for x in jax.tree.leaves(tree))


def split_exponent(tree: T) -> tuple[T, jax.Array]:
    """(m, e) with tree = m·2^e and m's largest entry near 1. Scaling so loses no digit."""
    largest = [jnp.max(jnp.abs(leaf), initial=0) for leaf in jax.tree.leaves(tree)]
    top = jax.lax.stop_gradient(functools.reduce(jnp.maximum, largest, jnp.float32(0)))
    reach = jnp.finfo(top.dtype).maxexp - 2
    exponent = jnp.clip(jnp.where(top == 0, -reach, jnp.frexp(top)[1]), -reach, reach)
    return times_power_of_two(tree, -exponent), exponent


def times_power_of_two(tree: T, exponent: jax.Array) -> T:
    return jax.tree.map(lambda x: x * jnp.ldexp(jnp.ones([], real_dtype(x)), exponent), tree)


@jax.jit  # Traced once for all that have one shape.
def norm(tree: Arrays) -> jax.Array:
    """The Euclidean norm, even where the squares would overflow or vanish."""
    # A sum serves as well as the largest entry would, and XLA finds it ten times as fast.
    sums = (jnp.sum(jnp.abs(x), dtype=real_dtype(x)) for x in jax.tree.leaves(tree))
    unit = _power_of_two_below(jax.lax.stop_gradient(sum(sums, jnp.float32(0))))
    return optax.tree.norm(jax.tree.map(lambda x: x * (1 / unit), tree)) * unit


def _power_of_two_below(value: jax.Array) -> jax.Array:
    """One that has a reciprocal. Clearing bits compiles to far less than `frexp` and `ldexp`."""
    info = jnp.finfo(value.dtype)
    bits = jax.lax.bitcast_convert_type(value, f"int{info.bits}") & -(2**info.nmant)
    return jnp.clip(jax.lax.bitcast_convert_type(bits, value.dtype), info.tiny, 1 / info.tiny)


def add_compensated(total: jax.Array, term: ArrayLike) -> jax.Array:
    """Adds to a sum held as its value and its rounding error, so that errors do not pile up."""
    value, error = total
    term = jnp.asarray(term, value.dtype)
    larger, smaller = select(abs(value) >= abs(term), (value, term), (term, value))
    summed = value + term
    lost = (larger - summed) + smaller
    return jnp.stack([summed, error + jnp.where(jnp.isfinite(lost), lost, 0)])


def select(condition: ArrayLike, if_true: T, if_false: T) -> T:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def all_finite(tree: Arrays) -> jax.Array:
    return jnp.stack([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(tree)]).all()


def zero_beside(tree: Arrays, dtype: DTypeLike) -> jax.Array:
    """A scalar zero on the devices of `tree`, where a jitted step will leave it."""
    leaves = jax.tree.leaves(tree)
    if not leaves:
        return jnp.zeros([], dtype)
    return jnp.zeros_like(min(leaves, key=jnp.size), dtype).sum(dtype=dtype)


def beside(state: T, tree: Arrays) -> T:
    """`state` with its counters moved to the devices of `tree`."""
    return jax.tree.map(lambda leaf: leaf + zero_beside(tree, leaf.dtype), state)


def by_row(values: jax.Array, like: jax.Array) -> jax.Array:
    """`values` with axes added at the end, to multiply `like` with."""
    return values.reshape(values.shape + (1,) * (like.ndim - values.ndim))
