"""Functions as pytrees, so that what holds one can pass through `jit`."""

import inspect
from collections.abc import Callable
from typing import Generic

import jax

from hybrid_optax._base.trees import nodes_of_type, pytree, static
from hybrid_optax._base.types import Arrays, T


@pytree
class Pure(Generic[T]):
    """One of this library's functions and its first arguments.

    It reads nothing else, so its identity can stand for it and it is never captured.
    """

    function: Callable[..., T] = static()
    arguments: tuple[Arrays, ...] = ()

    def __call__(self, *more: Arrays) -> T:
        return self.function(*self.arguments, *more)


def as_pytree(name: str, function: Callable[..., T]) -> Callable[..., T]:
    """A user's function, with the arrays that are bound to it as leaves."""
    if not callable(function):
        raise ValueError(f"`{name}` must be a function; got {type(function).__name__}.")
    if isinstance(function, jax.tree_util.Partial | Pure):
        return function
    if inspect.ismethod(function) and _holds_only_numbers(function.__self__):
        return jax.tree_util.Partial(function.__func__, function.__self__)
    return jax.tree_util.Partial(function)


def holds_users_code(tree: object) -> bool:
    return bool(nodes_of_type(tree, jax.tree_util.Partial))


def _holds_only_numbers(owner: object) -> bool:
    return all(isinstance(leaf, jax.Array | float) for leaf in jax.tree.leaves(owner))
