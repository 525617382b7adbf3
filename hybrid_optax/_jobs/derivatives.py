"""Keeps JAX's differentiation out of `minimize`'s loop, and gives its result a derivative."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import optax

from hybrid_optax._base.capture import capture
from hybrid_optax._base.checks import MAX_STEPS, is_traced
from hybrid_optax._base.functions import holds_users_code
from hybrid_optax._base.trees import abstract, real_dtype, widen
from hybrid_optax._base.types import T
from hybrid_optax._engine.implicit import Found, Objective, Outcome, Reports, outcome_of
from hybrid_optax._engine.result import MinimizeResult
from hybrid_optax._engine.setup import Setup
from hybrid_optax._jobs.advice import warn_of_unconverged_derivative, warn_of_unsolved_derivative
from hybrid_optax._jobs.compiling import CompiledCode
from hybrid_optax._stages.curvature import curvature_within
from hybrid_optax._stages.stopping import stopping_state
from hybrid_optax._transforms.proximal import Penalty

_REPORTS = Reports(warn_of_unconverged_derivative, warn_of_unsolved_derivative)


def held_constant(tree: T) -> T:
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if is_traced(x) else x, tree)


def differentiable(
    result: MinimizeResult, setup: Setup, penalty: Penalty | None, max_epochs: float
) -> MinimizeResult:
    """The same numbers. Nothing more is computed unless a derivative is asked for."""
    if not is_traced(setup):
        return result
    history = result.history
    objective = Objective(setup.problem, _captured(penalty, result.params), setup.metrics)
    last = jax.tree.map(lambda column: column[-1], (history.loss, history.metrics))
    found = Found(
        Outcome(result.params, *last),
        result.converged,
        curvature_within(result.opt_state),
        min(math.ceil(max_epochs), MAX_STEPS),
    )
    outcome = CompiledCode.of(objective).jit(_outcome)(objective, found)
    is_last = jnp.arange(len(history.loss)) >= stopping_state(result.opt_state).snapshots - 1
    loss, metrics = jax.tree.map(
        lambda column, own: jax.vmap(jnp.where, (0, None, 0))(is_last, own, column),
        (history.loss, history.metrics),
        tuple(outcome[1:]),
    )
    history = dataclasses.replace(history, loss=loss, metrics=metrics)
    return dataclasses.replace(result, params=outcome.params, history=history)


def without_derivative(result: MinimizeResult) -> MinimizeResult:
    return _refusing(result) if is_traced(result) else result


def _outcome(objective: Objective, found: Found) -> Outcome:
    return outcome_of(_REPORTS, objective, found)


def _captured(penalty: Penalty | None, params: optax.Params) -> Penalty | None:
    """So that what its functions close over are leaves."""
    if penalty is None or not holds_users_code(penalty):
        return penalty
    point = abstract(widen(params))
    sizes = point if penalty.separable else jax.ShapeDtypeStruct((), real_dtype(params))
    prox, value = capture(penalty.prox, [(point, sizes)]), capture(penalty.value, [(point,)])  # type: ignore[arg-type]
    return Penalty(prox, value, penalty.separable)


@jax.custom_jvp
def _refusing(result: MinimizeResult) -> MinimizeResult:
    return result


@_refusing.defjvp
def _refuse(primals: object, tangents: object) -> tuple[MinimizeResult, MinimizeResult]:
    raise ValueError(
        "minimize has a derivative only on a finite sum whose loss takes no key. Fix a sample, and "
        "pass it to hx.finite_sum."
    )
