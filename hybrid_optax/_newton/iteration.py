"""One Newton iteration: proposes a damped step, tries it, and tests for convergence.

The step has Levenberg-Marquardt damping. A fit has converged when both the predicted and the actual
decrease of an undamped step are within the tolerance.
"""

from typing import NamedTuple

from hybrid_optax._newton.arrays import (
    Array,
    dot,
    finite_or_zero,
    length,
    namespace,
    select,
    while_loop,
)
from hybrid_optax._newton.linear_solve import Goal, solve
from hybrid_optax._newton.objective import (
    DTYPE_LIMIT,
    NON_FINITE,
    RUNNING,
    STALLED,
    STUCK,
    TOLERANCE_MET,
    Hessian,
    Objective,
    Operator,
    Penalized,
    Point,
    Tolerance,
)
from hybrid_optax._newton.proximal import QuadraticModel, minimize_model, scaled_prox
from hybrid_optax._newton.saddles import escape

# A few power iterations underestimate the largest eigenvalue, so their result gets a margin.
_POWER_ITERATIONS, _POWER_MARGIN = 8, 2

# The relative rounding errors of the loss and of the scaled gradient, in machine epsilons.
LOSS_ROUNDING, _GRADIENT_ROUNDING = 4, 0.25
_POOR_GAIN_RATIO = 0.25
_PRODUCTS_PER_PARAM, _MAX_PRODUCTS_TO_CONFIRM = 4, 4000  # For a solve that has no matrix.
_MAX_SHRINK_FACTOR, _MIN_SHRINK_FACTOR = 0.5, 0.1

# A fit is stuck after this many rejected steps in which the damping term made up more than this
# fraction of the first-order decrease.
_MAX_FAILED_DAMPED_STEPS, _DAMPING_DOMINANCE = 8, 0.9


class Proposal(NamedTuple):
    """A proposed step.

    Attributes:
        target: The minimizer of the damped model.
        predicted: The decrease of that model from the current point to `target`.
        rough_gain: The part of the decrease that rounding cannot explain, as in `Solution`.
        complete: Whether the model is convex, and can fall only negligibly more than `predicted`.
        products: The number of Hessian-vector products taken.
    """

    target: Array
    predicted: Array
    rough_gain: Array
    complete: Array
    products: Array


class _ScaledHessian(NamedTuple):
    """The Hessian in the coordinates scale·x, with the damping that is to be added to it.

    `matrix` and `product` are as in `Hessian`.
    """

    scale: Array
    damping: Array
    matrix: Array | None
    product: Operator | None


def _newton_step(
    objective: Objective, at: Point, curvature: Hessian, scale: Array, damping: Array, goal: Goal
) -> Proposal:
    """Returns the step s that minimizes ⟨g, s⟩ + ⟨s, Hs⟩/2 + damping·‖scale·s‖²/2 + ψ(x + s)."""
    hessian = _scale_hessian(curvature, scale, damping)
    if objective.penalty is not None:
        return _proximal_step(objective.penalty, at, hessian, goal)
    least = curvature.least / scale / scale
    found = solve(hessian.matrix, hessian.product, -at.grad / scale, goal, damping, least)
    return Proposal(
        at.x + found.x / scale, found.gain, found.rough_gain, found.complete, found.products
    )


def _scale_hessian(curvature: Hessian, scale: Array, damping: Array) -> _ScaledHessian:
    """Returns the Hessian in the coordinates scale·x, with zeros for its non-finite entries."""
    matrix, hessian = curvature.matrix, curvature.product
    if matrix is not None:
        matrix = finite_or_zero(matrix / scale[:, None] / scale[None])
    product = None if hessian is None else lambda v: finite_or_zero(hessian(v / scale) / scale)
    return _ScaledHessian(scale, damping, matrix, product)


def _proximal_step(penalty: Penalized, at: Point, hessian: _ScaledHessian, goal: Goal) -> Proposal:
    """Returns the Newton step for an objective with a penalty.

    It works in coordinates where a proximal gradient step of size 1 is stable.
    """
    xp, (scale, damping, matrix, product) = namespace(at.x), hessian
    largest, products = _largest_eigenvalue(hessian)
    root_lipschitz = xp.sqrt(largest + 1 + damping) * (scale if penalty.separable else scale.max())
    # Scaling by a power of two is exact, so the prox's zeros and bounds survive it.
    unit = 2 ** -(xp.floor(xp.log2(root_lipschitz)) + 1)
    rescale = scale * unit
    damping_diagonal = damping * rescale**2
    model = QuadraticModel(
        penalty,
        unit,
        at.x / unit,
        at.grad * unit,
        rescale**2,
        None
        if matrix is None
        else rescale[:, None] * matrix * rescale[None] + xp.diag(damping_diagonal),
        None
        if product is None
        else lambda v: rescale * product(rescale * v) + damping_diagonal * v,
    )
    found = minimize_model(model, goal)
    # A last proximal gradient step puts the zeros and the bounds in place exactly.
    point = model.centre + (found.move - found.gradient)
    target, value = model.apply(scaled_prox, point)
    last_move = target - model.centre - found.move
    model_change = dot(found.move, model.gradient + found.gradient) / 2
    model_change += dot(last_move, found.gradient + last_move / 2) + (value - at.penalty)
    return Proposal(
        unit * target, -model_change, found.rough_gain, found.complete, found.products + products
    )


def _largest_eigenvalue(hessian: _ScaledHessian) -> tuple[Array, int]:
    """Returns an upper estimate of the largest eigenvalue, and the number of products taken.

    With a matrix it is Gershgorin's bound. Otherwise it comes from power iteration.
    """
    xp, product = namespace(hessian.scale), hessian.product
    if hessian.matrix is not None:
        return abs(hessian.matrix).sum(axis=1).max(), 0

    def power(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        assert product is not None
        return carry[0] + 1, product(carry[1] / length(carry[1]))

    start = xp.cos(xp.arange(len(hessian.scale), dtype=hessian.scale.dtype)) + 0.5
    last = while_loop(lambda c: c[0] < _POWER_ITERATIONS, power, (xp.zeros([], "int32"), start))[1]
    return _POWER_MARGIN * length(last), _POWER_ITERATIONS


class Trial(NamedTuple):
    """A step that has been evaluated.

    Attributes:
        step: The proposed step.
        point: The point that it led to. Its loss is set to infinity if the loss or the gradient
            there is not finite.
        descent: The decrease of the loss to first order.
        gain: The actual decrease. If rounding hides it, it is estimated from the two gradients.
        accepted: Whether the fit moves to `point`.
    """

    step: Proposal
    point: Point
    descent: Array
    gain: Array
    accepted: Array

    @property
    def is_poor(self) -> Array:
        """Whether the step was rejected, or gained much less than the model predicted."""
        predicted = self.step.predicted
        return ~(self.accepted & (self.gain > _POOR_GAIN_RATIO * predicted) & (predicted > 0))


def propose(
    objective: Objective,
    tolerance: Tolerance,
    at: Point,
    curvature: Hessian,
    scale: Array,
    damping: Array,
) -> Proposal:
    """Returns the damped Newton step, solved as precisely as tolerance and rounding warrant."""
    xp = namespace(at.x)
    # In least squares, this is the size of a residual, and so of a row's scaled gradient.
    residual_size = xp.sqrt(2 * abs(at.loss))
    negligible = xp.maximum(tolerance.at(at.loss), resolution(objective, at, scale))
    noise = _GRADIENT_ROUNDING * objective.epsilon * residual_size
    goal = Goal(negligible, noise, curvature.accuracy, curvature.is_sampled)
    if curvature.matrix is None:
        products = min(_PRODUCTS_PER_PARAM * len(at.x), _MAX_PRODUCTS_TO_CONFIRM)
        goal = goal._replace(products_to_confirm=products * (damping == 0))
    # A param that the loss ignores may still have a penalty, which should move it all the way.
    fallback_scale = xp.where((at.x != 0) & (residual_size > 0), residual_size / abs(at.x), 1)
    return _newton_step(
        objective, at, curvature, xp.where(scale > 0, scale, fallback_scale), damping, goal
    )


def try_step(objective: Objective, at: Point, scale: Array, step: Proposal) -> Trial:
    """Evaluates the objective at the step's target, and decides whether to accept the step."""
    xp, new = namespace(at.x), objective.evaluate(step.target)
    move = new.x - at.x
    descent = -dot(at.grad, move) - (new.penalty - at.penalty)
    is_finite = xp.isfinite(new.loss) & xp.isfinite(new.grad).all()

    def noise(x: Array) -> Array:
        """Returns the loss's rounding error, from its sum and from its arithmetic on `x`."""
        sensitivity = xp.sqrt(2 * abs(at.loss)) * length(scale * x)
        return _loss_rounding(objective, at) + objective.epsilon * sensitivity

    # If rounding hides the decrease, the trapezoidal rule on the two slopes still shows it.
    decrease, trapezoidal = at.loss - new.loss, descent - dot(new.grad - at.grad, move) / 2
    noise_here = noise(at.x)
    is_hidden = xp.maximum(abs(decrease - trapezoidal), step.predicted) <= noise_here
    gain = xp.where(is_finite, xp.where(is_hidden, trapezoidal, decrease), -xp.inf)
    # A step must gain more than the rounding error that it adds. This keeps the params from
    # drifting along a direction whose slope is only rounding error.
    min_gain = xp.where(is_hidden, 0, xp.maximum(noise(new.x) - noise_here, 0))
    new = new._replace(loss=xp.where(is_finite, new.loss, xp.inf))
    return Trial(step, new, descent, gain, gain > min_gain)


def next_damping(at: Point, scale: Array, damping: Array, trial: Trial, epsilon: float) -> Array:
    """Returns the damping for the next step.

    After a poor step, it is the damping that would shorten that step to the minimum of an
    interpolating parabola. After a good step, the damping falls by Nielsen's rule.
    """
    xp, predicted = namespace(at.x), trial.step.predicted
    move, descent = scale * (trial.step.target - at.x), xp.maximum(trial.descent, predicted)
    shrink = xp.clip(descent / (descent - trial.gain) / 2, _MIN_SHRINK_FACTOR, _MAX_SHRINK_FACTOR)
    # A step whose predicted decrease is many times the whole loss was too long by that factor.
    shrink = xp.fmin(shrink, xp.maximum(2 * abs(at.loss) / descent, epsilon**0.5))
    added = (1 / shrink - 1) * xp.maximum(descent / dot(move, move), damping)
    raised = xp.where(
        (added > 0) & (added < xp.inf), damping + added, 1 + damping / _MIN_SHRINK_FACTOR
    )
    lowered = damping * xp.clip(1 - (2 * trial.gain / predicted - 1) ** 3, _MIN_SHRINK_FACTOR, 1)
    return xp.where(trial.is_poor, raised, lowered)


def resolution(objective: Objective, at: Point, scale: Array) -> Array:
    """Returns the smallest gap f − f* that rounding of the loss and the params does not hide."""
    return _loss_rounding(objective, at) + _params_rounding(objective, at, scale)


def _loss_rounding(objective: Objective, at: Point) -> Array:
    return LOSS_ROUNDING * objective.epsilon * abs(at.loss)


def _params_rounding(objective: Objective, at: Point, scale: Array) -> Array:
    """Returns the rise in the loss from rounding each param by half a unit in the last place."""
    rounding, info = objective.epsilon / 2 * scale * at.x, namespace(at.x).finfo(at.x.dtype)
    # Towards a minimum of 0 at the origin, only underflow ends the descent.
    nears_origin = dot(at.grad, at.x) >= 0
    return dot(rounding, rounding) / 2 + nears_origin * (info.tiny / info.eps)


class NewtonState(NamedTuple):
    """The state of Newton's method.

    Attributes:
        point: The best point so far.
        scale: The square root of the Hessian's diagonal, or 0 where that is unknown.
        damping: The multiple of diag(scale²) that is added to the Hessian.
        rough_gap: The `rough_gain` of the last undamped step. It estimates the part of f − f* that
            rounding error in the gradient cannot explain.
        checked_loss: The loss when the damping was last reset to zero to check for convergence.
        misses: The number of rejected steps whose length was set almost wholly by the damping.
        status: An index into `STATUSES`, or `STUCK`.
    """

    point: Point
    scale: Array
    damping: Array
    rough_gap: Array
    checked_loss: Array
    misses: Array
    status: Array


def init_state(point: Point, status: Array | int = RUNNING) -> NewtonState:
    """Returns the initial state, marked `NON_FINITE` if the loss or the gradient is not finite."""
    xp = namespace(point.x)
    zero, zero_count = xp.zeros([], point.x.dtype), xp.zeros([], "int32")
    is_finite = xp.isfinite(point.loss) & xp.isfinite(point.grad).all()
    unknown, status = zero + xp.inf, xp.where(is_finite, status, NON_FINITE).astype("int32")
    return NewtonState(point, xp.zeros_like(point.x), zero, unknown, unknown, zero_count, status)


def iterate(
    objective: Objective, tolerance: Tolerance, state: NewtonState, curvature: Hessian
) -> tuple[NewtonState, Array]:
    """Returns the next state, and the number of Hessian-vector products taken.

    It evaluates the loss once. `curvature` is that at the state's point.
    """
    scale = _next_scale(state, curvature.diagonal)
    step = propose(objective, tolerance, state.point, curvature, scale, state.damping)
    trial = try_step(objective, state.point, scale, step)
    new_state = _next_state(objective, tolerance, state._replace(scale=scale), trial)
    return new_state, curvature.products + step.products


def examined(
    objective: Objective, tolerance: Tolerance, state: NewtonState, curvature: Hessian
) -> tuple[NewtonState, Array]:
    """Looks for a saddle or a plateau under a state whose Newton steps have ended.

    Returns:
        The state, which goes on from a lower point if there is one, and the passes taken.
    """
    xp, (at, scale, *_) = namespace(state.scale), state
    negligible = xp.maximum(tolerance.at(at.loss), resolution(objective, at, scale))
    found = escape(objective.evaluate, objective.penalty, at, curvature, scale, negligible)
    status = xp.where(found.is_minimum | (state.status == STUCK), state.status, STALLED)
    stays = state._replace(status=status.astype("int32"))
    return select(found.is_lower, init_state(found.point), stays), found.passes


def _next_scale(state: NewtonState, diagonal: Array) -> Array:
    """Returns each coordinate's scale, which is the square root of its curvature.

    Where the loss has no curvature, the scale is that of a square a·(x − b)² with the same value
    and slope, or the previous scale if that is larger.
    """
    xp, at = namespace(diagonal), state.point
    from_slope = abs(at.grad) / xp.sqrt(2 * xp.where(at.loss == 0, 1, abs(at.loss)))
    measured = xp.sqrt(abs(diagonal))
    # A damped step is safer if the scale falls slowly. An undamped step needs the true scale.
    smoothed = xp.maximum(measured, xp.where(state.damping > 0, state.scale / 2, 0))
    return xp.where(
        (measured > 0) & (measured < xp.inf), smoothed, xp.maximum(from_slope, state.scale)
    )


def _next_state(
    objective: Objective, tolerance: Tolerance, state: NewtonState, trial: Trial
) -> NewtonState:
    """Accepts or rejects the trial step, and updates the damping and the status."""
    xp, at, scale, step = namespace(state.scale), state.point, state.scale, trial.step
    allowed, gap = tolerance.at(at.loss), xp.maximum(step.predicted, trial.gain)
    negligible = xp.maximum(allowed, resolution(objective, at, scale))
    # Even if the gap is below the params' rounding error, a fit continues while the loss still
    # falls measurably and is not yet zero to within that error.
    rounding = _params_rounding(objective, at, scale)
    is_loss_flat = at.loss - trial.point.loss <= xp.maximum(allowed, _loss_rounding(objective, at))
    is_small = (gap <= negligible) & (is_loss_flat | (abs(at.loss) <= rounding))
    is_undamped = state.damping == 0
    rough_gap = xp.where(is_undamped, step.rough_gain, state.rough_gap)

    # A damped step says nothing about the gap, so once such steps gain little the damping is reset.
    # If the loss has not fallen since the last reset, another would not help.
    has_fallen = state.checked_loss - at.loss > negligible
    drops_damping = is_small & has_fallen
    is_exhausted = is_small & ~has_fallen & (trial.is_poor | (gap <= rounding))
    move = scale * (trial.point.x - at.x)
    is_damping_dominated = state.damping * dot(move, move) > _DAMPING_DOMINANCE * trial.descent
    failed_steps = state.misses + (is_damping_dominated & ~trial.accepted)

    # Once the steps are exhausted, a gradient that may be only rounding error has been tried at
    # every damping, so `rough_gap` can decide.
    is_minimum = is_undamped & step.complete & is_small | is_exhausted & (rough_gap <= negligible)
    meets_tolerance = step.complete & (xp.maximum(gap, objective.epsilon * abs(at.loss)) <= allowed)
    status = xp.where(is_exhausted | (failed_steps >= _MAX_FAILED_DAMPED_STEPS), STUCK, RUNNING)
    status = xp.where(is_minimum, xp.where(meets_tolerance, TOLERANCE_MET, DTYPE_LIMIT), status)

    # If the loss falls forever without a minimum, its curvature shrinks until it underflows.
    info = xp.finfo(scale.dtype)
    is_near_underflow = scale < (info.tiny / info.eps) ** 0.5
    has_vanished = (is_near_underflow & (scale > 0)).any() & (
        (status != RUNNING) | is_near_underflow.all()
    )
    has_vanished |= (
        (abs(at.loss) < info.tiny / info.eps) & (at.loss != 0) & (dot(at.grad, at.x) < 0)
    )
    damping = next_damping(at, scale, state.damping, trial, objective.epsilon)
    return NewtonState(
        select(trial.accepted, trial.point, at),
        scale,
        xp.where(drops_damping, 0, damping),
        rough_gap,
        xp.where(drops_damping, at.loss, state.checked_loss),
        failed_steps,
        xp.where(has_vanished, STALLED, status).astype("int32"),
    )
