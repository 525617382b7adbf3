"""Newton's steps, the last phase of a fit on a finite sum, with their records and budget.

The same code runs on NumPy arrays on the host, and on JAX arrays under a trace.
"""

import contextlib
import functools
import time
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from hybrid_optax._base.trees import held_constant
from hybrid_optax._base.types import Arrays, FilePath
from hybrid_optax._engine.records import WORD
from hybrid_optax._jobs.checkpoint import NEWEST_FORMAT, latest_save
from hybrid_optax._jobs.compiling import CompiledCode
from hybrid_optax._jobs.devices import shard_like_params, shardings_of
from hybrid_optax._jobs.driver import PIECE_SECONDS, Driver, Work
from hybrid_optax._jobs.identity import About, Identity
from hybrid_optax._minimize.evaluator import (
    Evaluator,
    HostEvaluator,
    OutOfCoreEvaluator,
    metrics_of,
)
from hybrid_optax._minimize.implicit import differentiable
from hybrid_optax._minimize.result import Progress, Records
from hybrid_optax._minimize.task import Fit, Task, user_gradient
from hybrid_optax._newton import iteration, secant
from hybrid_optax._newton.arrays import Array, dot, length, namespace, unless
from hybrid_optax._newton.iteration import NewtonState, resolution
from hybrid_optax._newton.objective import (
    CONVERGED,
    DTYPE_LIMIT,
    RUNNING,
    STALLED,
    STUCK,
    TOLERANCE_MET,
    Point,
)
from hybrid_optax._newton.proximal import scaled_prox

_FIRST_RECORDS, _MAX_RECORDS = 32, 2**24
# A fit may take 5 Hessian-vector products for each pass in its budget, and at least 5,000.
_PRODUCTS_PER_PASS, _MIN_PASSES_FOR_PRODUCTS = 5, 1000


# A checkpoint stores these leaves under the names of their fields.
class NewtonCarry(NamedTuple):
    """The state that the loop of Newton's method carries.

    Attributes:
        state: The best point so far, with its scales, the damping and the status.
        secants: The state of BFGS, or None if the plan has no secant steps.
        records: The records, with unused ones at the end.
        num_records: How many of the records are in use.
    """

    state: NewtonState
    secants: secant.BfgsState | None
    records: Records
    num_records: Array


def run_newton(
    fit: Fit, start: Progress, directory: FilePath | None, progress: bool | str
) -> Progress:
    """Takes Newton's steps from `start`, or from a save of them, until the fit ends."""
    if fit.is_traced:
        with fit.placement.tracing():
            end = CompiledCode.of(fit.task).jit(_run_traced)(*held_constant((fit.task, start)))
            params = shard_like_params(end.params, end.params, shardings_of(fit.start))
            return differentiable(fit.task, end._replace(params=params))
    if int(start.status) != RUNNING:
        return start
    work, is_first_phase = _NewtonWork(fit, start), start.records is None
    if work.has_reached(work.num_records):  # The stages have spent the budget.
        return start
    if is_first_phase and directory is not None and (saved := latest_save(directory)):
        work.make_room(_saved_shapes(saved[1]).get(".records.loss", [0])[-1])
    driver = Driver(work, fit.limits.as_saved, NEWEST_FORMAT)
    driver.finish(directory, progress, resumes=is_first_phase)
    return work.progress()


def checked_again(
    fit: Fit, end: Progress, keeps_status: bool, directory: FilePath, progress: bool | str
) -> Progress:
    """Verifies that a resumed fit has converged, since its save may be of other data or tolerance.

    It has if Newton's method, restarted at its params, converges at the same loss. Otherwise the
    fit goes on. With `keeps_status`, a verified fit keeps the status that it had.
    """
    if int(end.status) not in CONVERGED:
        return end
    assert end.records is not None
    claimed = np.asarray(end.records.loss)[int(end.num_records) - 1]
    work = _NewtonWork(fit, Progress(end.params))
    with work.opened():
        while not work.has_reached(work.num_records):
            work.iterate()
            again, loss = work.progress(), work.carry.state.point.loss
            allowed = fit.task.tolerance.at(loss) + again.resolution
            if work.records_done > 0 and not abs(loss - claimed) <= allowed:
                break
            if int(again.status) in CONVERGED:
                status = end.status if keeps_status else again.status
                return end._replace(status=status, resolution=again.resolution)
    return run_newton(fit, end._replace(status=RUNNING, evaluated=None), directory, progress)


def holds_newton_state(about: About) -> bool:
    """Returns whether a save is of Newton's steps, as opposed to the stages."""
    return ".state.point.x" in _saved_shapes(about)


def _saved_shapes(about: About) -> dict[object, Arrays]:
    return {path: shape for path, shape, _ in about["arrays"]}


class _NewtonWork(Work):
    """Newton's method on the host, where each iteration takes a record."""

    def __init__(self, fit: Fit, start: Progress) -> None:
        self._fit, self._task = fit, fit.task.for_host()
        self.num_records = _max_records(self._task)
        self.carry = _unevaluated(self._task, fit.placement.to_host(start))
        self._is_evaluated = start.evaluated is not None

    @property
    def records_done(self) -> int:
        return int(self.carry.num_records) - 1

    @property
    def recorded(self) -> NewtonCarry:
        return jax.tree.map(np.asarray, self.carry)

    @property
    def identity(self) -> Identity:
        return self._fit.identity

    def has_reached(self, record: int) -> bool:
        return self.records_done >= record or not _is_unfinished(self._task, self.carry)

    @contextlib.contextmanager
    def opened(self) -> Iterator[None]:
        placement, source = self._fit.placement, self._fit.problem.storage.out_of_core
        with contextlib.ExitStack() as stack:
            if source is None:
                self._evaluator = HostEvaluator(self._task, placement)
            else:
                reader = stack.enter_context(source.reader())
                self._evaluator = OutOfCoreEvaluator(self._task, placement, source, reader)
            with placement.tracing():
                yield

    def take_piece(self, record: int) -> None:
        began = time.monotonic()
        self.iterate()
        # Reading a source can fail, so there each iteration is a piece that can be saved.
        while self._fit.problem.storage.out_of_core is None and not self.has_reached(record):
            if self._fit.placement.max_over_processes(time.monotonic() - began) > PIECE_SECONDS:
                return
            self.iterate()

    def iterate(self) -> None:
        """Takes one iteration, or at first evaluates the start."""
        step = _ITERATION_FOR_STATUS[int(self.carry.state.status)] if self._is_evaluated else _start
        with np.errstate(all="ignore"):
            self.carry, self._is_evaluated = step(self._evaluator, self.carry), True

    def make_room(self, size: int) -> None:
        """Gives the records the length that they have in a save, so that it can be restored."""
        self.carry = self.carry._replace(records=_resized(self.carry.records, size))

    def continue_from(self, record: int, state: NewtonCarry) -> None:
        self.carry, self._is_evaluated = jax.tree.map(np.array, state), True

    def progress(self) -> Progress:
        with np.errstate(all="ignore"):
            return _progress_of(self._task, self.carry)


def _start(evaluator: Evaluator, carry: NewtonCarry) -> NewtonCarry:
    """Evaluates and records the start."""
    state = iteration.init_state(evaluator.evaluate(carry.state.point.x))
    return _append_record(evaluator, carry._replace(state=state), 0, 0, is_start=True)


def _unevaluated(task: Task, start: Progress) -> NewtonCarry:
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
    return NewtonCarry(
        iteration.init_state(point, start.status),
        secant.init_secants(x) if task.plan.has_secants else None,
        _with_room(task, records, start.num_records),
        xp.asarray(start.num_records, "int32"),
    )


def _max_records(task: Task) -> int:
    """Returns the number of passes in the budget, each of which can take a record."""
    return min(task.budget // task.problem.evaluation_size, _MAX_RECORDS)


def _with_room(task: Task, records: Records, in_use: Array | int) -> Records:
    """Makes room for more records. Under a trace, that is for all that the budget allows."""
    xp, size = namespace(records.loss), _max_records(task)
    return _resized(records, size if xp is jnp else min(size, 2 * int(in_use) + _FIRST_RECORDS))


def _resized(records: Records, size: int) -> Records:
    """Truncates each column to this size, or pads it with zeros."""

    def padded(column: Array) -> Array:
        xp, missing = namespace(column), max(0, size - len(column))
        return xp.concatenate([column[:size], xp.zeros((missing, *column.shape[1:]), column.dtype)])

    return jax.tree.map(padded, records)


def _newton_iteration(evaluator: Evaluator, carry: NewtonCarry) -> NewtonCarry:
    """Takes one damped Newton iteration and records it."""
    task, objective, xp = evaluator.task, evaluator.objective, namespace(carry.num_records)
    curvature = objective.measure(carry.state.point.x, carry.state.scale)
    state, products = iteration.iterate(objective, task.tolerance, carry.state, curvature)
    has_ended = (state.status != RUNNING) & (state.status != STALLED)
    if_stuck: Array | int = STALLED
    if carry.secants is None:  # With no BFGS to fall back on, rejected steps must not end the fit.
        state = state._replace(misses=0 * state.misses)
    else:
        if_stuck = secant.status_when_stuck(objective, task.tolerance, state, carry.secants)
    status = xp.where(state.status == STUCK, if_stuck, state.status).astype("int32")
    state, passes = state._replace(status=status), xp.zeros([], "int32")
    if not task.hints.is_convex:
        examine = functools.partial(iteration.examined, objective, task.tolerance, state, curvature)
        state, passes = unless(~has_ended, examine, (state, passes))
    assert carry.records.matrices is not None
    # The Hessian matrix of a quadratic is measured, and counted, only once.
    reuses_matrix = task.hints.is_quadratic & (carry.records.matrices[carry.num_records - 1] > 0)
    return _append_record(evaluator, carry._replace(state=state), products + passes, ~reuses_matrix)


def _secant_iteration(evaluator: Evaluator, carry: NewtonCarry) -> NewtonCarry:
    """Takes one BFGS iteration and records it."""
    assert carry.secants is not None
    tolerance = evaluator.task.tolerance
    state, secants = secant.iterate(evaluator.objective, tolerance, carry.state, carry.secants)
    return _append_record(evaluator, carry._replace(state=state, secants=secants), 0, 0)


_ITERATION_FOR_STATUS = {RUNNING: _newton_iteration, STUCK: _secant_iteration}
"""The iteration to take next, for each status of an unfinished fit."""


def _is_unfinished(task: Task, carry: NewtonCarry) -> Array:
    """Returns whether the fit has not ended, and has the budget for another iteration."""
    records = carry.records
    last = carry.num_records - (carry.num_records > 0)
    status = carry.state.status
    high, low = divmod(min(task.budget, WORD**2) - task.problem.evaluation_size, WORD)
    assert records.products is not None
    spent_high, spent_low = records.evals_high[last], records.evals_low[last]
    has_gradients = (spent_high < high) | (spent_high == high) & (spent_low <= low)
    max_products = _PRODUCTS_PER_PASS * max(_max_records(task), _MIN_PASSES_FOR_PRODUCTS)
    has_budget = (
        has_gradients
        & (records.products[last] < max_products)
        & (carry.num_records < _max_records(task))
    )
    return ((status == RUNNING) | (status == STUCK)) & has_budget


def _run_traced(task: Task, start: Progress) -> Progress:
    """Runs the whole loop as one JAX program."""
    evaluator = Evaluator(task)
    carry = _unevaluated(task, start)
    if start.evaluated is None:
        carry = _start(evaluator, carry)
    evaluator.cache_constant_hessian(carry.state.point.x)

    def while_status_is(status: int, carry: NewtonCarry) -> NewtonCarry:
        def continues(carry: NewtonCarry) -> Array:
            return (carry.state.status == status) & _is_unfinished(task, carry)

        return jax.lax.while_loop(
            continues, functools.partial(_ITERATION_FOR_STATUS[status], evaluator), carry
        )

    def newton_then_secant(carry: NewtonCarry) -> NewtonCarry:
        # Under `vmap`, a `cond` would run both kinds of iteration every time.
        carry = while_status_is(RUNNING, carry)
        return while_status_is(STUCK, carry) if task.plan.has_secants else carry

    carry = jax.lax.while_loop(lambda carry: _is_unfinished(task, carry), newton_then_secant, carry)
    return _progress_of(task, carry)


def _progress_of(task: Task, carry: NewtonCarry) -> Progress:
    xp, (point, scale, *_) = namespace(carry.num_records), carry.state
    params = task.coordinates.unravel(point.x)
    limit = resolution(Evaluator(task).objective, point, scale)
    status = xp.where(carry.state.status == STUCK, RUNNING, carry.state.status)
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
    return Progress(params, carry.records, carry.num_records, status, resolution=limit)


def _append_record(
    evaluator: Evaluator,
    carry: NewtonCarry,
    products: Array | int,
    matrices: Array | int,
    is_start: bool = False,
) -> NewtonCarry:
    """Appends a record of the current point. On the host, it writes to the columns in place.

    The record adds one pass of gradients, `products` and `matrices` to the counts so far.
    """
    task, xp, point = evaluator.task, namespace(carry.num_records), carry.state.point
    if xp is not jnp and carry.num_records == len(carry.records.loss):
        carry = carry._replace(records=_with_room(task, carry.records, carry.num_records))
    last = jax.tree.map(lambda column: column[xp.maximum(carry.num_records - 1, 0)], carry.records)
    high, low = divmod(task.problem.evaluation_size, WORD)
    carried = last.evals_low + low >= WORD
    gradient = task.coordinates.unravel(_gradient_mapping(evaluator, carry.state), rounded=False)
    has_metrics = jax.tree.leaves(last.metrics)
    record = Records(
        # A step whose decrease is hidden by rounding may seem to have raised the loss.
        point.loss if is_start else xp.minimum(point.loss, last.loss),
        length(task.coordinates.ravel(user_gradient(task.standardization, gradient))),
        evaluator.call(metrics_of, point.x) if has_metrics else last.metrics,
        last.evals_high + high + carried,
        last.evals_low + low - WORD * carried,
        last.products + products,
        last.matrices + matrices,
    )

    def written(column: Array, new: Array) -> Array:
        if xp is jnp:
            return column.at[carry.num_records].set(jnp.asarray(new, column.dtype))
        column[carry.num_records] = new
        return column

    return carry._replace(
        records=jax.tree.map(written, carry.records, record), num_records=carry.num_records + 1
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
        point.x / inverse_scale - evaluator.apply(scaled_prox, inverse_scale, stepped)[0]
    ) / inverse_scale
