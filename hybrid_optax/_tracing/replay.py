"""Runs a program that has holes, and adds up the cost of the calls that fill them.

Control flow around a hole is rebuilt to carry a running total, so a loop is charged for the
iterations that it makes, and a branch only when it is taken.
"""

import functools
from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias

import jax
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var, jaxprs_in_params

from hybrid_optax._base.types import Arrays
from hybrid_optax._tracing.capture import Program
from hybrid_optax._tracing.holes import Functions, hole
from hybrid_optax._tracing.program_key import Traced, as_jaxpr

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
        cond_end, body_end = (
            params["cond_nconsts"],
            params["cond_nconsts"] + params["body_nconsts"],
        )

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

        num_unscanned, num_carried = (
            count_unscanned(equation.invars, body.invars),
            count_unscanned(equation.outvars, body.outvars),
        )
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
