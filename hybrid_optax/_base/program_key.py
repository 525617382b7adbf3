"""A key that two traced programs share only if they compute the same.

The printed program would not do: printing is slow, and it leaves out arrays and callbacks.
"""

import hashlib
import weakref
from collections.abc import Hashable
from typing import NamedTuple

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Var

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


def key_with_constants(program: Jaxpr | ClosedJaxpr) -> ProgramKey:
    values, rules = program_key(opened(program))
    return ProgramKey((values, tuple(map(_contents, getattr(program, "consts", ())))), rules)


# Most inner programs are jax.numpy's own, which JAX traces once and keeps.
_inner_keys: weakref.WeakKeyDictionary[Jaxpr | ClosedJaxpr, ProgramKey]
_inner_keys = weakref.WeakKeyDictionary()


def opened(inner: Jaxpr | ClosedJaxpr) -> Jaxpr:
    return inner.jaxpr if isinstance(inner, ClosedJaxpr) else inner


def _inner_key(inner: Jaxpr | ClosedJaxpr) -> ProgramKey:
    if inner not in _inner_keys:
        _inner_keys[inner] = key_with_constants(inner)
    return _inner_keys[inner]


def _setting(value: object, rules: list[Hashable]) -> Hashable:
    if isinstance(value, Jaxpr | ClosedJaxpr):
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
