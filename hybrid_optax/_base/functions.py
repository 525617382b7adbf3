"""Wraps functions as pytrees, so that objects which hold them can be passed through `jit`."""

import inspect
from collections.abc import Callable
from typing import Generic

import jax

from hybrid_optax._base.trees import nodes_of_type, pytree, static
from hybrid_optax._base.types import Arrays, T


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
