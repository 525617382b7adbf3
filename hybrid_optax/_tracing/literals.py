"""The numbers that are written into a traced program."""

import weakref
from collections.abc import Iterator

import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var

from hybrid_optax._base.types import Arrays
from hybrid_optax._tracing.program_key import Traced, is_traced_program, opened

_copies: weakref.WeakKeyDictionary[Traced, Traced]
_copies = weakref.WeakKeyDictionary()


def literals(program: Traced) -> Iterator[Arrays]:
    """Its scalars and constants in order, with those of its loops, branches and calls."""
    jaxpr = opened(program)
    yield from getattr(program, "consts", ())
    for equation in jaxpr.eqns:
        yield from (atom.val for atom in equation.invars if isinstance(atom, Literal))
        for setting in equation.params.values():
            for inner in filter(
                is_traced_program, setting if isinstance(setting, tuple) else [setting]
            ):
                yield from literals(inner)
    yield from (atom.val for atom in jaxpr.outvars if isinstance(atom, Literal))


def with_own_literals(program: Traced) -> Traced:
    """A copy that shares no memory with NumPy arrays, which their owner could still change."""
    jaxpr = opened(program)
    copy = jaxpr.replace(
        eqns=list(map(_copied_equation, jaxpr.eqns)), outvars=list(map(_copied_atom, jaxpr.outvars))
    )
    constants = list(map(_copied_array, getattr(program, "consts", ())))
    if not isinstance(program, Jaxpr):
        return program.replace(jaxpr=copy, consts=constants)
    return copy.replace(consts=constants) if constants else copy


def _copied_equation(equation: JaxprEqn) -> JaxprEqn:
    settings = {name: _copied_setting(value) for name, value in equation.params.items()}
    return equation.replace(invars=list(map(_copied_atom, equation.invars)), params=settings)


def _copied_setting(value: Arrays) -> object:
    if is_traced_program(value):
        # JAX compiles an inner program once if each use is the same object.
        if value not in _copies:
            _copies[value] = with_own_literals(value)
        return _copies[value]
    if isinstance(value, tuple) and any(map(is_traced_program, value)):
        return getattr(value, "_make", tuple)(map(_copied_setting, value))
    return value


def _copied_atom(atom: Var | Literal) -> Var | Literal:
    return Literal(_copied_array(atom.val), atom.aval) if isinstance(atom, Literal) else atom


def _copied_array(value: Arrays) -> Arrays:
    """A weakly typed array was made from a Python number, which cannot change."""
    is_shared = isinstance(value, np.ndarray) and not getattr(value, "weak_type", False)
    return np.array(value) if is_shared else value
