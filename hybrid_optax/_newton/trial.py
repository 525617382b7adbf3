"""Proposes a step, evaluates it, and estimates how much of the outcome is rounding error."""

from typing import NamedTuple

from hybrid_optax._newton.arrays import Array, dot, length, namespace
from hybrid_optax._newton.linear_solve import Goal
from hybrid_optax._newton.objective import Hessian, Objective, Point, Tolerance
from hybrid_optax._newton.step import Proposal, newton_step

# The relative rounding errors of the loss and of the scaled gradient, in machine epsilons.
LOSS_ROUNDING, _GRADIENT_ROUNDING = 4, 0.25
_POOR_GAIN_RATIO = 0.25
_PRODUCTS_PER_PARAM, _MAX_PRODUCTS_TO_CONFIRM = 4, 4000  # For a solve that has no matrix.
_MAX_SHRINK_FACTOR, _MIN_SHRINK_FACTOR = 0.5, 0.1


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
    return newton_step(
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
        return loss_rounding(objective, at) + objective.epsilon * sensitivity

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
    return loss_rounding(objective, at) + params_rounding(objective, at, scale)


def loss_rounding(objective: Objective, at: Point) -> Array:
    return LOSS_ROUNDING * objective.epsilon * abs(at.loss)


def params_rounding(objective: Objective, at: Point, scale: Array) -> Array:
    """Returns the rise in the loss from rounding each param by half a unit in the last place."""
    rounding, info = objective.epsilon / 2 * scale * at.x, namespace(at.x).finfo(at.x.dtype)
    # Towards a minimum of 0 at the origin, only underflow ends the descent.
    nears_origin = dot(at.grad, at.x) >= 0
    return dot(rounding, rounding) / 2 + nears_origin * (info.tiny / info.eps)
