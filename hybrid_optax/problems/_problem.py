"""The interface through which the optimization loop uses an objective."""

import abc
import dataclasses
from collections.abc import Collection
from typing import Any, Self

import jax
import optax
from jax.typing import ArrayLike

from hybrid_optax._base.checks import positive, whole_number
from hybrid_optax._base.contexts import full_precision
from hybrid_optax._base.trees import static, widen
from hybrid_optax._base.types import Scalar
from hybrid_optax._compat.retired_members import RetiredProblemMembers
from hybrid_optax._compat.stored_names import ReadsOldPickles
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

# Any fixed seed would do. It makes every evaluation use the same samples.
_EVALUATION_SEED = 1905_05920


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Problem(abc.ABC, ReadsOldPickles, RetiredProblemMembers):
    """An objective f(x) = E[loss(x, sample)].

    Build one with `finite_sum`, `expectation`, `out_of_core` or a function of `hx.problems`.

    Attributes:
        loss: `loss(params, batch)`, the mean loss over a batch.
        smoothness: The Lipschitz constant L of the gradient, or None if it is not known.
        size: The number of rows n, or None for an expectation.
        needs_key: Whether the loss takes a random key as its third argument.
        batch_sharding: How each batch is split among devices, or None if it is not split.
    """

    loss: Loss
    smoothness: Scalar | None
    size: int | None = static()
    needs_key: bool = static(default=False)
    batch_sharding: jax.sharding.NamedSharding | None = static(default=None)

    def evaluate(self, params: optax.Params) -> tuple[jax.Array, optax.Updates]:
        """Returns the loss and its gradient over all the data.

        An expectation is evaluated on one fixed sample, which is the same at every call.

        Args:
            params: The point at which to evaluate the objective.

        Returns:
            The loss, and its gradient with the structure of `params`.

        Examples:
            >>> import jax.numpy as jnp, hybrid_optax as hx
            >>> problem = hx.finite_sum(lambda x, rows: jnp.mean((x - rows) ** 2), jnp.arange(4.0))
            >>> loss, gradient = problem.evaluate(0.0)
            >>> float(loss), float(gradient)
            (3.5, -3.0)
        """
        self.check_params(params)
        with full_precision():
            return self.snapshot(params, evaluation_key(), self.evaluation_size, True)

    @property
    @abc.abstractmethod
    def evaluation_size(self) -> int:
        """The number of samples that `evaluate` uses."""

    @property
    def slopes_shape(self) -> tuple[int, ...] | None:
        """The shape of ∂loss/∂prediction for one row, or None if this is not a linear model."""
        return None

    @property
    @abc.abstractmethod
    def storage(self) -> Storage:
        """Where the samples are stored.

        It must not read an array, since the problem of a sweep may lack its arrays.
        """

    @property
    def hints(self) -> Hints:
        """The properties of the objective that a solver may rely on."""
        if not isinstance(self.loss, Captured):
            return Hints()
        max_computed = max(program.intermediate_size for program in self.loss.programs)
        return Hints(numbers_per_gradient=1 + max_computed // min(self.evaluation_size, CHUNK_SIZE))

    def check_params(self, params: optax.Params) -> None:  # noqa: B027
        """Raises if the problem can tell that `params` do not fit it."""

    def snapshot_size(self, wanted: int) -> int:
        """Returns the number of samples that a snapshot uses when `wanted` are asked for.

        A request for n or more gives the exact gradient, which costs n.
        """
        wanted = whole_number("init_batch_size", wanted)
        return min(wanted, self.size or wanted)

    @abc.abstractmethod
    def captured(self, params: optax.Params, requests: Collection[Request]) -> Self:
        """Returns the problem with its functions traced for these requests.

        Tracing fixes the current values of whatever the functions close over. The result works only
        for the batch sizes that were requested.
        """

    @abc.abstractmethod
    def snapshot(
        self, params: optax.Params, key: jax.Array, count: int, replace: bool
    ) -> ValueAndGrad:
        """Returns the mean loss and gradient over `count` samples, computed a chunk at a time."""

    @abc.abstractmethod
    def draw(self, key: jax.Array, shape: tuple[int, ...], replace: bool) -> Batch:
        """Draws batches of `shape[-1]` samples each, with the leading axes `shape[:-1]`."""

    def draw_singles(self, key: jax.Array, count: int) -> Batch:
        """Draws `count` batches of one sample each, distinct if the problem can ensure that."""
        return self.draw(key, (count, 1), replace=True)

    def fetch(self, drawn: Batch) -> Batch:
        """Turns one drawn batch into the input of `value_and_grad`, such as by gathering rows."""
        return drawn

    def value_and_grad(self, params: optax.Params, batch: Batch) -> ValueAndGrad:
        """Returns the mean loss and gradient on a batch."""
        return derived(self.loss, with_gradient)(params, *loss_arguments(batch, self.needs_key))

    def grad_diff(self, params: optax.Params, earlier: optax.Params, batch: Batch) -> optax.Updates:
        """Returns the gradient at `params` minus the gradient at `earlier`, on the same batch."""
        grads = (widen(self.value_and_grad(point, batch)[1]) for point in (params, earlier))
        return optax.tree.sub(*grads)

    def segments(self, sizes: BlockSizes) -> Any:
        """Returns the `Segments` for fast steps on wide sparse rows, or None."""
        return None


def evaluation_request(problem: Problem) -> Request:
    """Returns the request that the problem must be captured for, so that `evaluate` works."""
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
