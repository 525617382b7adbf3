"""Proposes a step, tries it, and says how much of the outcome is only rounding."""

from typing import NamedTuple

from hybrid_optax._newton.arrays import Array, dot, length, namespace
from hybrid_optax._newton.linear_solve import Goal
from hybrid_optax._newton.objective import Curvature, Objective, Point, Tolerance
from hybrid_optax._newton.step import Step, newton_step

LOSS_ROUNDING, _GRADIENT_ROUNDING = 4, 0.25
_POOR_RATIO = 0.25
_LEAST_CUT, _MOST_CUT = 0.5, 0.1


class Trial(NamedTuple):
    """A step that was tried.

    Attributes:
        step: What was proposed.
        point: Where it led. The loss is infinite if it or the gradient is not finite.
        descent: The fall of the loss to first order.
        gain: Its true fall.
        accepted: Whether to go on from there.
    """

    step: Step
    point: Point
    descent: Array
    gain: Array
    accepted: Array

    @property
    def is_poor(self) -> Array:
        predicted = self.step.predicted
        return ~(self.accepted & (self.gain > _POOR_RATIO * predicted) & (predicted > 0))


def propose(
    objective: Objective,
    tolerance: Tolerance,
    at: Point,
    curvature: Curvature,
    scale: Array,
    damping: Array,
) -> Step:
    xp = namespace(at.x)
    # In least squares, this is the size of a residual, and so of a row's scaled gradient.
    size = xp.sqrt(2 * abs(at.loss))
    negligible = xp.maximum(tolerance.at(at.loss), resolution(objective, at, scale))
    noise = _GRADIENT_ROUNDING * objective.epsilon * size
    goal = Goal(negligible, noise, curvature.accuracy, curvature.is_sampled)
    # A param that the loss ignores may still have a penalty, which should move it all the way.
    unknown = xp.where((at.x != 0) & (size > 0), size / abs(at.x), 1)
    return newton_step(objective, at, curvature, xp.where(scale > 0, scale, unknown), damping, goal)


def try_step(objective: Objective, at: Point, scale: Array, step: Step) -> Trial:
    xp, new = namespace(at.x), objective.evaluate(step.target)
    move = new.x - at.x
    descent = -dot(at.grad, move) - (new.penalty - at.penalty)
    is_finite = xp.isfinite(new.loss) & xp.isfinite(new.grad).all()

    def noise(x: Array) -> Array:
        """How far rounding can move the loss, in its sum and in what it computes from params."""
        reach = xp.sqrt(2 * abs(at.loss)) * length(scale * x)
        return loss_rounding(objective, at) + objective.epsilon * reach

    # Where rounding hides the fall, the slopes at both ends still show it.
    fall, by_slopes = at.loss - new.loss, descent - dot(new.grad - at.grad, move) / 2
    here = noise(at.x)
    is_hidden = xp.maximum(abs(fall - by_slopes), step.predicted) <= here
    gain = xp.where(is_finite, xp.where(is_hidden, by_slopes, fall), -xp.inf)
    # This keeps the params from drifting along a direction whose slope is only rounding.
    least_gain = xp.where(is_hidden, 0, xp.maximum(noise(new.x) - here, 0))
    new = new._replace(loss=xp.where(is_finite, new.loss, xp.inf))
    return Trial(step, new, descent, gain, gain > least_gain)


def next_damping(at: Point, scale: Array, damping: Array, trial: Trial, epsilon: float) -> Array:
    """After a poor step, the damping that would shorten it to the minimum of a parabola.

    After a good one, it falls by Nielsen's rule.
    """
    xp, predicted = namespace(at.x), trial.step.predicted
    move, descent = scale * (trial.step.target - at.x), xp.maximum(trial.descent, predicted)
    cut = xp.clip(descent / (descent - trial.gain) / 2, _MOST_CUT, _LEAST_CUT)
    # A step that promised many times the whole loss was too long by that factor.
    cut = xp.fmin(cut, xp.maximum(2 * abs(at.loss) / descent, epsilon**0.5))
    added = (1 / cut - 1) * xp.maximum(descent / dot(move, move), damping)
    raised = xp.where((added > 0) & (added < xp.inf), damping + added, 1 + damping / _MOST_CUT)
    lowered = damping * xp.clip(1 - (2 * trial.gain / predicted - 1) ** 3, _MOST_CUT, 1)
    return xp.where(trial.is_poor, raised, lowered)


def resolution(objective: Objective, at: Point, scale: Array) -> Array:
    """The least gap that can be told from none: the rounding of the loss and of the params."""
    return loss_rounding(objective, at) + params_rounding(objective, at, scale)


def loss_rounding(objective: Objective, at: Point) -> Array:
    return LOSS_ROUNDING * objective.epsilon * abs(at.loss)


def params_rounding(objective: Objective, at: Point, scale: Array) -> Array:
    """What rounding each param by half a unit in its last place adds to the loss."""
    rounding, info = objective.epsilon / 2 * scale * at.x, namespace(at.x).finfo(at.x.dtype)
    # Towards a minimum of 0 at the origin, only underflow ends the descent.
    nears_origin = dot(at.grad, at.x) >= 0
    return dot(rounding, rounding) / 2 + nears_origin * (info.tiny / info.eps)
