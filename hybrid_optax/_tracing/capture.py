"""Captures a user's function: traces it into programs and the values that it closes over.

A function can read variables that change, so its identity does not say what it computes, but its
trace does. The values become arguments of the compiled code, and the programs are the key under
which that code is cached.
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

from hybrid_optax._base.checks import private_copy
from hybrid_optax._base.differences import supports_forward_mode
from hybrid_optax._base.trees import Pure, pytree, static
from hybrid_optax._base.types import Arrays, T
from hybrid_optax._tracing.programs import (
    ProgramKey,
    Traced,
    as_jaxpr,
    key_with_constants,
    literals,
    program_key,
    with_copied_literals,
)

Derive: TypeAlias = Callable[[Callable[..., Arrays]], Callable[..., Arrays]]
"""A transformation that returns a function's derivative, such as `jax.value_and_grad`."""

_DERIVATIVE_CACHE_SIZE = 256


@dataclasses.dataclass(frozen=True, eq=False)
class Program:
    """A traced function whose constants have become inputs.

    Programs are interned: equal ones are the same object, so they are compared by identity.

    Attributes:
        jaxpr: The computation. It takes the closed-over values and then the arguments.
        outputs: The pytree structure of the result.
    """

    jaxpr: Jaxpr
    outputs: PyTreeDef

    @functools.cached_property
    def intermediate_size(self) -> int:
        """The total size of all its intermediate arrays."""
        results = (result.aval for each in _equations(self.jaxpr) for result in each.outvars)
        return sum(math.prod(getattr(aval, "shape", ())) for aval in results)

    @property
    def operations(self) -> list[str]:
        """The names of its primitives, in order."""
        return [equation.primitive.name for equation in _equations(self.jaxpr)]

    @property
    def literals(self) -> list[Arrays]:
        """The literals and constants that are embedded in it."""
        return list(literals(self.jaxpr))

    @functools.cached_property
    def supports_forward_mode(self) -> bool:
        """Whether forward-mode differentiation works in all its floating-point inputs."""
        return supports_forward_mode(*_as_function_of_floats(self.jaxpr))


def _equations(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    """Yields all equations of a program, including those in its loops, branches and calls."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from _equations(inner)


class _Trace(NamedTuple):
    """The program of a captured function for one signature of arguments.

    Attributes:
        signature: The structure and shapes of the arguments, from `_signature`.
        program: The program for those arguments.
        value_positions: The indices in `Captured.values` of the program's leading inputs.
    """

    signature: Hashable
    program: Program
    value_positions: tuple[int, ...]


@pytree
class Captured(Generic[T]):
    """A function as it was when captured, callable with arguments shaped like its examples.

    Attributes:
        values: The values that the function closed over or had bound to it.
        traces: One trace for each signature among the examples.
    """

    values: tuple[jax.Array, ...]
    traces: tuple[_Trace, ...] = static()

    def __call__(self, *args: Arrays) -> T:
        program, inputs = self.select(*args)
        return _evaluate(program, inputs)

    def select(self, *args: Arrays) -> tuple[Program, list[jax.Array]]:
        """Returns the program for these arguments, and its inputs cast to the traced dtypes."""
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
        function: A callable pytree, as from `as_pytree`. Its leaves are traced too, so that a new
            value needs no new program. If that fails, it is traced as a closure over them.
        examples: Tuples of arguments, as `jax.ShapeDtypeStruct`s. A Python integer is static.
        derive: If given, `derive(function)` is captured instead.

    Returns:
        A pytree that can be called with arguments shaped like any of the examples.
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
        key, constants = program_key(as_jaxpr(closed)), list(closed.consts)
        if derive is None:
            program = _interned(key, closed, outputs)
        else:
            program, rule_constants = _derivative(derive, key, closed, outputs, len(bound), args)
            constants = rule_constants + constants
        positions = [
            values.setdefault(id(value), (len(values), value))[0] for value in constants + bound
        ]
        traces.append(_Trace(signature, program, tuple(positions)))
    kept = (
        private_copy(value) if isinstance(value, np.ndarray) else value
        for _, value in values.values()
    )
    return Captured(tuple(kept), tuple(traces))


def capture_unless_pure(
    function: Callable[..., T], examples: Iterable[Sequence[Arrays]], derive: Derive | None = None
) -> Callable[..., T]:
    """Captures a function, but returns a `Pure` one as it is, without applying `derive`."""
    return function if isinstance(function, Pure) else capture(function, examples, derive)


def derived(function: Callable[..., Arrays], derive: Derive) -> Callable[..., Arrays]:
    """Returns `derive(function)`. A `Captured` function must have had `derive` applied already."""
    return function if isinstance(function, Captured) else derive(function)


def _arrays(args: Sequence[Arrays]) -> list[jax.Array]:
    """Returns the leaves of the arguments, leaving out the static integers."""
    return jax.tree.leaves([arg for arg in args if not isinstance(arg, int)])


def _signature(args: Sequence[Arrays]) -> Hashable:
    """Returns a key of the arguments' structure, shapes and static integers.

    Numeric dtypes are left out, since arguments can be cast. The dtypes of random keys are kept.
    """

    def of_leaf(leaf: ArrayLike) -> Hashable:
        aval = jax.typeof(leaf)
        return aval.shape, jnp.issubdtype(aval.dtype, jax.dtypes.prng_key) and str(aval.dtype)

    integers = tuple(arg for arg in args if isinstance(arg, int))
    return jax.tree.structure(tuple(args)), integers, tuple(map(of_leaf, _arrays(args)))


def _shape(aval: jax.core.AbstractValue) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(aval.shape, aval.dtype, weak_type=aval.weak_type)  # type: ignore[attr-defined]


def _cast(value: jax.Array, dtype: np.dtype) -> jax.Array:
    return value if jax.typeof(value).dtype == dtype else jnp.asarray(value, dtype)


def _evaluate(program: Program, inputs: Sequence[jax.Array]) -> Arrays:
    return jax.tree.unflatten(program.outputs, jax.core.eval_jaxpr(program.jaxpr, [], *inputs))


def _with_arrays(args: Sequence[Arrays], arrays: Sequence[jax.Array]) -> list[Arrays]:
    """Returns `args` with its leaves replaced by `arrays`. This is the inverse of `_arrays`."""
    structure = jax.tree.structure([arg for arg in args if not isinstance(arg, int)])
    trees = iter(jax.tree.unflatten(structure, arrays))
    return [arg if isinstance(arg, int) else next(trees) for arg in args]


def _make_jaxpr(function: Callable[..., Arrays], *args: Arrays) -> tuple[Traced, PyTreeDef]:
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
    return closed, jax.tree.structure(shapes)


def _trace(function: Callable[..., T], args: Sequence[Arrays]) -> tuple[Traced, PyTreeDef]:
    """Traces a callable pytree, with its own leaves and those of `args` as the inputs."""
    bound, structure = jax.tree.flatten(function)

    # JAX's caches see only this new wrapper, so they neither return a stale trace of the user's
    # function nor keep that function alive.
    def call(bound: list[jax.Array], arrays: list[jax.Array]) -> T:
        return jax.tree.unflatten(structure, bound)(*_with_arrays(args, arrays))

    return _make_jaxpr(call, [_shape(jax.typeof(leaf)) for leaf in bound], _arrays(args))


def _example_inputs(closed: Traced) -> list[jax.ShapeDtypeStruct | jax.Ref]:
    """Returns abstract examples of a program's constants and inputs, to trace it again with.

    A mutable array gets a real reference, because a `ShapeDtypeStruct` cannot stand for one.
    """
    avals = [variable.aval for variable in [*as_jaxpr(closed).constvars, *as_jaxpr(closed).invars]]
    return [
        jax.new_ref(jnp.zeros_like(_shape(aval)))
        if isinstance(aval, jax.ref.AbstractRef)
        else _shape(aval)
        for aval in avals
    ]


def _run(closed: Traced, inputs: Sequence[jax.Array]) -> list[jax.Array]:
    """Evaluates a program on its constants followed by its inputs."""
    count = len(as_jaxpr(closed).constvars)
    return jax.core.eval_jaxpr(as_jaxpr(closed), inputs[:count], *inputs[count:])


def _as_function_of_floats(closed: Traced) -> tuple[Callable[..., Arrays], Arrays, Arrays]:
    """Prepares a program for differentiation in its floating-point inputs.

    Returns:
        A function `run(floats, inputs)`, and examples of its two arguments. It evaluates the
        program on `inputs`, with the floating-point ones taken from the dict `floats`, and returns
        the floating-point outputs.
    """
    inputs = _example_inputs(closed)
    floats = {
        index: array
        for index, array in enumerate(inputs)
        if isinstance(array, jax.ShapeDtypeStruct) and jnp.issubdtype(array.dtype, jnp.inexact)
    }

    def run(floats: dict[int, jax.Array], inputs: list[jax.Array]) -> list[jax.Array]:
        outputs = _run(closed, [floats.get(index, array) for index, array in enumerate(inputs)])
        return [array for array in outputs if jnp.issubdtype(jax.typeof(array).dtype, jnp.inexact)]

    return run, floats, inputs


_programs: weakref.WeakValueDictionary[Hashable, Program] = weakref.WeakValueDictionary()
_derivatives: collections.OrderedDict[Hashable, Program] = collections.OrderedDict()


def _interned(key: ProgramKey, closed: Traced, outputs: PyTreeDef) -> Program:
    """Returns the one `Program` that is equal to this trace, creating it if there is none."""
    if (program := _programs.get((key, outputs))) is not None:
        return program
    cache_key = key.values, key.rules and (_derivative_key(closed) or key.rules), outputs
    program = _programs.get(cache_key)
    if program is None:
        # Tracing again makes the constants inputs, so that no cache keeps a user's arrays alive.
        retraced = jax.make_jaxpr(lambda inputs: _run(closed, inputs))(_example_inputs(closed))
        program = Program(with_copied_literals(as_jaxpr(retraced)), outputs)
        _programs[cache_key] = _programs[key, outputs] = program
    return program


def _derivative_key(closed: Traced) -> Hashable:
    """Returns a key of the program's derivative, or None if it cannot be differentiated.

    Custom derivative rules are new objects at each trace, so two of them can be shown equal only by
    comparing the derivatives that they give.
    """
    run, floats, inputs = _as_function_of_floats(closed)

    def reverse(floats: Arrays, inputs: Arrays) -> Arrays:
        outputs, vjp_fn = jax.vjp(lambda varied: run(varied, inputs), floats)
        return vjp_fn(outputs)

    def forward(floats: Arrays, inputs: Arrays) -> Arrays:
        return jax.jvp(lambda varied: run(varied, inputs), (floats,), (floats,))

    for derivative in (reverse, forward):
        with contextlib.suppress(Exception):  # A rule is user code, and can raise anything.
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
    """Returns the derivative's program, and any constants that custom rules prepend to its inputs.

    Differentiating takes ten times as long as tracing, so the program is cached unless it has such
    constants.
    """
    cache_key = (derive, key, outputs, _signature(args))
    if (program := _derivatives.get(cache_key)) is not None:
        return program, []
    count = len(closed.consts) + num_bound

    def derivative(inputs: list[jax.Array]) -> Arrays:
        def function(*args: Arrays) -> Arrays:
            return jax.tree.unflatten(outputs, _run(closed, inputs[:count] + _arrays(args)))

        return derive(function)(*_with_arrays(args, inputs[count:]))

    traced, results = _make_jaxpr(derivative, _example_inputs(closed))
    program = _interned(program_key(as_jaxpr(traced)), traced, results)
    if not traced.consts:
        _derivatives[cache_key] = program
        if len(_derivatives) > _DERIVATIVE_CACHE_SIZE:
            _derivatives.popitem(last=False)
    return program, list(traced.consts)
