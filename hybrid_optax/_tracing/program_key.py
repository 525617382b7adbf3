"""A key that two traced programs share only if they compute the same.

The printed program would not do: printing is slow, and it leaves out arrays and callbacks.
"""

import hashlib
import weakref
from collections.abc import Hashable
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np
from jax.extend.core import Jaxpr, Literal, Var

Traced: TypeAlias = Any
"""A `Jaxpr`, or in JAX 0.10 also the class that pairs one with the values of its constants."""

# These are new objects at every trace, and evaluating a program calls none of them.
_RULES = {
    "custom_jvp_call": {"jvp_jaxpr_fun"},
    "custom_vjp_call": {"fwd_jaxpr_thunk", "bwd", "out_trees"},
}


class ProgramKey(NamedTuple):
    """Equal `values` mean equal outputs. If `rules` are equal too, so are the derivatives."""

    values: Hashable
    rules: tuple[Hashable, ...]


class _ByIdentity:
    def __init__(self, value: object) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByIdentity) and other.value is self.value


def program_key(jaxpr: Jaxpr) -> ProgramKey:
    """The values of the program's own constants are no part of the key."""
    numbers: dict[Var, int] = {}
    rules: list[Hashable] = []

    def define(variable: Var) -> Hashable:
        numbers[variable] = len(numbers)
        return variable.aval

    def read(atom: Var | Literal) -> Hashable:
        return (atom.aval, _contents(atom.val)) if isinstance(atom, Literal) else numbers[atom]

    parts: list[Hashable] = [tuple(map(define, [*jaxpr.constvars, *jaxpr.invars]))]
    for equation in jaxpr.eqns:
        own_rules = _RULES.get(equation.primitive.name, ())
        parts += [equation.primitive, equation.ctx, tuple(map(read, equation.invars))]
        for name, value in equation.params.items():
            if name in own_rules:
                rules.append(_ByIdentity(value))
            elif name != "name":
                parts.append(_setting(value, rules))
        parts.append(tuple(map(define, equation.outvars)))
    return ProgramKey((*parts, tuple(map(read, jaxpr.outvars))), tuple(rules))


def key_with_constants(program: Traced) -> ProgramKey:
    values, rules = program_key(opened(program))
    return ProgramKey((values, tuple(map(_contents, getattr(program, "consts", ())))), rules)


# Most inner programs are jax.numpy's own, which JAX traces once and keeps.
_inner_keys: weakref.WeakKeyDictionary[Traced, ProgramKey]
_inner_keys = weakref.WeakKeyDictionary()


def opened(inner: Traced) -> Jaxpr:
    return inner if isinstance(inner, Jaxpr) else inner.jaxpr


def is_traced_program(value: object) -> bool:
    return hasattr(value, "eqns")


def _inner_key(inner: Traced) -> ProgramKey:
    if inner not in _inner_keys:
        _inner_keys[inner] = key_with_constants(inner)
    return _inner_keys[inner]


def _setting(value: object, rules: list[Hashable]) -> Hashable:
    if is_traced_program(value):
        key = _inner_key(value)
        rules.extend(key.rules)
        return key.values
    if isinstance(value, tuple | list):
        return tuple(_setting(item, rules) for item in value)
    try:
        hash(value)
    except TypeError:
        return _ByIdentity(value)
    return value


def _contents(array: jax.typing.ArrayLike) -> Hashable:
    if isinstance(array, jax.Array):
        return _ByIdentity(array)
    raw = np.asarray(array).tobytes()
    return raw if len(raw) <= 32 else hashlib.sha256(raw).digest()
