"""The recipe and the sizes of the solver for finite sums."""

import math

import optax

from hybrid_optax._base.trees import pytree, static
from hybrid_optax._base.types import Scalar
from hybrid_optax._stages.acceleration import accelerate
from hybrid_optax._stages.averaging import average
from hybrid_optax._stages.handover import Handover, until_handover
from hybrid_optax._stages.safeguard import safeguard
from hybrid_optax._stages.stepless import stepless
from hybrid_optax._stages.steps import SAFETY, steps, unless_zero
from hybrid_optax._transforms.proximal import Penalty
from hybrid_optax.methods._method import Sizes
from hybrid_optax.methods._recipe import Recipe
from hybrid_optax.problems._problem import Problem

_SHARE_OF_ROWS, _SHARE_OF_WIDE_ROWS = 1 / 6, 1 / 12
_FEWEST_STEPS, _FEWEST_ON_FEW_ROWS = 16, 4


@pytree
class Solver(Recipe):
    """`beta` is None for 0, which needs no second batch. With `handover`, it says when to stop.

    `units` is a diagonal preconditioner with one scale per leaf, where the problem knows one.
    """

    safety: Scalar
    beta: Scalar | None = None
    penalty: Penalty | None = None
    handover: Handover | None = None
    units: optax.Updates | None = None
    takes_steps: bool = static(default=True)

    @classmethod
    def of(cls, beta: Scalar | None = None, safety: Scalar | None = None) -> "Solver":
        return cls(SAFETY if safety is None else safety, unless_zero(beta))

    def build(self) -> optax.GradientTransformationExtraArgs:
        if self.takes_steps:
            own = average(steps(self.penalty, self.beta, self.safety, self.units))
            stage = accelerate(own, self.penalty)
        else:
            stage = stepless(self.units)
        solver = safeguard(stage, self.penalty)
        if self.handover is None:
            return solver
        return until_handover(self.handover, solver, self.penalty)

    @property
    def settings(self) -> dict[str, Scalar]:
        return {"safety": self.safety, "beta": 0.0 if self.beta is None else self.beta}

    @property
    def reads_second_batch(self) -> bool:
        return self.beta is not None

    def stage_cost(self, sizes: Sizes) -> int:
        first, second = sizes.batches
        step = 2 * first + (0 if self.beta is None else 2 * second)
        return sizes.init_batch_size + (sizes.num_steps - 1) * step


def has_exact_snapshots(problem: Problem) -> bool:
    return problem.size is not None and not problem.needs_key


def drawable(problem: Problem, batch_size: int) -> int:
    return batch_size + -batch_size % problem.batch_multiple


def wide_stage(problem: Problem) -> Sizes | None:
    """Where a step's work on the params would outweigh its batch: a few large batches, or none.

    Those hide which features are rare, so the problem must know the units for the solver.
    """
    usual = one_stage(problem)
    if problem.rows_as_dear_as_params <= usual.batch_size or problem.units is None:
        return None
    drawn = int(_SHARE_OF_WIDE_ROWS * problem.evaluation_size)
    num_steps = drawn // problem.rows_as_dear_as_params
    if num_steps < _FEWEST_STEPS:
        return usual._replace(num_steps=1)
    batch = drawn // num_steps
    return usual._replace(num_steps=1 + num_steps, batch_size=batch, second_batch_size=batch)


def one_stage(problem: Problem, batch_size: int | None = None, second: int | None = None) -> Sizes:
    size = problem.evaluation_size
    batch = batch_size or drawable(problem, max(min(size, 2), math.isqrt(size) // 4))
    fewest = min(max(size // 2, _FEWEST_ON_FEW_ROWS), _FEWEST_STEPS)
    num_steps = 1 + max(fewest, int(_SHARE_OF_ROWS * size / batch))
    return Sizes(num_steps, batch, size, 1, True, second or batch)
