"""The recipe and the stage sizes of the finite-sum solver, whose parts are in `hx.stages`."""

import math

import optax

from hybrid_optax._base.trees import pytree, static
from hybrid_optax._base.types import Scalar
from hybrid_optax._stages.acceleration import Acceleration, Stepless
from hybrid_optax._stages.protocol import as_transformation
from hybrid_optax._stages.safeguard import Safeguard
from hybrid_optax._stages.steps import SAFETY, Averaging, Steps, none_if_zero
from hybrid_optax._transforms.proximal import Penalty
from hybrid_optax.methods._method import Recipe, Sizes
from hybrid_optax.problems._problem import Problem

# The fraction of the rows that the mini-batches of one stage hold, usually and on wide data.
_ROW_FRACTION, _WIDE_ROW_FRACTION = 1 / 6, 1 / 12
# The minimum number of mini-batch steps in a stage, usually and on a tiny data set.
_MIN_STEPS, _MIN_STEPS_ON_FEW_ROWS = 16, 4


@pytree
class Solver(Recipe):
    """The recipe for preconditioned SVRG with averaging, L-BFGS acceleration and a safeguard.

    Attributes:
        safety: The factor on the step size.
        beta: The weight of the SARAH term. None stands for 0, which needs no second batch.
        penalty: The penalty of the proximal steps, or None.
        scales: A diagonal preconditioner with one scale per leaf, or None if none is known.
        takes_steps: Whether a stage takes mini-batch steps. If not, the solver is safeguarded
            L-BFGS on the snapshots.
    """

    safety: Scalar
    beta: Scalar | None = None
    penalty: Penalty | None = None
    scales: optax.Updates | None = None
    takes_steps: bool = static(default=True)

    @classmethod
    def of(cls, beta: Scalar | None = None, safety: Scalar | None = None) -> "Solver":
        """Returns the solver with defaults for the arguments that are None."""
        return cls(SAFETY if safety is None else safety, none_if_zero(beta))

    def build(self) -> optax.GradientTransformationExtraArgs:
        return as_transformation("auto", self.part())

    def part(self) -> Safeguard:
        """Returns the solver's nested parts, with the safeguard outermost."""
        if not self.takes_steps:
            return Safeguard(Stepless(self.scales), self.penalty)
        steps = Steps(self.penalty, self.beta, self.safety, self.scales)
        return Safeguard(Acceleration(Averaging(steps), self.penalty), self.penalty)

    @property
    def settings(self) -> dict[str, Scalar]:
        return {"safety": self.safety, "beta": 0.0 if self.beta is None else self.beta}

    @property
    def reads_second_batch(self) -> bool:
        return self.beta is not None

    def stage_cost(self, sizes: Sizes) -> int:
        """Returns the number of single-sample gradients in one stage."""
        first, second = sizes.batches
        step = 2 * first + (0 if self.beta is None else 2 * second)
        return sizes.init_batch_size + (sizes.num_steps - 1) * step


def has_exact_snapshots(problem: Problem) -> bool:
    """Returns whether the problem is a finite sum with a deterministic loss."""
    return problem.size is not None and not problem.needs_key


def rounded_up(size: int, multiple: int) -> int:
    """Returns `size` rounded up to a multiple of `multiple`."""
    return size + -size % multiple


def wide_stage_sizes(problem: Problem) -> Sizes | None:
    """Returns the sizes of a stage on wide data, or None if the usual sizes apply.

    Data is wide if a step's pass over the params takes longer than its batch's gradients. The stage
    then has a few large batches, or none. Large batches hide which features are rare, so this
    applies only if the problem supplies a preconditioner.
    """
    usual, hints = stage_sizes(problem), problem.hints
    if hints.rows_per_params_pass <= usual.batch_size or hints.scales is None:
        return None
    rows_per_stage = int(_WIDE_ROW_FRACTION * problem.evaluation_size)
    num_steps = rows_per_stage // hints.rows_per_params_pass
    if num_steps < _MIN_STEPS:
        return usual._replace(num_steps=1)
    batch = rows_per_stage // num_steps
    return usual._replace(num_steps=1 + num_steps, batch_size=batch, second_batch_size=batch)


def stage_sizes(
    problem: Problem, batch_size: int | None = None, second: int | None = None
) -> Sizes:
    """Returns the usual sizes of one stage of the solver.

    The stage has an exact snapshot, then batches of about √n/4 rows that hold n/6 rows in all.
    `second` is the size of the second batch.
    """
    size = problem.evaluation_size
    default_batch = max(min(size, 2), math.isqrt(size) // 4)
    batch = batch_size or rounded_up(default_batch, problem.storage.batch_multiple)
    min_steps = min(max(size // 2, _MIN_STEPS_ON_FEW_ROWS), _MIN_STEPS)
    num_steps = 1 + max(min_steps, int(_ROW_FRACTION * size / batch))
    return Sizes(num_steps, batch, size, 1, True, second or batch)
