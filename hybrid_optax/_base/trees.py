"""Pytree helpers: classes and functions as pytrees, dtypes, arithmetic and Optax's masks."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Hashable, Iterable
from typing import Any, Generic, TypeAlias, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.typing import ArrayLike, DTypeLike

from hybrid_optax._base.checks import is_traced
from hybrid_optax._base.types import Arrays, T

Node = TypeVar("Node")
_StaticValues: TypeAlias = tuple[Hashable, ...]


def static(**options: Any) -> Any:
    """Declares a field of a `pytree` class as part of its structure, instead of a child."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def pytree(cls: type[T]) -> type[T]:
    """Turns a class into a frozen dataclass and registers it as a pytree.

    This avoids `jax.tree_util.register_dataclass`. With that, the structures of two classes compare
    equal if their fields do, so `jit` can run code that it compiled for the other class.
    """
    fields = dataclasses.fields(dataclasses.dataclass(frozen=True, eq=False)(cls))  # type: ignore[arg-type]
    static_names = [field.name for field in fields if field.metadata.get("static")]
    child_names = [field.name for field in fields if field.name not in static_names]
    keys = [jax.tree_util.GetAttrKey(name) for name in child_names]

    def flatten(node: T) -> tuple[Iterable[object], _StaticValues]:
        # An object that was pickled before a field was added has that field's default.
        return [getattr(node, name) for name in child_names], tuple(
            getattr(node, name) for name in static_names
        )

    def flatten_with_keys(node: T) -> tuple[Iterable[tuple[Hashable, object]], _StaticValues]:
        children, structure = flatten(node)
        return list(zip(keys, children, strict=True)), structure

    def unflatten(structure: _StaticValues, children: Iterable[object]) -> T:
        return cls(**dict(zip(static_names + child_names, (*structure, *children), strict=True)))

    jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)
    return cls


def nodes_of_type(tree: object, kind: type[Node]) -> list[Node]:
    """Returns the outermost nodes of `tree` that are instances of `kind`."""
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, kind))
    return [node for node in nodes if isinstance(node, kind)]


def map_nodes(function: Callable[[Node], object], tree: T, kind: type[Node]) -> T:
    """Returns `tree` with `function` applied to its outermost nodes of type `kind`."""
    return jax.tree.map(
        lambda node: function(node) if isinstance(node, kind) else node,
        tree,
        is_leaf=lambda node: isinstance(node, kind),
    )


def structure_and_shapes(
    tree: Arrays,
) -> tuple[jax.tree_util.PyTreeDef, tuple[tuple[int, ...], ...]]:
    """Returns the structure of a pytree and the shapes of its leaves."""
    leaves, structure = jax.tree.flatten(tree)
    return structure, tuple(np.shape(leaf) for leaf in leaves)


def abstract(tree: T) -> T:
    """Replaces each leaf by its shape and dtype, for tracing."""

    def of_leaf(leaf: ArrayLike) -> jax.ShapeDtypeStruct:
        leaf_type = jax.typeof(leaf)
        return jax.ShapeDtypeStruct(leaf_type.shape, leaf_type.dtype)

    return jax.tree.map(of_leaf, tree)


def takes_shapes(init: Callable[[Arrays], T]) -> Callable[[Arrays], T]:
    """Lets an `init` function take `ShapeDtypeStruct`s as params, as Optax's own do."""

    @functools.wraps(init)
    def wrapped(params: Arrays) -> T:
        return init(map_nodes(jnp.zeros_like, params, jax.ShapeDtypeStruct))

    return wrapped


def copy_like(tree: T, like: Arrays) -> T:
    """Copies `tree` into the dtypes of `like`. The copy is never weakly typed or an alias."""
    return jax.tree.map(
        lambda leaf, template: jnp.array(leaf, jnp.result_type(template), copy=True), tree, like
    )


def widen(tree: T) -> T:
    """Promotes every leaf to at least float32."""
    return jax.tree.map(
        lambda leaf: jnp.asarray(leaf, jnp.promote_types(jnp.result_type(leaf), jnp.float32)), tree
    )


def real_dtype(tree: Arrays) -> np.dtype:
    """Returns the real dtype, at least float32, that has the precision of the widest leaf."""
    dtypes = [jnp.result_type(leaf) for leaf in jax.tree.leaves(tree)]
    return jnp.finfo(jnp.result_type(jnp.float32, *dtypes)).dtype


def epsilon(tree: Arrays) -> float:
    """Returns the machine epsilon of the least precise leaf."""
    return max(float(jnp.finfo(jnp.result_type(x)).eps) for x in jax.tree.leaves(tree))


def split_exponent(tree: T) -> tuple[T, jax.Array]:
    """Returns (m, e) such that tree = m·2^e and the largest entry of m is near 1 in magnitude.

    Scaling by a power of two introduces no rounding error.
    """
    leaf_maxima = [jnp.max(jnp.abs(leaf), initial=0) for leaf in jax.tree.leaves(tree)]
    largest = jax.lax.stop_gradient(functools.reduce(jnp.maximum, leaf_maxima, jnp.float32(0)))
    max_exponent = jnp.finfo(largest.dtype).maxexp - 2
    # `frexp` and `ldexp` need a 64-bit bitcast in float64, which a TPU lacks.
    exponent = jnp.clip(jnp.floor(jnp.log2(largest)) + 1, -max_exponent, max_exponent)
    exponent = jnp.where(jnp.isfinite(largest), exponent, 0).astype(jnp.int32)
    return times_power_of_two(tree, -exponent), exponent


def times_power_of_two(tree: T, exponent: jax.Array) -> T:
    return jax.tree.map(lambda x: x * 2 ** exponent.astype(real_dtype(x)), tree)


@jax.jit  # Trees of the same shape then share one trace.
def norm(tree: Arrays) -> jax.Array:
    """Returns the Euclidean norm, even where the squares would overflow or underflow."""
    # The ℓ₁ norm is as good a scale as the largest entry, and XLA computes it ten times as fast.
    sums = (jnp.sum(jnp.abs(x), dtype=real_dtype(x)) for x in jax.tree.leaves(tree))
    scale = jax.lax.stop_gradient(sum(sums, jnp.float32(0)))
    scale = jnp.clip(scale, jnp.finfo(scale.dtype).tiny, 1 / jnp.finfo(scale.dtype).tiny)
    return optax.tree.norm(jax.tree.map(lambda x: x * (1 / scale), tree)) * scale


def real_dot(a: Arrays, b: Arrays) -> jax.Array:
    """Returns the real part of ⟨a, b⟩. Unlike `vdot`, it takes explicitly sharded leaves."""
    return optax.tree.sum(jax.tree.map(lambda x, y: jnp.real(jnp.conj(x) * y), a, b))


def add_compensated(total: jax.Array, term: ArrayLike) -> jax.Array:
    """Adds `term` to a compensated sum, so that rounding errors do not accumulate.

    `total` and the result each hold the sum's value and its rounding error.
    """
    value, error = total
    term = jnp.asarray(term, value.dtype)
    larger, smaller = select(abs(value) >= abs(term), (value, term), (term, value))
    summed = value + term
    lost = (larger - summed) + smaller
    return jnp.stack([summed, error + jnp.where(jnp.isfinite(lost), lost, 0)])


def select(condition: ArrayLike, if_true: T, if_false: T) -> T:
    """Applies `jnp.where` with one condition to every leaf of two pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def all_finite(tree: Arrays) -> jax.Array:
    return jnp.array([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(tree)], bool).all()


def zero_on_devices_of(tree: Arrays, dtype: DTypeLike) -> jax.Array:
    """Returns a scalar zero on the same devices as `tree`.

    A state that starts from this zero already has the placement that a jitted step gives it.
    """
    leaves = jax.tree.leaves(tree)
    if not leaves:
        return jnp.zeros([], dtype)
    return jnp.zeros_like(min(leaves, key=jnp.size), dtype).sum(dtype=dtype)


def on_devices_of(state: T, tree: Arrays) -> T:
    """Returns `state`, such as a set of counters, placed on the same devices as `tree`."""
    return jax.tree.map(lambda leaf: leaf + zero_on_devices_of(tree, leaf.dtype), state)


def broadcast_over_rows(values: jax.Array, like: jax.Array) -> jax.Array:
    """Appends axes of length 1 to `values`, so that it broadcasts over the rows of `like`."""
    return values.reshape(values.shape + (1,) * (like.ndim - values.ndim))


def held_constant(tree: T) -> T:
    """Applies `stop_gradient` to the traced leaves of a pytree."""
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if is_traced(x) else x, tree)


@pytree
class Pure(Generic[T]):
    """A function of this library, with its leading arguments bound.

    The function reads nothing but its arguments, so its identity determines what it computes.
    Unlike a user's function, it does not have to be traced again at the start of each run.

    Attributes:
        function: The function, which is part of the pytree's structure.
        arguments: The bound arguments, whose arrays are the pytree's leaves.
    """

    function: Callable[..., T] = static()
    arguments: tuple[Arrays, ...] = ()

    def __call__(self, *more: Arrays) -> T:
        return self.function(*self.arguments, *more)


def as_pytree(name: str, function: Callable[..., T]) -> Callable[..., T]:
    """Returns a user's function as a pytree whose leaves are the arrays bound to it."""
    if not callable(function):
        raise ValueError(f"`{name}` must be a function; got {type(function).__name__}.")
    if isinstance(function, jax.tree_util.Partial | Pure):
        return function
    if inspect.ismethod(function) and _holds_only_numbers(function.__self__):
        return jax.tree_util.Partial(function.__func__, function.__self__)
    return jax.tree_util.Partial(function)


def holds_users_code(tree: object) -> bool:
    """Returns whether `tree` contains a user's function, as wrapped by `as_pytree`."""
    return bool(nodes_of_type(tree, jax.tree_util.Partial))


def _holds_only_numbers(owner: object) -> bool:
    return all(isinstance(leaf, jax.Array | float) for leaf in jax.tree.leaves(owner))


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
