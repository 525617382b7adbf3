"""Runs a program that has holes, and adds up the price of the calls that it makes.

Control flow around a hole is rebuilt with a running total, so a loop is charged for the turns
that it takes and a branch only when it is taken.
"""

import functools
from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias

import jax
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var, jaxprs_in_params

from hybrid_optax._base.types import Arrays
from hybrid_optax._tracing.capture import Program
from hybrid_optax._tracing.counters import passed_checks
from hybrid_optax._tracing.holes import Answers, hole
from hybrid_optax._tracing.program_key import Traced, opened

Prices: TypeAlias = Mapping[str, np.ndarray]
"""For each name that a hole can ask for, what one call costs: int32 arrays of one shape."""

_Values: TypeAlias = list[jax.Array]
_Charged: TypeAlias = tuple[_Values, jax.Array]

# Once a program is traced, these only call the program in the named setting.
_CALLS = {
    "jit": "jaxpr",
    "remat2": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "custom_vmap_call": "call",
}


def _has_hole(equation: JaxprEqn) -> bool:
    inner = (own for child in jaxprs_in_params(equation.params) for own in child.eqns)
    return equation.primitive is hole or any(map(_has_hole, inner))


def replay(
    program: Program, inputs: Sequence[jax.Array], answers: Answers, prices: Prices
) -> tuple[Arrays, jax.Array]:
    """Runs the program with `answers` in its holes. Returns its outputs and their price."""
    outputs, price = _Replay(answers, prices, passed_checks(program.jaxpr)).run(
        program.jaxpr, inputs
    )
    return jax.tree.unflatten(program.outputs, outputs), price


def has_fixed_price(program: Program) -> bool:
    """Whether no hole is inside a branch, or a loop of unknown length."""
    return _is_fixed(program.jaxpr)


def planned_price(program: Program, prices: Prices) -> np.ndarray:
    """What can be told ahead: nothing for a loop of unknown length, and the dearer branch."""
    return _planned_price(program.jaxpr, prices)


def _is_fixed(jaxpr: Jaxpr) -> bool:
    return all(
        equation.primitive.name not in ("cond", "while", "custom_linear_solve")
        and all(map(_is_fixed, jaxprs_in_params(equation.params)))
        for equation in filter(_has_hole, jaxpr.eqns)
    )


def _planned_price(jaxpr: Jaxpr, prices: Prices) -> np.ndarray:
    total = 0 * next(iter(prices.values()))
    for equation in filter(_has_hole, jaxpr.eqns):
        settings = equation.params
        if equation.primitive is hole:
            total = total + settings["question"].calls * prices[settings["question"].name]
        elif equation.primitive.name != "while":
            inner = [_planned_price(child, prices) for child in jaxprs_in_params(settings)]
            total = total + max(inner, key=np.sum) * settings.get("length", 1)
    return total


class _Replay(NamedTuple):
    """`assumed` gives values to use in place of those that the program computes."""

    answers: Answers
    prices: Prices
    assumed: Mapping[Var, Arrays]

    def run(self, inner: Traced, inputs: Sequence[jax.Array]) -> _Charged:
        """The program's outputs, and the price of its calls."""
        jaxpr, total = opened(inner), self._nothing()
        given = [*getattr(inner, "consts", ()), *inputs]
        known = dict(zip([*jaxpr.constvars, *jaxpr.invars], given, strict=True))

        def read(atom: Var | Literal) -> jax.Array:
            return atom.val if isinstance(atom, Literal) else self.assumed.get(atom, known[atom])

        for equation in jaxpr.eqns:
            values, primitive = list(map(read, equation.invars)), equation.primitive
            if _has_hole(equation):
                outputs, price = self._around_hole(equation, values)
                total = total + price
            else:
                output = primitive.bind(*values, **primitive.get_bind_params(equation.params))
                outputs = output if primitive.multiple_results else [output]
            known.update(zip(equation.outvars, outputs, strict=True))
        return list(map(read, jaxpr.outvars)), total

    def _nothing(self) -> jax.Array:
        return 0 * next(iter(self.prices.values()))  # type: ignore[return-value]

    def _around_hole(self, equation: JaxprEqn, inputs: _Values) -> _Charged:
        name, settings = equation.primitive.name, equation.params
        if equation.primitive is hole:
            question = settings["question"]
            price = question.calls * self.prices[question.name]
            return question.answer(self.answers, inputs), price
        if name in _CALLS:
            return self.run(settings[_CALLS[name]], inputs)
        if name == "cond":
            branches = [functools.partial(self.run, branch) for branch in settings["branches"]]
            return jax.lax.switch(inputs[0], branches, inputs[1:])
        if name == "while":
            return self._while(equation, inputs)
        if name == "scan":
            return self._scan(equation, inputs)
        if name == "custom_linear_solve":
            counts = settings["const_lengths"]
            own = inputs[counts.matvec + counts.vecmat :][: counts.solve]
            return self.run(settings["jaxprs"].solve, own + inputs[sum(counts) :])
        raise ValueError(
            f"The optimizer calls a closure inside `{name}`, where its cost cannot be counted. "
            "Call the closure outside it, or use the optimizer in a loop of your own."
        )

    def _while(self, equation: JaxprEqn, inputs: _Values) -> _Charged:
        settings = equation.params
        first, second = (
            settings["cond_nconsts"],
            settings["cond_nconsts"] + settings["body_nconsts"],
        )

        def tested(values: _Values, total: jax.Array) -> tuple[jax.Array, _Values, jax.Array]:
            (going,), price = self.run(settings["cond_jaxpr"], inputs[:first] + values)
            return going, values, total + price

        def turn(
            carry: tuple[jax.Array, _Values, jax.Array],
        ) -> tuple[jax.Array, _Values, jax.Array]:
            values, price = self.run(settings["body_jaxpr"], inputs[first:second] + carry[1])
            return tested(values, carry[2] + price)

        start = tested(inputs[second:], self._nothing())
        return jax.lax.while_loop(lambda carry: carry[0], turn, start)[1:]

    def _scan(self, equation: JaxprEqn, inputs: _Values) -> _Charged:
        settings, body = equation.params, opened(equation.params["jaxpr"])

        # JAX releases differ in how they count these, but only what is scanned loses an axis.
        def whole(outer: Sequence[Var | Literal], inner: Sequence[Var | Literal]) -> int:
            pairs = zip(outer, inner, strict=True)
            return sum(len(a.aval.shape) == len(b.aval.shape) for a, b in pairs)  # type: ignore[attr-defined]

        unscanned, carried = (
            whole(equation.invars, body.invars),
            whole(equation.outvars, body.outvars),
        )
        constants = inputs[: unscanned - carried]

        def turn(carry: _Charged, rows: _Values) -> tuple[_Charged, _Values]:
            outputs, price = self.run(settings["jaxpr"], constants + carry[0] + rows)
            return (outputs[:carried], carry[1] + price), outputs[carried:]

        (last, total), stacked = jax.lax.scan(
            turn,
            (inputs[len(constants) : unscanned], self._nothing()),
            inputs[unscanned:],
            settings["length"],
            settings["reverse"],
        )
        return last + stacked, total
