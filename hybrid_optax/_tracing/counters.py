"""Finds the overflow checks of `optax.safe_increment`, so that a run can skip them.

A method makes too few updates for a counter to overflow. Without the check, XLA merges the counter
with the loop's index, and a single-sample step on JAX 0.10 takes 0.8 of the time. JAX 0.12 gains
nothing from this, so there the check stays.
"""

import jax
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var

_INT32_MAX = np.iinfo(np.int32).max


def skipped_overflow_checks(jaxpr: Jaxpr) -> dict[Var, jax.typing.ArrayLike]:
    """Maps the result of each overflow check to True, for `replay` to use in its place.

    An overflow check is a comparison `count < INT32_MAX` of a scalar that the program also adds 1
    to.
    """
    if not jax.__version__.startswith("0.10."):
        return {}
    counters = {
        equation.invars[0] for equation in jaxpr.eqns if _is_counter_operation(equation, "add", 1)
    }
    return {
        equation.outvars[0]: np.True_
        for equation in jaxpr.eqns
        if _is_counter_operation(equation, "lt", _INT32_MAX) and equation.invars[0] in counters
    }


def _is_counter_operation(equation: JaxprEqn, operation: str, number: int) -> bool:
    """Returns whether the equation applies `operation` to an int32 scalar and `number`."""
    if equation.primitive.name != operation:
        return False
    left, right = equation.invars
    is_counter = isinstance(left, Var) and left.aval == jax.core.ShapedArray((), np.int32)
    return is_counter and isinstance(right, Literal) and bool(right.val == number)
