"""Holes: placeholders in a traced program for calls of functions that are supplied later.

An optimizer takes closures, which do not exist until a step has its batches. With a hole at each
call of a closure, the optimizer can be captured in advance, and `replay` fills the holes when it
runs the program. A hole can be batched and differentiated like the call that it stands for.

`replay` also adds up the cost of the calls. It rebuilds the control flow around a hole to carry a
running total, so a loop is charged for the iterations that it makes, and a branch only if taken.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import ShapedArray
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Primitive, Var, jaxprs_in_params
from jax.interpreters import ad, batching

from hybrid_optax._base.differences import value_and_slope
from hybrid_optax._base.trees import copy_like
from hybrid_optax._base.types import Arrays, T
from hybrid_optax._tracing.capture import Program
from hybrid_optax._tracing.programs import Traced, as_jaxpr

Functions: TypeAlias = Mapping[str, Callable[..., Arrays]]
_FlatFunction: TypeAlias = Callable[..., Sequence[jax.Array]]

hole = Primitive("hybrid_optax_hole")

Costs: TypeAlias = Mapping[str, np.ndarray]
"""The cost of one call of each function that a hole can name, as int32 arrays of one shape."""

_Values: TypeAlias = list[jax.Array]
_ValuesAndCost: TypeAlias = tuple[_Values, jax.Array]

# Primitives that just call a nested program when evaluated, and the parameter that holds it.
_CALL_PRIMITIVES = {
    "jit": "jaxpr",
    "remat2": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "custom_vmap_call": "call",
}


@dataclasses.dataclass(frozen=True)
class HoleCall:
    """The call that one hole stands for.

    Attributes:
        name: The name of the function to call.
        arguments: The pytree structure of its arguments.
        results: The shapes and dtypes of the hole's outputs.
        transforms: The batching, differentiation and transposition that have been applied to the
            call, innermost first.
        num_calls: The number of calls that the hole is charged as. Batching multiplies it.
    """

    name: str
    arguments: jax.tree_util.PyTreeDef
    results: tuple[ShapedArray, ...]
    transforms: tuple[Callable[[_FlatFunction], _FlatFunction], ...] = ()
    num_calls: int = 1

    def evaluate(self, functions: Functions, inputs: Sequence[jax.Array]) -> list[jax.Array]:
        """Calls the named function on flat inputs, under the recorded transforms."""

        def function(*flat: jax.Array) -> Sequence[jax.Array]:
            return jax.tree.leaves(functions[self.name](*jax.tree.unflatten(self.arguments, flat)))

        transformed: _FlatFunction = function
        for transform in self.transforms:
            transformed = transform(transformed)
        outputs = zip(transformed(*inputs), self.results, strict=True)
        return [jnp.asarray(output, result.dtype) for output, result in outputs]

    def with_transform(
        self,
        transform: Callable[[_FlatFunction], _FlatFunction],
        results: Sequence[ShapedArray],
        times: int = 1,
    ) -> "HoleCall":
        """Returns this call under one more transform, which multiplies its cost by `times`."""
        transforms = (*self.transforms, transform)
        return HoleCall(
            self.name, self.arguments, tuple(results), transforms, self.num_calls * times
        )


hole.multiple_results = True
hole.def_abstract_eval(lambda *_, call: call.results)


def call_hole(name: str, args: tuple[Arrays, ...], like: T) -> T:
    """Leaves a hole in the current trace, for a later call of `functions[name](*args)`.

    Returns a placeholder for the call's result, with the structure, shapes and dtypes of `like`.
    """
    inputs, arguments = jax.tree.flatten(args)
    templates, structure = jax.tree.flatten(like)
    call = HoleCall(name, arguments, _avals(map(jax.typeof, templates)))
    return jax.tree.unflatten(structure, hole.bind(*inputs, call=call))


def _avals(arrays: Iterable[ShapedArray]) -> tuple[ShapedArray, ...]:
    return tuple(ShapedArray(array.shape, array.dtype) for array in arrays)


@dataclasses.dataclass(frozen=True)
class _Batched:
    """The transform that applies `jax.vmap` over `axes`. Equal axes make equal transforms."""

    axes: tuple[int | None, ...]

    def __call__(self, function: _FlatFunction) -> _FlatFunction:
        return jax.vmap(function, self.axes)


def _tangent(function: _FlatFunction) -> _FlatFunction:
    """Returns the Jacobian-vector product of `function`, taking primals and then tangents."""

    def of_pairs(*inputs: jax.Array) -> Sequence[jax.Array]:
        half = len(inputs) // 2
        return value_and_slope(lambda flat: function(*flat), inputs[:half], inputs[half:])[1]

    return of_pairs


@dataclasses.dataclass(frozen=True)
class _Transposed:
    """The transform that transposes a function in the inputs in which it is linear.

    The transposed function takes the other inputs and then the cotangents.

    Attributes:
        linear: For each input, its shape and dtype if the function is linear in it, else None.
    """

    linear: tuple[ShapedArray | None, ...]

    def __call__(self, function: _FlatFunction) -> _FlatFunction:
        num_fixed = self.linear.count(None)

        def transposed(*inputs: jax.Array) -> Sequence[jax.Array]:
            def of_linear(*free: jax.Array) -> Sequence[jax.Array]:
                fixed, varied = iter(inputs[:num_fixed]), iter(free)
                return function(*(next(fixed if aval is None else varied) for aval in self.linear))

            zeros = [jnp.zeros(aval.shape, aval.dtype) for aval in self.linear if aval is not None]
            outputs, vjp_fn = jax.vjp(of_linear, *zeros)
            return vjp_fn(copy_like(list(inputs[num_fixed:]), outputs))

        return transposed


def _batch(
    _: object, inputs: Sequence[jax.Array], axes: Sequence[int | None], *, call: HoleCall
) -> tuple[list[jax.Array], Sequence[int | None]]:
    """Applies the batching rule of a hole."""
    if all(axis is None for axis in axes):
        return hole.bind(*inputs, call=call), [None] * len(call.results)
    size = next(x.shape[axis] for x, axis in zip(inputs, axes, strict=True) if axis is not None)
    results = [ShapedArray((size, *aval.shape), aval.dtype) for aval in call.results]
    batched = call.with_transform(_Batched(tuple(axes)), results, size)
    return hole.bind(*inputs, call=batched), [0] * len(results)


def _differentiate(
    inputs: Sequence[jax.Array], tangents: Sequence[jax.Array], *, call: HoleCall
) -> tuple[list[jax.Array], list[jax.Array]]:
    """Applies the JVP rule of a hole, with one hole for the primals and one for the tangents."""
    dense = map(ad.instantiate_zeros, tangents)
    tangent = call.with_transform(_tangent, call.results)
    return hole.bind(*inputs, call=call), hole.bind(*inputs, *dense, call=tangent)


def _transpose(
    cotangents: Sequence[jax.Array], *inputs: jax.Array, call: HoleCall
) -> list[jax.Array | None]:
    """Applies the transposition rule of a hole."""
    linear = tuple(x.aval if ad.is_undefined_primal(x) else None for x in inputs)
    fixed = [x for x in inputs if not ad.is_undefined_primal(x)]
    transposed = call.with_transform(
        _Transposed(linear), _avals(k for k in linear if k is not None)
    )
    input_cotangents = iter(
        hole.bind(*fixed, *map(ad.instantiate_zeros, cotangents), call=transposed)
    )
    return [None if aval is None else next(input_cotangents) for aval in linear]


batching.fancy_primitive_batchers[hole] = _batch
ad.primitive_jvps[hole] = _differentiate
ad.primitive_transposes[hole] = _transpose


def _has_hole(equation: JaxprEqn) -> bool:
    inner = (nested for child in jaxprs_in_params(equation.params) for nested in child.eqns)
    return equation.primitive is hole or any(map(_has_hole, inner))


def replay(
    program: Program, inputs: Sequence[jax.Array], functions: Functions, costs: Costs
) -> tuple[Arrays, jax.Array]:
    """Runs the program, filling its holes from `functions`. Returns its outputs and the cost."""
    outputs, cost = _Replay(functions, costs).run(program.jaxpr, inputs)
    return jax.tree.unflatten(program.outputs, outputs), cost


def has_fixed_cost(program: Program) -> bool:
    """Returns whether no hole is inside a branch or a loop of unknown length."""
    return _has_fixed_cost(program.jaxpr)


def planned_cost(program: Program, costs: Costs) -> np.ndarray:
    """Returns the cost that is known before the program runs.

    A loop of unknown length counts as zero, and a conditional as its most expensive branch.
    """
    return _planned_cost(program.jaxpr, costs)


def _has_fixed_cost(jaxpr: Jaxpr) -> bool:
    return all(
        equation.primitive.name not in ("cond", "while", "custom_linear_solve")
        and all(map(_has_fixed_cost, jaxprs_in_params(equation.params)))
        for equation in filter(_has_hole, jaxpr.eqns)
    )


def _planned_cost(jaxpr: Jaxpr, costs: Costs) -> np.ndarray:
    total = 0 * next(iter(costs.values()))
    for equation in filter(_has_hole, jaxpr.eqns):
        params = equation.params
        if equation.primitive is hole:
            total = total + params["call"].num_calls * costs[params["call"].name]
        elif equation.primitive.name != "while":
            inner = [_planned_cost(child, costs) for child in jaxprs_in_params(params)]
            total = total + max(inner, key=np.sum) * params.get("length", 1)
    return total


class _Replay(NamedTuple):
    """An interpreter that fills holes and adds up their cost.

    Attributes:
        functions: The functions that the holes call, by name.
        costs: The cost of one call of each function.
    """

    functions: Functions
    costs: Costs

    def run(self, inner: Traced, inputs: Sequence[jax.Array]) -> _ValuesAndCost:
        """Returns the outputs of a program, and the cost of its calls."""
        jaxpr, total = as_jaxpr(inner), self._zero_cost()
        given = [*getattr(inner, "consts", ()), *inputs]
        known = dict(zip([*jaxpr.constvars, *jaxpr.invars], given, strict=True))

        def read(atom: Var | Literal) -> jax.Array:
            return atom.val if isinstance(atom, Literal) else known[atom]

        for equation in jaxpr.eqns:
            values, primitive = list(map(read, equation.invars)), equation.primitive
            if _has_hole(equation):
                outputs, cost = self._run_with_holes(equation, values)
                total = total + cost
            else:
                output = primitive.bind(*values, **primitive.get_bind_params(equation.params))
                outputs = output if primitive.multiple_results else [output]
            known.update(zip(equation.outvars, outputs, strict=True))
        return list(map(read, jaxpr.outvars)), total

    def _zero_cost(self) -> jax.Array:
        return 0 * next(iter(self.costs.values()))  # type: ignore[return-value]

    def _run_with_holes(self, equation: JaxprEqn, inputs: _Values) -> _ValuesAndCost:
        """Evaluates an equation that is a hole or contains one. Returns its outputs and cost."""
        name, params = equation.primitive.name, equation.params
        if equation.primitive is hole:
            call = params["call"]
            cost = call.num_calls * self.costs[call.name]
            return call.evaluate(self.functions, inputs), cost
        if name in _CALL_PRIMITIVES:
            return self.run(params[_CALL_PRIMITIVES[name]], inputs)
        if name == "cond":
            branches = [functools.partial(self.run, branch) for branch in params["branches"]]
            return jax.lax.switch(inputs[0], branches, inputs[1:])
        if name == "while":
            return self._while(equation, inputs)
        if name == "scan":
            return self._scan(equation, inputs)
        if name == "custom_linear_solve":
            counts = params["const_lengths"]
            solve_constants = inputs[counts.matvec + counts.vecmat :][: counts.solve]
            return self.run(params["jaxprs"].solve, solve_constants + inputs[sum(counts) :])
        raise ValueError(
            f"The optimizer calls a closure inside `{name}`, where its cost cannot be counted. "
            "Call the closure outside it, or use the optimizer in a loop of your own."
        )

    def _while(self, equation: JaxprEqn, inputs: _Values) -> _ValuesAndCost:
        params = equation.params
        cond_end = params["cond_nconsts"]
        body_end = params["cond_nconsts"] + params["body_nconsts"]

        def with_condition(
            values: _Values, total: jax.Array
        ) -> tuple[jax.Array, _Values, jax.Array]:
            (keep_going,), cost = self.run(params["cond_jaxpr"], inputs[:cond_end] + values)
            return keep_going, values, total + cost

        def iteration(
            carry: tuple[jax.Array, _Values, jax.Array],
        ) -> tuple[jax.Array, _Values, jax.Array]:
            values, cost = self.run(params["body_jaxpr"], inputs[cond_end:body_end] + carry[1])
            return with_condition(values, carry[2] + cost)

        start = with_condition(inputs[body_end:], self._zero_cost())
        return jax.lax.while_loop(lambda carry: carry[0], iteration, start)[1:]

    def _scan(self, equation: JaxprEqn, inputs: _Values) -> _ValuesAndCost:
        params, body = equation.params, as_jaxpr(equation.params["jaxpr"])

        # JAX releases differ in how they record the numbers of constants and carries, so count
        # them by rank: only a scanned operand has one axis fewer inside the body.
        def count_unscanned(outer: Sequence[Var | Literal], inner: Sequence[Var | Literal]) -> int:
            pairs = zip(outer, inner, strict=True)
            return sum(len(a.aval.shape) == len(b.aval.shape) for a, b in pairs)  # type: ignore[attr-defined]

        num_unscanned = count_unscanned(equation.invars, body.invars)
        num_carried = count_unscanned(equation.outvars, body.outvars)
        constants = inputs[: num_unscanned - num_carried]

        def iteration(carry: _ValuesAndCost, rows: _Values) -> tuple[_ValuesAndCost, _Values]:
            outputs, cost = self.run(params["jaxpr"], constants + carry[0] + rows)
            return (outputs[:num_carried], carry[1] + cost), outputs[num_carried:]

        (last, total), stacked = jax.lax.scan(
            iteration,
            (inputs[len(constants) : num_unscanned], self._zero_cost()),
            inputs[num_unscanned:],
            params["length"],
            params["reverse"],
        )
        return last + stacked, total
