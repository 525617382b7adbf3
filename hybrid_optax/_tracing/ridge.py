"""Recognizes a ridge regularizer from the traced program of its gradient.

Evaluating the gradient at some points could not prove that it is c·x everywhere. Instead, each
variable of the program is classified by how it depends on the input x.
"""

import enum
from collections.abc import Sequence

from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var

from hybrid_optax._tracing.capture import Program
from hybrid_optax._tracing.program_key import as_jaxpr


class _Kind(enum.Enum):
    """What is known about a variable of the program, as a function of the input x."""

    UNIFORM = "the same number in every entry, whatever x is"
    LINEAR = "one such number times x"
    OTHER = "not known to be either"


_UNIFORM, _LINEAR, _OTHER = _Kind
_ADDITIVE_PRIMITIVES = {"add", "add_any", "sub", "neg", "copy"}


def gives_ridge_gradient(program: Program) -> bool:
    """Returns whether the last output is provably a scalar multiple of the last input."""
    jaxpr = program.jaxpr
    constants = [_OTHER if _shape(variable) else _UNIFORM for variable in jaxpr.invars[:-1]]
    return not jaxpr.effects and _output_kinds(jaxpr, [*constants, _LINEAR])[-1] is _LINEAR


def _output_kinds(program: Jaxpr, inputs: Sequence[_Kind]) -> list[_Kind]:
    """Returns the kinds of a program's outputs, given the kinds of its inputs."""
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
            results = _output_kinds(as_jaxpr(equation.params["jaxpr"]), kinds)
        else:
            results = [_result_kind(equation, kinds)] * len(equation.outvars)
        known.update(zip(equation.outvars, results, strict=True))
    return read(program.outvars)


def _result_kind(equation: JaxprEqn, kinds: list[_Kind]) -> _Kind:
    """Returns the kind of an equation's outputs, given the kinds of its inputs."""
    name, shapes = equation.primitive.name, [_shape(atom) for atom in equation.invars]
    if _OTHER in kinds:
        return _OTHER
    is_product = name == "mul" or (name == "dot_general" and () in shapes)
    if _LINEAR not in kinds:
        stays_uniform = is_product or name in _ADDITIVE_PRIMITIVES | {
            "div",
            "broadcast_in_dim",
            "convert_element_type",
        }
        return _UNIFORM if stays_uniform or not any(map(_shape, equation.outvars)) else _OTHER
    stays_linear = (
        (is_product and _UNIFORM in kinds)
        or (name in _ADDITIVE_PRIMITIVES and _UNIFORM not in kinds)
        or (name == "div" and kinds[1] is _UNIFORM)
        or (name == "integer_pow" and equation.params["y"] == 1)
        or (name == "convert_element_type" and equation.params["new_dtype"] in ("f4", "f8"))
    )
    return _LINEAR if stays_linear else _OTHER


def _shape(atom: Var | Literal) -> tuple[int, ...]:
    return getattr(atom.aval, "shape", ())
