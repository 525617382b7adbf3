"""The recipe and the sizes of the solver for finite sums."""

import math

import optax

from hybrid_optax._base.trees import pytree, static
from hybrid_optax._base.types import Scalar
from hybrid_optax._stages.acceleration import Acceleration
from hybrid_optax._stages.adapters import as_transformation
from hybrid_optax._stages.averaging import Averaging
from hybrid_optax._stages.safeguard import Safeguard
from hybrid_optax._stages.stepless import Stepless
from hybrid_optax._stages.steps import SAFETY, Steps, unless_zero
from hybrid_optax._transforms.proximal import Penalty
from hybrid_optax.methods._method import Sizes
from hybrid_optax.methods._recipe import Recipe
from hybrid_optax.problems._problem import Problem

_SHARE_OF_ROWS, _SHARE_OF_WIDE_ROWS = 1 / 6, 1 / 12
_FEWEST_STEPS, _FEWEST_ON_FEW_ROWS = 16, 4


@pytree
class Solver(Recipe):
    """`beta` is None for 0, which needs no second batch.

    `scales` is a diagonal preconditioner with one scale per leaf, where the problem knows one.
    """

    safety: Scalar
    beta: Scalar | None = None
    penalty: Penalty | None = None
    scales: optax.Updates | None = None
    takes_steps: bool = static(default=True)

    @classmethod
    def of(cls, beta: Scalar | None = None, safety: Scalar | None = None) -> "Solver":
        return cls(SAFETY if safety is None else safety, unless_zero(beta))

    def build(self) -> optax.GradientTransformationExtraArgs:
        return as_transformation("auto", self.part())

    def part(self) -> Safeguard:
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
        first, second = sizes.batches
        step = 2 * first + (0 if self.beta is None else 2 * second)
        return sizes.init_batch_size + (sizes.num_steps - 1) * step


def has_exact_snapshots(problem: Problem) -> bool:
    return problem.size is not None and not problem.needs_key


def rounded_up(size: int, multiple: int) -> int:
    return size + -size % multiple


def wide_stage(problem: Problem) -> Sizes | None:
    """Where a step's work on the params would outweigh its batch: a few large batches, or none.

    Those hide which features are rare, so the problem must know the scales for the solver.
    """
    usual, hints = one_stage(problem), problem.hints
    if hints.rows_per_params_pass <= usual.batch_size or hints.scales is None:
        return None
    drawn = int(_SHARE_OF_WIDE_ROWS * problem.evaluation_size)
    num_steps = drawn // hints.rows_per_params_pass
    if num_steps < _FEWEST_STEPS:
        return usual._replace(num_steps=1)
    batch = drawn // num_steps
    return usual._replace(num_steps=1 + num_steps, batch_size=batch, second_batch_size=batch)


def one_stage(problem: Problem, batch_size: int | None = None, second: int | None = None) -> Sizes:
    size = problem.evaluation_size
    usual = max(min(size, 2), math.isqrt(size) // 4)
    batch = batch_size or rounded_up(usual, problem.storage.batch_multiple)
    fewest = min(max(size // 2, _FEWEST_ON_FEW_ROWS), _FEWEST_STEPS)
    num_steps = 1 + max(fewest, int(_SHARE_OF_ROWS * size / batch))
    return Sizes(num_steps, batch, size, 1, True, second or batch)
