"""Builds a hashable key that two traced programs share only if they compute the same thing.

The printed program would not do as a key: printing is slow, and it leaves out arrays and callbacks.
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

# The parameters that hold custom derivative rules. They are keyed separately, because each trace
# makes new objects of them and evaluating a program calls none.
_RULE_PARAMS = {
    "custom_jvp_call": {"jvp_jaxpr_fun"},
    "custom_vjp_call": {"fwd_jaxpr_thunk", "bwd", "out_trees"},
}


class ProgramKey(NamedTuple):
    """The key of a traced program, in two parts.

    Attributes:
        values: Equal for two programs only if their outputs are equal.
        rules: The custom derivative rules. If these are equal too, so are the derivatives.
    """

    values: Hashable
    rules: tuple[Hashable, ...]


class _ByIdentity:
    """Wraps any object, so that it is hashed and compared by identity."""

    def __init__(self, value: object) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByIdentity) and other.value is self.value


def program_key(jaxpr: Jaxpr) -> ProgramKey:
    """Returns the key of a program, leaving out the values of its top-level constants."""
    numbers: dict[Var, int] = {}
    rules: list[Hashable] = []

    def define(variable: Var) -> Hashable:
        numbers[variable] = len(numbers)
        return variable.aval

    def read(atom: Var | Literal) -> Hashable:
        return (atom.aval, _array_key(atom.val)) if isinstance(atom, Literal) else numbers[atom]

    parts: list[Hashable] = [tuple(map(define, [*jaxpr.constvars, *jaxpr.invars]))]
    for equation in jaxpr.eqns:
        rule_params = _RULE_PARAMS.get(equation.primitive.name, ())
        parts += [equation.primitive, equation.ctx, tuple(map(read, equation.invars))]
        for name, value in equation.params.items():
            if name in rule_params:
                rules.append(_ByIdentity(value))
            elif name != "name":
                parts.append(_param_key(value, rules))
        parts.append(tuple(map(define, equation.outvars)))
    return ProgramKey((*parts, tuple(map(read, jaxpr.outvars))), tuple(rules))


def key_with_constants(program: Traced) -> ProgramKey:
    """Returns the key of a program, including the values of its constants."""
    values, rules = program_key(as_jaxpr(program))
    return ProgramKey((values, tuple(map(_array_key, getattr(program, "consts", ())))), rules)


# Caching pays because most nested programs come from jax.numpy, and JAX reuses their traces.
_inner_keys: weakref.WeakKeyDictionary[Traced, ProgramKey]
_inner_keys = weakref.WeakKeyDictionary()


def as_jaxpr(inner: Traced) -> Jaxpr:
    """Returns the `Jaxpr` of a traced program, without the values of its constants."""
    return inner if isinstance(inner, Jaxpr) else inner.jaxpr


def is_traced_program(value: object) -> bool:
    return hasattr(value, "eqns")


def _inner_key(inner: Traced) -> ProgramKey:
    if inner not in _inner_keys:
        _inner_keys[inner] = key_with_constants(inner)
    return _inner_keys[inner]


def _param_key(value: object, rules: list[Hashable]) -> Hashable:
    """Returns the key of an equation's parameter, and appends any nested rules to `rules`."""
    if is_traced_program(value):
        key = _inner_key(value)
        rules.extend(key.rules)
        return key.values
    if isinstance(value, tuple | list):
        return tuple(_param_key(item, rules) for item in value)
    try:
        hash(value)
    except TypeError:
        return _ByIdentity(value)
    return value


def _array_key(array: jax.typing.ArrayLike) -> Hashable:
    """Returns the key of a constant: a JAX array's identity, or else its bytes or their hash."""
    if isinstance(array, jax.Array):
        return _ByIdentity(array)
    raw = np.asarray(array).tobytes()
    return raw if len(raw) <= 32 else hashlib.sha256(raw).digest()
