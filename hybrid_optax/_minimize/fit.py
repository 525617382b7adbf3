"""The loop of Newton's steps, with its records and its budget, under a trace or on the host."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from hybrid_optax._base.types import Arrays
from hybrid_optax._engine.cost import WORD
from hybrid_optax._minimize import oracles
from hybrid_optax._minimize.measuring import Measurer
from hybrid_optax._minimize.task import Task, user_gradient
from hybrid_optax._newton import iteration, prox_maps, secant
from hybrid_optax._newton.arrays import Array, dot, length, namespace
from hybrid_optax._newton.iteration import NewtonState
from hybrid_optax._newton.objective import Point
from hybrid_optax._newton.status import DTYPE, RUNNING, STALLED, STUCK, TOLERANCE
from hybrid_optax._newton.trial import resolution

_MOST_RECORDS = 2**24
_PRODUCTS_A_PASS, _FEWEST_PASSES_FOR_PRODUCTS = 5, 1000


class Records(NamedTuple):
    """The columns of a `History`, with room for all that the budget allows."""

    loss: Array
    grad_norm: Array
    metrics: Arrays
    evals_high: Array
    evals_low: Array
    products: Array | None = None
    matrices: Array | None = None


class Progress(NamedTuple):
    """How far a fit has come, whichever method took it there.

    Attributes:
        params: The best so far.
        records: Those so far, if any.
        num_records: How many of them are in use.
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
    """Newton's steps in progress. The first `num_records` records are in use."""

    state: NewtonState
    secants: secant.Secants | None
    records: Records
    num_records: Array


def begin(measurer: Measurer, start: Progress) -> Fit:
    """It evaluates and records the start, unless that is known."""
    fit = unevaluated(measurer.task, start)
    if start.evaluated is not None:
        return fit
    state = iteration.start_at(measurer.evaluate(fit.state.point.x))
    return _recorded(measurer, fit._replace(state=state), 0, 0, is_start=True)


def unevaluated(task: Task, start: Progress) -> Fit:
    """Unless the start is known, only the shapes of its loss and gradient are right."""
    x = task.coordinates.ravel(start.params)
    xp = namespace(x)
    zero, none = xp.zeros([], x.dtype), xp.zeros([], "int32")
    point = Point(x, zero, zero, xp.zeros_like(x))
    if start.evaluated is not None:
        loss, penalty = (xp.asarray(value, x.dtype) for value in start.evaluated[:2])
        point = Point(x, loss, penalty, task.coordinates.ravel(start.evaluated[2]))
    if start.records is None:
        blank = Records(zero, zero, task.record_metrics, none, none)
        records = jax.tree.map(lambda like: xp.zeros((0, *like.shape), like.dtype), blank)
    else:
        loss, norm = (xp.asarray(column, x.dtype) for column in start.records[:2])
        records = jax.tree.map(xp.asarray, start.records._replace(loss=loss, grad_norm=norm))
    if records.products is None:
        counts = xp.zeros(0, "int32")
        records = records._replace(products=counts, matrices=counts)
    return Fit(
        iteration.start_at(point, start.status),
        secant.no_secants(x) if task.plan.has_secants else None,
        with_room(task, records),
        xp.asarray(start.num_records, "int32"),
    )


def with_room(task: Task, records: Records) -> Records:
    """Each column as long as the budget allows."""
    xp = namespace(records.loss)
    room = min(task.budget // task.problem.evaluation_size, _MOST_RECORDS)

    def padded(column: Array) -> Array:
        return xp.concatenate([column, xp.zeros((room, *column.shape[1:]), column.dtype)])[:room]

    return jax.tree.map(padded, records)


def newton_turn(measurer: Measurer, fit: Fit) -> Fit:
    task, objective, xp = measurer.task, measurer.objective, namespace(fit.num_records)
    state, products = iteration.iterate(objective, task.tolerance, fit.state)
    if_stuck: Array | int = STALLED
    if fit.secants is None:  # With no BFGS to turn to, a few rejected steps do not end the fit.
        state = state._replace(misses=0 * state.misses)
    else:
        if_stuck = secant.status_when_stuck(objective, task.tolerance, state, fit.secants)
    status = xp.where(state.status == STUCK, if_stuck, state.status).astype("int32")
    assert fit.records.matrices is not None
    # The Hessian matrix of a quadratic is measured, and counted, only once.
    is_kept = task.hints.is_quadratic & (fit.records.matrices[fit.num_records - 1] > 0)
    fit = fit._replace(state=state._replace(status=status))
    return _recorded(measurer, fit, products, ~is_kept)


def secant_turn(measurer: Measurer, fit: Fit) -> Fit:
    assert fit.secants is not None
    tolerance = measurer.task.tolerance
    state, secants = secant.iterate(measurer.objective, tolerance, fit.state, fit.secants)
    return _recorded(measurer, fit._replace(state=state, secants=secants), 0, 0)


TURNS = {RUNNING: newton_turn, STUCK: secant_turn}
"""What each status calls for."""


def is_unfinished(task: Task, fit: Fit) -> Array:
    records, last, status = fit.records, fit.num_records - (fit.num_records > 0), fit.state.status
    high, low = divmod(min(task.budget, WORD**2) - task.problem.evaluation_size, WORD)
    assert records.products is not None
    spent_high, spent_low = records.evals_high[last], records.evals_low[last]
    has_gradients = (spent_high < high) | (spent_high == high) & (spent_low <= low)
    most_products = _PRODUCTS_A_PASS * max(len(records.loss), _FEWEST_PASSES_FOR_PRODUCTS)
    has_budget = (
        has_gradients
        & (records.products[last] < most_products)
        & (fit.num_records < len(records.loss))
    )
    return ((status == RUNNING) | (status == STUCK)) & has_budget


def traced(task: Task, start: Progress) -> Progress:
    """All the turns as one program."""
    measurer = Measurer(task)
    fit = begin(measurer, start)
    measurer.prepare(fit.state.point.x)

    def while_status_is(status: int, fit: Fit) -> Fit:
        def goes_on(fit: Fit) -> Array:
            return (fit.state.status == status) & is_unfinished(task, fit)

        return jax.lax.while_loop(goes_on, functools.partial(TURNS[status], measurer), fit)

    def each_kind(fit: Fit) -> Fit:
        # Under `vmap`, a `cond` would take both kinds of turn every time.
        fit = while_status_is(RUNNING, fit)
        return while_status_is(STUCK, fit) if task.plan.has_secants else fit

    fit = jax.lax.while_loop(lambda fit: is_unfinished(task, fit), each_kind, fit)
    return ended(measurer, fit)[0]


def ended(measurer: Measurer, fit: Fit) -> tuple[Progress, Array]:
    """Where the fit stands, and the gap that its dtype could leave."""
    task, xp, (point, scale, *_) = measurer.task, namespace(fit.num_records), fit.state
    params, limit = task.coordinates.unravel(point.x), resolution(measurer.objective, point, scale)
    status = xp.where(fit.state.status == STUCK, RUNNING, fit.state.status)
    if task.standardization is not None:
        # The user's params are rounded once more, which can cost more than the tolerance allows.
        error = scale * task.coordinates.ravel(task.standardization.rounding(params))
        lost = dot(error, error) / 2
        status = xp.where(
            (status == TOLERANCE) & (lost > task.tolerance.at(point.loss)), DTYPE, status
        )
        limit = limit + lost
    return Progress(params, fit.records, fit.num_records, status), limit


def _recorded(
    measurer: Measurer,
    fit: Fit,
    products: Array | int,
    matrices: Array | int,
    is_start: bool = False,
) -> Fit:
    task, xp, point = measurer.task, namespace(fit.num_records), fit.state.point
    last = jax.tree.map(lambda column: column[xp.maximum(fit.num_records - 1, 0)], fit.records)
    high, low = divmod(task.problem.evaluation_size, WORD)
    carried = last.evals_low + low >= WORD
    gradient = task.coordinates.unravel(_gradient_mapping(measurer, fit.state), rounded=False)
    has_metrics = jax.tree.leaves(last.metrics)
    record = Records(
        # A step that rounding hid may seem to have raised the loss.
        point.loss if is_start else xp.minimum(point.loss, last.loss),
        length(task.coordinates.ravel(user_gradient(task.standardization, gradient))),
        measurer.call(oracles.metrics, point.x) if has_metrics else last.metrics,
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


def _gradient_mapping(measurer: Measurer, state: NewtonState) -> Array:
    """The gradient, or with a penalty the move of a proximal gradient step over its size."""
    xp, point = namespace(state.scale), state.point
    if measurer.task.penalty is None:
        return point.grad
    scale = state.scale if measurer.separable else state.scale.max()
    unit = 1 / xp.where(scale > 0, scale, 1)
    stepped = point.x / unit - point.grad * unit
    return (point.x / unit - measurer.apply(prox_maps.prox, unit, stepped)[0]) / unit
