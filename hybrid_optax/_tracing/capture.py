"""Turns a user's function into programs and the values that it closed over.

A function can read variables that change, so its identity does not say what it computes. Its
trace does. The values become arguments of compiled code, and the programs identify that code.
"""

import collections
import contextlib
import dataclasses
import functools
import math
import weakref
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import Generic, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, jaxprs_in_params
from jax.tree_util import PyTreeDef
from jax.typing import ArrayLike

from hybrid_optax._base.arrays import owned
from hybrid_optax._base.differences import is_differentiable
from hybrid_optax._base.functions import Pure
from hybrid_optax._base.trees import pytree, static
from hybrid_optax._base.types import Arrays, T
from hybrid_optax._tracing.literals import literals, with_own_literals
from hybrid_optax._tracing.program_key import (
    ProgramKey,
    Traced,
    key_with_constants,
    opened,
    program_key,
)

Derive: TypeAlias = Callable[[Callable[..., Arrays]], Callable[..., Arrays]]
"""Makes a function's derivative, as `jax.value_and_grad` does."""

_DERIVATIVES_KEPT = 256


@dataclasses.dataclass(frozen=True, eq=False)
class Program:
    """A traced function that holds no constants. Equal programs are one object."""

    jaxpr: Jaxpr
    outputs: PyTreeDef

    @functools.cached_property
    def numbers_computed(self) -> int:
        """The sizes of all its intermediate arrays, added up."""
        results = (result.aval for each in _equations(self.jaxpr) for result in each.outvars)
        return sum(math.prod(getattr(kind, "shape", ())) for kind in results)

    @property
    def operations(self) -> list[str]:
        """The names of its primitives, in order."""
        return [equation.primitive.name for equation in _equations(self.jaxpr)]

    @property
    def literals(self) -> list[Arrays]:
        """The numbers that are written into it."""
        return list(literals(self.jaxpr))

    @functools.cached_property
    def is_differentiable(self) -> bool:
        """Whether forward mode works in all its floating-point inputs."""
        return is_differentiable(*_of_floats(self.jaxpr))


def _equations(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    """Those inside its loops, branches and calls too."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from _equations(inner)


class _Trace(NamedTuple):
    signature: Hashable
    program: Program
    value_positions: tuple[int, ...]


@pytree
class Captured(Generic[T]):
    """A function as it was when captured, callable with arguments shaped like its examples."""

    values: tuple[jax.Array, ...]
    traces: tuple[_Trace, ...] = static()

    def __call__(self, *args: Arrays) -> T:
        program, inputs = self.select(*args)
        return _evaluate(program, inputs)

    def select(self, *args: Arrays) -> tuple[Program, list[jax.Array]]:
        """The program for these arguments, and its inputs in the dtypes it was traced with."""
        trace = self._trace_for(args)
        inputs = [self.values[i] for i in trace.value_positions] + _arrays(args)
        wanted = (_shape(variable.aval).dtype for variable in trace.program.jaxpr.invars)
        return trace.program, list(map(_cast, inputs, wanted))

    @property
    def programs(self) -> tuple[Program, ...]:
        return tuple(trace.program for trace in self.traces)

    def program_for(self, *args: Arrays) -> Program:
        return self._trace_for(args).program

    def output_shapes(self, *args: Arrays) -> T:
        program = self.program_for(*args)
        return jax.tree.unflatten(program.outputs, [_shape(x.aval) for x in program.jaxpr.outvars])

    def _trace_for(self, args: Sequence[Arrays]) -> _Trace:
        return {trace.signature: trace for trace in self.traces}[_signature(args)]


def capture(
    function: Callable[..., T], examples: Iterable[Sequence[Arrays]], derive: Derive | None = None
) -> Captured[T]:
    """Traces a function once for each example of its arguments.

    Args:
        function: A pytree, as from `as_pytree`. Its leaves are traced too, so that a new value
            needs no new program. If that fails, it is traced as a closure over them.
        examples: Arguments as `jax.ShapeDtypeStruct`s. A Python integer is passed as it is.
        derive: Capture `derive(function)`.
    """
    examples = list(examples)
    try:
        return _capture(function, examples, derive)
    except Exception:  # A user's function can need a concrete value in many ways.
        if all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(function)):
            raise
    return _capture(jax.tree_util.Partial(lambda *args: function(*args)), examples, derive)


def _capture(
    function: Callable[..., T], examples: Iterable[Sequence[Arrays]], derive: Derive | None
) -> Captured[T]:
    bound = jax.tree.leaves(function)
    values: dict[int, tuple[int, Arrays]] = {}
    traces = []
    for signature, args in {_signature(args): args for args in examples}.items():
        closed, outputs = _trace(function, args)
        key, constants = program_key(opened(closed)), list(closed.consts)
        if derive is None:
            program = _interned(key, closed, outputs)
        else:
            program, more = _derivative(derive, key, closed, outputs, len(bound), args)
            constants = more + constants
        own = [values.setdefault(id(value), (len(values), value))[0] for value in constants + bound]
        traces.append(_Trace(signature, program, tuple(own)))
    kept = (
        owned(value) if isinstance(value, np.ndarray) else value for _, value in values.values()
    )
    return Captured(tuple(kept), tuple(traces))


def capture_unless_pure(
    function: Callable[..., T], examples: Iterable[Sequence[Arrays]], derive: Derive | None = None
) -> Callable[..., T]:
    return function if isinstance(function, Pure) else capture(function, examples, derive)


def derived(function: Callable[..., Arrays], derive: Derive) -> Callable[..., Arrays]:
    """`derive(function)`, for a function that may have been captured with that `derive`."""
    return function if isinstance(function, Captured) else derive(function)


def _arrays(args: Sequence[Arrays]) -> list[jax.Array]:
    return jax.tree.leaves([arg for arg in args if not isinstance(arg, int)])


def _signature(args: Sequence[Arrays]) -> Hashable:
    """Numeric dtypes are left out, since arguments can be cast. Keys cannot."""

    def of_leaf(leaf: ArrayLike) -> Hashable:
        kind = jax.typeof(leaf)
        return kind.shape, jnp.issubdtype(kind.dtype, jax.dtypes.prng_key) and str(kind.dtype)

    integers = tuple(arg for arg in args if isinstance(arg, int))
    return jax.tree.structure(tuple(args)), integers, tuple(map(of_leaf, _arrays(args)))


def _shape(kind: jax.core.AbstractValue) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=kind.weak_type)  # type: ignore[attr-defined]


def _cast(value: jax.Array, dtype: np.dtype) -> jax.Array:
    return value if jax.typeof(value).dtype == dtype else jnp.asarray(value, dtype)


def _evaluate(program: Program, inputs: Sequence[jax.Array]) -> Arrays:
    return jax.tree.unflatten(program.outputs, jax.core.eval_jaxpr(program.jaxpr, [], *inputs))


def _with_arrays(args: Sequence[Arrays], arrays: Sequence[jax.Array]) -> list[Arrays]:
    structure = jax.tree.structure([arg for arg in args if not isinstance(arg, int)])
    trees = iter(jax.tree.unflatten(structure, arrays))
    return [arg if isinstance(arg, int) else next(trees) for arg in args]


def _make_jaxpr(function: Callable[..., Arrays], *args: Arrays) -> tuple[Traced, PyTreeDef]:
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
    return closed, jax.tree.structure(shapes)


def _trace(function: Callable[..., T], args: Sequence[Arrays]) -> tuple[Traced, PyTreeDef]:
    bound, structure = jax.tree.flatten(function)

    # JAX's caches see only this new function, so they neither answer for the user's nor keep it.
    def call(bound: list[jax.Array], arrays: list[jax.Array]) -> T:
        return jax.tree.unflatten(structure, bound)(*_with_arrays(args, arrays))

    return _make_jaxpr(call, [_shape(jax.typeof(leaf)) for leaf in bound], _arrays(args))


def _inputs(closed: Traced) -> list[jax.ShapeDtypeStruct | jax.Ref]:
    """Examples to trace with. A shape cannot stand for a mutable array."""
    kinds = [variable.aval for variable in [*opened(closed).constvars, *opened(closed).invars]]
    return [
        jax.new_ref(jnp.zeros_like(_shape(kind)))
        if isinstance(kind, jax.ref.AbstractRef)
        else _shape(kind)
        for kind in kinds
    ]


def _run(closed: Traced, inputs: Sequence[jax.Array]) -> list[jax.Array]:
    count = len(opened(closed).constvars)
    return jax.core.eval_jaxpr(opened(closed), inputs[:count], *inputs[count:])


def _of_floats(closed: Traced) -> tuple[Callable[..., Arrays], Arrays, Arrays]:
    """The program as a function of its floating-point inputs and of all, with examples of both."""
    inputs = _inputs(closed)
    floats = {
        place: own
        for place, own in enumerate(inputs)
        if isinstance(own, jax.ShapeDtypeStruct) and jnp.issubdtype(own.dtype, jnp.inexact)
    }

    def run(floats: dict[int, jax.Array], inputs: list[jax.Array]) -> list[jax.Array]:
        outputs = _run(closed, [floats.get(place, own) for place, own in enumerate(inputs)])
        return [own for own in outputs if jnp.issubdtype(jax.typeof(own).dtype, jnp.inexact)]

    return run, floats, inputs


_programs: weakref.WeakValueDictionary[Hashable, Program] = weakref.WeakValueDictionary()
_derivatives: collections.OrderedDict[Hashable, Program] = collections.OrderedDict()


def _interned(key: ProgramKey, closed: Traced, outputs: PyTreeDef) -> Program:
    if (program := _programs.get((key, outputs))) is not None:
        return program
    label = key.values, key.rules and (_effect_of_rules(closed) or key.rules), outputs
    program = _programs.get(label)
    if program is None:
        # Tracing again makes the constants inputs, so that no cache keeps a user's arrays alive.
        retraced = jax.make_jaxpr(lambda inputs: _run(closed, inputs))(_inputs(closed))
        program = Program(with_own_literals(opened(retraced)), outputs)
        _programs[label] = _programs[key, outputs] = program
    return program


def _effect_of_rules(closed: Traced) -> Hashable:
    """A key of the program's derivative, or None if it has none.

    Custom derivative rules are new objects at each trace, so only this can show two to be equal.
    """
    run, floats, inputs = _of_floats(closed)

    def reverse(floats: Arrays, inputs: Arrays) -> Arrays:
        outputs, pull_back = jax.vjp(lambda own: run(own, inputs), floats)
        return pull_back(outputs)

    def forward(floats: Arrays, inputs: Arrays) -> Arrays:
        return jax.jvp(lambda own: run(own, inputs), (floats,), (floats,))

    for derivative in (reverse, forward):
        with contextlib.suppress(Exception):  # A rule is a user's code, and may refuse to run.
            return key_with_constants(jax.make_jaxpr(derivative)(floats, inputs)).values
    return None


def _derivative(
    derive: Derive,
    key: ProgramKey,
    closed: Traced,
    outputs: PyTreeDef,
    num_bound: int,
    args: Sequence[Arrays],
) -> tuple[Program, list[ArrayLike]]:
    """The derivative's program, and the constants that custom rules add in front.

    Differentiating takes ten times as long as tracing, so the result is remembered.
    """
    label = (derive, key, outputs, _signature(args))
    if (program := _derivatives.get(label)) is not None:
        return program, []
    count = len(closed.consts) + num_bound

    def derivative(inputs: list[jax.Array]) -> Arrays:
        def function(*args: Arrays) -> Arrays:
            return jax.tree.unflatten(outputs, _run(closed, inputs[:count] + _arrays(args)))

        return derive(function)(*_with_arrays(args, inputs[count:]))

    traced, results = _make_jaxpr(derivative, _inputs(closed))
    program = _interned(program_key(opened(traced)), traced, results)
    if not traced.consts:
        _derivatives[label] = program
        if len(_derivatives) > _DERIVATIVES_KEPT:
            _derivatives.popitem(last=False)
    return program, list(traced.consts)
