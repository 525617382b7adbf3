"""Tells a ridge from other regularizers by the program of its gradient, never by trying points."""

import enum
from collections.abc import Sequence

from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var

from hybrid_optax._tracing.capture import Program
from hybrid_optax._tracing.program_key import opened


class _Kind(enum.Enum):
    UNIFORM = "the same number in every entry, whatever x is"
    LINEAR = "one such number times x"
    OTHER = "not known to be either"


_UNIFORM, _LINEAR, _OTHER = _Kind
_SUMS = {"add", "add_any", "sub", "neg", "copy"}


def gives_ridge_gradient(program: Program) -> bool:
    """Whether the last output is one number times the last input. In doubt, it is not."""
    jaxpr = program.jaxpr
    constants = [_OTHER if _shape(variable) else _UNIFORM for variable in jaxpr.invars[:-1]]
    return not jaxpr.effects and _outputs(jaxpr, [*constants, _LINEAR])[-1] is _LINEAR


def _outputs(program: Jaxpr, inputs: Sequence[_Kind]) -> list[_Kind]:
    known = dict(zip(program.invars, inputs, strict=True))

    def read(atoms: Sequence[Var | Literal]) -> list[_Kind]:
        return [
            (_OTHER if _shape(atom) else _UNIFORM)
            if isinstance(atom, Literal)
            else known.get(atom, _OTHER)
            for atom in atoms
        ]

    for equation in program.eqns:
        kinds = read(equation.invars)
        if equation.primitive.name == "jit":
            results = _outputs(opened(equation.params["jaxpr"]), kinds)
        else:
            results = [_result(equation, kinds)] * len(equation.outvars)
        known.update(zip(equation.outvars, results, strict=True))
    return read(program.outvars)


def _result(equation: JaxprEqn, kinds: list[_Kind]) -> _Kind:
    name, shapes = equation.primitive.name, [_shape(atom) for atom in equation.invars]
    if _OTHER in kinds:
        return _OTHER
    scales = name == "mul" or (name == "dot_general" and () in shapes)
    if _LINEAR not in kinds:
        spreads = scales or name in _SUMS | {"div", "broadcast_in_dim", "convert_element_type"}
        return _UNIFORM if spreads or not any(map(_shape, equation.outvars)) else _OTHER
    stays_linear = (
        (scales and _UNIFORM in kinds)
        or (name in _SUMS and _UNIFORM not in kinds)
        or (name == "div" and kinds[1] is _UNIFORM)
        or (name == "integer_pow" and equation.params["y"] == 1)
        or (name == "convert_element_type" and equation.params["new_dtype"] in ("f4", "f8"))
    )
    return _LINEAR if stays_linear else _OTHER


def _shape(atom: Var | Literal) -> tuple[int, ...]:
    return getattr(atom.aval, "shape", ())
