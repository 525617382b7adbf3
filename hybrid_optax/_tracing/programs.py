"""Keys that tell traced programs apart, and the constants that are embedded in them.

The printed program would not do as a key: printing is slow, and it leaves out arrays and callbacks.
"""

import hashlib
import weakref
from collections.abc import Hashable, Iterator
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var

from hybrid_optax._base.types import Arrays

Traced: TypeAlias = Any
"""A `Jaxpr`, or in JAX 0.10 also the class that pairs one with the values of its constants."""

# The parameters that hold custom derivative rules. They are keyed separately, because each trace
# makes new objects of them and evaluating a program calls none.
_RULE_PARAMS = {
    "custom_jvp_call": {"jvp_jaxpr_fun"},
    "custom_vjp_call": {"fwd_jaxpr_thunk", "bwd", "out_trees"},
}

_copies: weakref.WeakKeyDictionary[Traced, Traced] = weakref.WeakKeyDictionary()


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
_inner_keys: weakref.WeakKeyDictionary[Traced, ProgramKey] = weakref.WeakKeyDictionary()


def as_jaxpr(inner: Traced) -> Jaxpr:
    """Returns the `Jaxpr` of a traced program, without the values of its constants."""
    return inner if isinstance(inner, Jaxpr) else inner.jaxpr


def _is_traced_program(value: object) -> bool:
    return hasattr(value, "eqns")


def _inner_key(inner: Traced) -> ProgramKey:
    if inner not in _inner_keys:
        _inner_keys[inner] = key_with_constants(inner)
    return _inner_keys[inner]


def _param_key(value: object, rules: list[Hashable]) -> Hashable:
    """Returns the key of an equation's parameter, and appends any nested rules to `rules`."""
    if _is_traced_program(value):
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


def literals(program: Traced) -> Iterator[Arrays]:
    """Yields a program's constants and literals in order, including those of nested programs."""
    jaxpr = as_jaxpr(program)
    yield from getattr(program, "consts", ())
    for equation in jaxpr.eqns:
        yield from (atom.val for atom in equation.invars if isinstance(atom, Literal))
        for param in equation.params.values():
            for inner in filter(_is_traced_program, param if isinstance(param, tuple) else [param]):
                yield from literals(inner)
    yield from (atom.val for atom in jaxpr.outvars if isinstance(atom, Literal))


def with_copied_literals(program: Traced) -> Traced:
    """Returns a copy that shares no memory with NumPy arrays, which the user could still change."""
    jaxpr = as_jaxpr(program)
    copy = jaxpr.replace(
        eqns=list(map(_copied_equation, jaxpr.eqns)), outvars=list(map(_copied_atom, jaxpr.outvars))
    )
    constants = list(map(_copied_array, getattr(program, "consts", ())))
    if not isinstance(program, Jaxpr):
        return program.replace(jaxpr=copy, consts=constants)
    return copy.replace(consts=constants) if constants else copy


def _copied_equation(equation: JaxprEqn) -> JaxprEqn:
    params = {name: _copied_param(value) for name, value in equation.params.items()}
    return equation.replace(invars=list(map(_copied_atom, equation.invars)), params=params)


def _copied_param(value: Arrays) -> object:
    if _is_traced_program(value):
        # Reuse the copy: JAX compiles a nested program only once if every use is the same object.
        if value not in _copies:
            _copies[value] = with_copied_literals(value)
        return _copies[value]
    if isinstance(value, tuple) and any(map(_is_traced_program, value)):
        return getattr(value, "_make", tuple)(map(_copied_param, value))
    return value


def _copied_atom(atom: Var | Literal) -> Var | Literal:
    return Literal(_copied_array(atom.val), atom.aval) if isinstance(atom, Literal) else atom


def _copied_array(value: Arrays) -> Arrays:
    """Copies a NumPy array, unless it is weakly typed and so came from an immutable scalar."""
    is_shared = isinstance(value, np.ndarray) and not getattr(value, "weak_type", False)
    return np.array(value) if is_shared else value
