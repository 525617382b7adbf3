"""Lets a run do without the overflow check in `optax.safe_increment`.

A method makes too few updates for a counter to overflow. Without the check, XLA merges a
counter with the loop's own, and a single-sample step on JAX 0.10 takes 0.8 of the time. On 0.12
that gains nothing, so the check stays there.
"""

import jax
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var

_LARGEST = np.iinfo(np.int32).max


def passed_checks(jaxpr: Jaxpr) -> dict[Var, jax.typing.ArrayLike]:
    """True for each `count < largest` of a count that the program also adds 1 to."""
    if not jax.__version__.startswith("0.10."):
        return {}
    counters = {equation.invars[0] for equation in jaxpr.eqns if _is(equation, "add", 1)}
    return {
        equation.outvars[0]: np.True_
        for equation in jaxpr.eqns
        if _is(equation, "lt", _LARGEST) and equation.invars[0] in counters
    }


def _is(equation: JaxprEqn, operation: str, number: int) -> bool:
    if equation.primitive.name != operation:
        return False
    left, right = equation.invars
    is_counter = isinstance(left, Var) and left.aval == jax.core.ShapedArray((), np.int32)
    return is_counter and isinstance(right, Literal) and bool(right.val == number)
