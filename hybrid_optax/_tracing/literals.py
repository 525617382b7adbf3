"""Lists and copies the literals and constants that are embedded in a traced program."""

import weakref
from collections.abc import Iterator

import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var

from hybrid_optax._base.types import Arrays
from hybrid_optax._tracing.program_key import Traced, as_jaxpr, is_traced_program

_copies: weakref.WeakKeyDictionary[Traced, Traced]
_copies = weakref.WeakKeyDictionary()


def literals(program: Traced) -> Iterator[Arrays]:
    """Yields a program's constants and literals in order, including those of nested programs."""
    jaxpr = as_jaxpr(program)
    yield from getattr(program, "consts", ())
    for equation in jaxpr.eqns:
        yield from (atom.val for atom in equation.invars if isinstance(atom, Literal))
        for param in equation.params.values():
            for inner in filter(is_traced_program, param if isinstance(param, tuple) else [param]):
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
    if is_traced_program(value):
        # Reuse the copy: JAX compiles a nested program only once if every use is the same object.
        if value not in _copies:
            _copies[value] = with_copied_literals(value)
        return _copies[value]
    if isinstance(value, tuple) and any(map(is_traced_program, value)):
        return getattr(value, "_make", tuple)(map(_copied_param, value))
    return value


def _copied_atom(atom: Var | Literal) -> Var | Literal:
    return Literal(_copied_array(atom.val), atom.aval) if isinstance(atom, Literal) else atom


def _copied_array(value: Arrays) -> Arrays:
    """Copies a NumPy array, unless it is weakly typed and so came from an immutable scalar."""
    is_shared = isinstance(value, np.ndarray) and not getattr(value, "weak_type", False)
    return np.array(value) if is_shared else value
