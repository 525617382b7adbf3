"""The loop of Newton's method, with its records and its budget.

The same code runs on NumPy arrays on the host, and on JAX arrays under a trace.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from hybrid_optax._base.types import Arrays
from hybrid_optax._engine.cost import WORD
from hybrid_optax._minimize import oracles
from hybrid_optax._minimize.evaluator import Evaluator
from hybrid_optax._minimize.task import Task, user_gradient
from hybrid_optax._newton import iteration, prox_maps, secant
from hybrid_optax._newton.arrays import Array, dot, length, namespace, unless
from hybrid_optax._newton.iteration import NewtonState
from hybrid_optax._newton.objective import Point
from hybrid_optax._newton.status import DTYPE_LIMIT, RUNNING, STALLED, STUCK, TOLERANCE_MET
from hybrid_optax._newton.trial import resolution

_FIRST_RECORDS, _MAX_RECORDS = 32, 2**24
# A fit may take 5 Hessian-vector products for each pass in its budget, and at least 5,000.
_PRODUCTS_PER_PASS, _MIN_PASSES_FOR_PRODUCTS = 5, 1000


class Records(NamedTuple):
    """The columns of a `History`, with room for more records.

    Attributes:
        loss: The lowest f + ψ so far.
        grad_norm: The norm of the gradient, or with a penalty of the gradient mapping.
        metrics: The values of the user's metrics.
        evals_high: The single-sample gradients spent so far, divided by `WORD`.
        evals_low: The remainder of that division.
        products: The Hessian-vector products on all rows so far. None before Newton's method.
        matrices: The Hessian matrices computed so far. None before Newton's method.
    """

    loss: Array
    grad_norm: Array
    metrics: Arrays
    evals_high: Array
    evals_low: Array
    products: Array | None = None
    matrices: Array | None = None


class Progress(NamedTuple):
    """How far a fit has come, in a form that the stages and Newton's method share.

    Attributes:
        params: The best params so far.
        records: The records so far, or None if there are none.
        num_records: How many of the records are in use.
        status: `RUNNING`, unless the fit has ended.
        evaluated: f + ψ, ψ and ∇f at `params`, if they are known.
    """

    params: optax.Params
    records: Records | None = None
    num_records: Array | int = 0
    status: Array | int = RUNNING
    evaluated: tuple[Array, Array, optax.Updates] | None = None


# A checkpoint stores these leaves under the names of their fields.
class Fit(NamedTuple):
    """The state that the loop of Newton's method carries.

    Attributes:
        state: The best point so far, with its scales, the damping and the status.
        secants: The state of BFGS, or None if the plan has no secant steps.
        records: The records, with unused ones at the end.
        num_records: How many of the records are in use.
    """

    state: NewtonState
    secants: secant.Secants | None
    records: Records
    num_records: Array


def start_fit(evaluator: Evaluator, start: Progress) -> Fit:
    """Returns the loop's first state. It evaluates and records the start, unless that is done."""
    fit = unevaluated_fit(evaluator.task, start)
    if start.evaluated is not None:
        return fit
    state = iteration.init_state(evaluator.evaluate(fit.state.point.x))
    return _append_record(evaluator, fit._replace(state=state), 0, 0, is_start=True)


def unevaluated_fit(task: Task, start: Progress) -> Fit:
    """Returns the loop's first state without evaluating the loss.

    The loss and gradient are placeholder zeros unless `start.evaluated` holds them.
    """
    x = task.coordinates.ravel(start.params)
    xp = namespace(x)
    zero, zero_count = xp.zeros([], x.dtype), xp.zeros([], "int32")
    point = Point(x, zero, zero, xp.zeros_like(x))
    if start.evaluated is not None:
        loss, penalty = (xp.asarray(value, x.dtype) for value in start.evaluated[:2])
        point = Point(x, loss, penalty, task.coordinates.ravel(start.evaluated[2]))
    if start.records is None:
        blank = Records(zero, zero, task.record_metrics, zero_count, zero_count)
        records = jax.tree.map(lambda like: xp.zeros((0, *like.shape), like.dtype), blank)
    else:
        loss, norm = (xp.asarray(column, x.dtype) for column in start.records[:2])
        records = jax.tree.map(xp.asarray, start.records._replace(loss=loss, grad_norm=norm))
    if records.products is None:
        counts = xp.zeros(0, "int32")
        records = records._replace(products=counts, matrices=counts)
    return Fit(
        iteration.init_state(point, start.status),
        secant.init_secants(x) if task.plan.has_secants else None,
        with_room(task, records, start.num_records),
        xp.asarray(start.num_records, "int32"),
    )


def max_records(task: Task) -> int:
    """Returns the number of passes in the budget, each of which can take a record."""
    return min(task.budget // task.problem.evaluation_size, _MAX_RECORDS)


def with_room(task: Task, records: Records, in_use: Array | int) -> Records:
    """Makes room for more records. Under a trace, that is for all that the budget allows."""
    xp, size = namespace(records.loss), max_records(task)
    return resized(records, size if xp is jnp else min(size, 2 * int(in_use) + _FIRST_RECORDS))


def resized(records: Records, size: int) -> Records:
    """Truncates each column to this size, or pads it with zeros."""

    def padded(column: Array) -> Array:
        xp, missing = namespace(column), max(0, size - len(column))
        return xp.concatenate([column[:size], xp.zeros((missing, *column.shape[1:]), column.dtype)])

    return jax.tree.map(padded, records)


def newton_iteration(evaluator: Evaluator, fit: Fit) -> Fit:
    """Takes one damped Newton iteration and records it."""
    task, objective, xp = evaluator.task, evaluator.objective, namespace(fit.num_records)
    curvature = objective.measure(fit.state.point.x, fit.state.scale)
    state, products = iteration.iterate(objective, task.tolerance, fit.state, curvature)
    has_ended = (state.status != RUNNING) & (state.status != STALLED)
    if_stuck: Array | int = STALLED
    if fit.secants is None:  # With no BFGS to fall back on, rejected steps must not end the fit.
        state = state._replace(misses=0 * state.misses)
    else:
        if_stuck = secant.status_when_stuck(objective, task.tolerance, state, fit.secants)
    status = xp.where(state.status == STUCK, if_stuck, state.status).astype("int32")
    state, passes = state._replace(status=status), xp.zeros([], "int32")
    if not task.hints.is_convex:
        examine = functools.partial(iteration.examined, objective, task.tolerance, state, curvature)
        state, passes = unless(~has_ended, examine, (state, passes))
    assert fit.records.matrices is not None
    # The Hessian matrix of a quadratic is measured, and counted, only once.
    reuses_matrix = task.hints.is_quadratic & (fit.records.matrices[fit.num_records - 1] > 0)
    return _append_record(evaluator, fit._replace(state=state), products + passes, ~reuses_matrix)


def secant_iteration(evaluator: Evaluator, fit: Fit) -> Fit:
    """Takes one BFGS iteration and records it."""
    assert fit.secants is not None
    tolerance = evaluator.task.tolerance
    state, secants = secant.iterate(evaluator.objective, tolerance, fit.state, fit.secants)
    return _append_record(evaluator, fit._replace(state=state, secants=secants), 0, 0)


ITERATION_FOR_STATUS = {RUNNING: newton_iteration, STUCK: secant_iteration}
"""The iteration to take next, for each status of an unfinished fit."""


def is_unfinished(task: Task, fit: Fit) -> Array:
    """Returns whether the fit has not ended, and has the budget for another iteration."""
    records, last, status = fit.records, fit.num_records - (fit.num_records > 0), fit.state.status
    high, low = divmod(min(task.budget, WORD**2) - task.problem.evaluation_size, WORD)
    assert records.products is not None
    spent_high, spent_low = records.evals_high[last], records.evals_low[last]
    has_gradients = (spent_high < high) | (spent_high == high) & (spent_low <= low)
    max_products = _PRODUCTS_PER_PASS * max(max_records(task), _MIN_PASSES_FOR_PRODUCTS)
    has_budget = (
        has_gradients
        & (records.products[last] < max_products)
        & (fit.num_records < max_records(task))
    )
    return ((status == RUNNING) | (status == STUCK)) & has_budget


def run_traced(task: Task, start: Progress) -> Progress:
    """Runs the whole loop as one JAX program."""
    evaluator = Evaluator(task)
    fit = start_fit(evaluator, start)
    evaluator.cache_constant_hessian(fit.state.point.x)

    def while_status_is(status: int, fit: Fit) -> Fit:
        def continues(fit: Fit) -> Array:
            return (fit.state.status == status) & is_unfinished(task, fit)

        return jax.lax.while_loop(
            continues, functools.partial(ITERATION_FOR_STATUS[status], evaluator), fit
        )

    def newton_then_secant(fit: Fit) -> Fit:
        # Under `vmap`, a `cond` would run both kinds of iteration every time.
        fit = while_status_is(RUNNING, fit)
        return while_status_is(STUCK, fit) if task.plan.has_secants else fit

    fit = jax.lax.while_loop(lambda fit: is_unfinished(task, fit), newton_then_secant, fit)
    return progress_and_limit(evaluator, fit)[0]


def progress_and_limit(evaluator: Evaluator, fit: Fit) -> tuple[Progress, Array]:
    """Returns the fit's progress, and the gap that rounding in its dtype could leave."""
    task, xp, (point, scale, *_) = evaluator.task, namespace(fit.num_records), fit.state
    params, limit = task.coordinates.unravel(point.x), resolution(evaluator.objective, point, scale)
    status = xp.where(fit.state.status == STUCK, RUNNING, fit.state.status)
    if task.standardization is not None:
        # Converting to the user's units rounds again, which can cost more than the tolerance.
        error = scale * task.coordinates.ravel(task.standardization.rounding(params))
        rounding_gap = dot(error, error) / 2
        status = xp.where(
            (status == TOLERANCE_MET) & (rounding_gap > task.tolerance.at(point.loss)),
            DTYPE_LIMIT,
            status,
        )
        limit = limit + rounding_gap
    return Progress(params, fit.records, fit.num_records, status), limit


def _append_record(
    evaluator: Evaluator,
    fit: Fit,
    products: Array | int,
    matrices: Array | int,
    is_start: bool = False,
) -> Fit:
    """Appends a record of the current point. On the host, it writes to the columns in place.

    The record adds one pass of gradients, `products` and `matrices` to the counts so far.
    """
    task, xp, point = evaluator.task, namespace(fit.num_records), fit.state.point
    if xp is not jnp and fit.num_records == len(fit.records.loss):
        fit = fit._replace(records=with_room(task, fit.records, fit.num_records))
    last = jax.tree.map(lambda column: column[xp.maximum(fit.num_records - 1, 0)], fit.records)
    high, low = divmod(task.problem.evaluation_size, WORD)
    carried = last.evals_low + low >= WORD
    gradient = task.coordinates.unravel(_gradient_mapping(evaluator, fit.state), rounded=False)
    has_metrics = jax.tree.leaves(last.metrics)
    record = Records(
        # A step whose decrease is hidden by rounding may seem to have raised the loss.
        point.loss if is_start else xp.minimum(point.loss, last.loss),
        length(task.coordinates.ravel(user_gradient(task.standardization, gradient))),
        evaluator.call(oracles.metrics, point.x) if has_metrics else last.metrics,
        last.evals_high + high + carried,
        last.evals_low + low - WORD * carried,
        last.products + products,
        last.matrices + matrices,
    )

    def written(column: Array, new: Array) -> Array:
        if xp is jnp:
            return column.at[fit.num_records].set(jnp.asarray(new, column.dtype))
        column[fit.num_records] = new
        return column

    return fit._replace(
        records=jax.tree.map(written, fit.records, record), num_records=fit.num_records + 1
    )


def _gradient_mapping(evaluator: Evaluator, state: NewtonState) -> Array:
    """Returns the gradient, or with a penalty the gradient mapping (x − prox(x − t·∇f))/t.

    The step sizes t are 1/scale². If the prox takes only one, the smallest is used.
    """
    xp, point = namespace(state.scale), state.point
    if evaluator.task.penalty is None:
        return point.grad
    scale = state.scale if evaluator.separable else state.scale.max()
    inverse_scale = 1 / xp.where(scale > 0, scale, 1)
    stepped = point.x / inverse_scale - point.grad * inverse_scale
    return (
        point.x / inverse_scale - evaluator.apply(prox_maps.prox, inverse_scale, stepped)[0]
    ) / inverse_scale
