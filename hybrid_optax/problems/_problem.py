"""What the kernel needs from an objective. docs/architecture.md lists the interface."""

import abc
import dataclasses
from collections.abc import Collection
from typing import TYPE_CHECKING, Self

import jax
import optax
from jax.typing import ArrayLike

from hybrid_optax._base.checks import positive, whole_number
from hybrid_optax._base.contexts import full_precision
from hybrid_optax._base.trees import static, widen
from hybrid_optax._base.types import Scalar
from hybrid_optax._tracing.capture import Captured, derived
from hybrid_optax.problems._batches import (
    CHUNK_SIZE,
    Batch,
    Request,
    ValueAndGrad,
    default_key_dtype,
)
from hybrid_optax.problems._hints import Hints, Storage
from hybrid_optax.problems._loss import Loss, loss_arguments, with_gradient

if TYPE_CHECKING:
    from hybrid_optax.problems._linear.wide import BlockSizes, Segments

_EVALUATION_SEED = 1905_05920


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Problem(abc.ABC):
    """An objective f(x) = E[loss(x, sample)], from `finite_sum`, `expectation` and the like.

    Attributes:
        loss: `loss(params, batch)`, the mean over a batch.
        smoothness: L, or None when it is not known.
        size: n, or None for an expectation.
    """

    loss: Loss
    smoothness: Scalar | None
    size: int | None = static()
    needs_key: bool = static(default=False)
    batch_sharding: jax.sharding.NamedSharding | None = static(default=None)

    def evaluate(self, params: optax.Params) -> tuple[jax.Array, optax.Updates]:
        """The loss and gradient over all data, or over an expectation's fixed test sample."""
        self.check_params(params)
        with full_precision():
            return self.snapshot(params, evaluation_key(), self.evaluation_size, True)

    @property
    @abc.abstractmethod
    def evaluation_size(self) -> int:
        """The samples that `evaluate` uses."""

    @property
    def slopes_shape(self) -> tuple[int, ...] | None:
        """For a linear model, the shape of ∂loss/∂prediction for one row; otherwise None."""
        return None

    @property
    @abc.abstractmethod
    def storage(self) -> Storage:
        """Where the samples are. It reads no array, since a sweep's problem may lack them."""

    @property
    def hints(self) -> Hints:
        """What a solver may assume."""
        if not isinstance(self.loss, Captured):
            return Hints()
        most = max(program.numbers_computed for program in self.loss.programs)
        return Hints(numbers_per_gradient=1 + most // min(self.evaluation_size, CHUNK_SIZE))

    def check_params(self, params: optax.Params) -> None:  # noqa: B027
        """Raises if the problem can tell that `params` do not fit it."""

    def snapshot_size(self, wanted: int) -> int:
        """From n up, a snapshot is the exact gradient and costs n."""
        wanted = whole_number("init_batch_size", wanted)
        return min(wanted, self.size or wanted)

    @abc.abstractmethod
    def captured(self, params: optax.Params, requests: Collection[Request]) -> Self:
        """The problem with its functions as they are now, good for these requests alone."""

    @abc.abstractmethod
    def snapshot(
        self, params: optax.Params, key: jax.Array, count: int, replace: bool
    ) -> ValueAndGrad:
        """The mean loss and gradient over `count` samples, a chunk at a time."""

    @abc.abstractmethod
    def draw(self, key: jax.Array, shape: tuple[int, ...], replace: bool) -> Batch:
        """Batches of `shape[-1]` samples, with the leading axes `shape[:-1]`."""

    def draw_singles(self, key: jax.Array, count: int) -> Batch:
        """`count` batches of one sample, distinct where the problem can see to that."""
        return self.draw(key, (count, 1), replace=True)

    def fetch(self, drawn: Batch) -> Batch:
        """Turns one drawn batch into what `value_and_grad` takes, as by gathering its rows."""
        return drawn

    def value_and_grad(self, params: optax.Params, batch: Batch) -> ValueAndGrad:
        """The mean loss and gradient on a batch."""
        return derived(self.loss, with_gradient)(params, *loss_arguments(batch, self.needs_key))

    def grad_diff(self, params: optax.Params, earlier: optax.Params, batch: Batch) -> optax.Updates:
        """The gradient at `params` minus that at `earlier`, on one batch."""
        ends = (widen(self.value_and_grad(point, batch)[1]) for point in (params, earlier))
        return optax.tree.sub(*ends)

    def segments(self, sizes: "BlockSizes") -> "Segments | None":
        """A faster way to take a block's steps on wide sparse rows, or None if there is none."""
        return None


def evaluation_request(problem: Problem) -> Request:
    """What the problem must be captured for, so that `evaluate` works."""
    return Request(problem.evaluation_size, default_key_dtype(), is_snapshot=True)


def evaluation_key() -> jax.Array:
    return jax.random.key(_EVALUATION_SEED)


def checked_smoothness(smoothness: ArrayLike | None) -> Scalar | None:
    return None if smoothness is None else positive("smoothness", smoothness)


def checked_problem(problem: object) -> Problem:
    if not isinstance(problem, Problem):
        raise ValueError(
            "`problem` must come from hx.finite_sum, hx.expectation, hx.out_of_core or "
            f"hx.problems; got {type(problem).__name__}."
        )
    return problem
