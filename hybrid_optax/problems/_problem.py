"""`Problem`, the interface of an objective, with its batches, its loss and its hints."""

import abc
import dataclasses
import functools
from collections.abc import Callable, Collection
from typing import Any, NamedTuple, Self, TypeAlias

import jax
import jax.numpy as jnp
import optax
from jax.sharding import Mesh
from jax.typing import ArrayLike

from hybrid_optax._base.checks import positive, whole_number
from hybrid_optax._base.differences import full_precision
from hybrid_optax._base.trees import add_compensated, copy_like, static, widen
from hybrid_optax._base.types import Arrays, Scalar
from hybrid_optax._compat.retired_members import RetiredProblemMembers
from hybrid_optax._compat.stored_names import ReadsOldPickles
from hybrid_optax._tracing.capture import Captured, capture, derived

CHUNK_SIZE = 1024
"""The number of rows that a snapshot evaluates at once."""

ValueAndGrad: TypeAlias = tuple[jax.Array, optax.Updates]

Loss: TypeAlias = Callable[..., Scalar]
"""`loss(params, batch)`, or with `needs_key`, `loss(params, batch, key)`."""

# Any fixed seed would do. It makes every evaluation use the same samples.
_EVALUATION_SEED = 1905_05920

Chunks: TypeAlias = Callable[[jax.Array, int], Arrays]
"""`chunks(first, count)` returns `count` of a snapshot's rows, starting at `first`."""


class Batch(NamedTuple):
    """A batch of samples with its random key.

    Attributes:
        samples: The samples. For a finite sum, `draw` returns row indices here, and `fetch`
            replaces them with the rows.
        key: The key that every gradient on these samples shares, or None if the loss takes none.
    """

    samples: Arrays
    key: Arrays


class Request(NamedTuple):
    """A number of samples that a run will ask a problem for.

    Attributes:
        size: The number of samples.
        key_dtype: The dtype of the random key that will draw them.
        is_snapshot: Whether they are evaluated in chunks, as a snapshot, rather than as one batch.
    """

    size: int
    key_dtype: object
    is_snapshot: bool = False


def chunk_lengths(count: int) -> list[int]:
    """Returns the lengths of a snapshot's chunks: that of a full one, and the remainder."""
    return [length for length in (min(count, CHUNK_SIZE), count % CHUNK_SIZE) if length]


def batch_shapes(
    requests: Collection[Request], lengths_of_snapshot: Callable[[int], list[int]] = chunk_lengths
) -> list[tuple[int, jax.ShapeDtypeStruct]]:
    """Returns the length and the abstract key of each kind of batch that the requests need."""
    return [
        (length, jax.ShapeDtypeStruct((), key_dtype))
        for size, key_dtype, is_snapshot in requests
        for length in (lengths_of_snapshot(size) if is_snapshot else [size])
    ]


def default_key_dtype() -> object:
    return _key_dtype(jax.config.jax_default_prng_impl)  # type: ignore[attr-defined]


@functools.cache
def _key_dtype(generator: str) -> object:
    return jax.eval_shape(lambda: jax.random.key(0, impl=generator)).dtype


def captured_loss(
    loss: Loss, needs_key: bool, params: optax.Params, batches: Collection[Batch]
) -> Loss:
    """Captures the loss together with its gradient, for batches shaped like these."""
    examples = [(params, *loss_arguments(batch, needs_key)) for batch in batches]
    return capture(loss, examples, with_gradient)


def loss_arguments(batch: Batch, needs_key: bool) -> tuple[Arrays, ...]:
    """Returns the arguments that the loss takes after the params."""
    return batch if needs_key else batch[:1]


def loss_key(key: jax.Array) -> jax.Array:
    """Derives the loss's own key from the one that draws its samples."""
    return jax.random.fold_in(key, 2**31 - 1)  # Far from the indices that `split` uses.


def loss_keys(needs_key: bool, key: jax.Array, shape: tuple[int, ...]) -> jax.Array | None:
    """Returns one key for each batch of a draw of this shape, or None if the loss takes none."""
    return jax.random.split(loss_key(key), shape[:-1]) if needs_key else None


def with_gradient(loss: Loss) -> Callable[..., ValueAndGrad]:
    """Returns a function for the loss and its gradient, which checks that the loss is a scalar."""

    def checked(params: optax.Params, *batch: Arrays) -> Scalar:
        value = loss(params, *batch)
        shapes = jax.tree.map(jnp.shape, value)
        if shapes != ():
            raise ValueError(
                f"`loss` must return one number, the mean over the batch; got shape {shapes}. "
                "End it with jnp.mean, and pass other outputs as `metrics`."
            )
        return value

    def value_and_grad(params: optax.Params, *batch: Arrays) -> ValueAndGrad:
        value, gradient = jax.value_and_grad(checked)(params, *batch)
        # For complex params, the direction of descent is the conjugate of JAX's gradient.
        return value, optax.tree.conj(gradient)

    return value_and_grad


class Storage(NamedTuple):
    """Where a problem's samples are stored, and how large they are.

    Attributes:
        numbers_per_sample: The number of scalars in one sample.
        mesh: The devices among which the rows are divided, or None if they are not divided.
        out_of_core: The `OutOfCore` problem that reads the rows, or None if they are in memory.
    """

    numbers_per_sample: int
    mesh: Mesh | None = None
    out_of_core: Any = None

    @property
    def batch_multiple(self) -> int:
        """The number that every batch size must be a multiple of."""
        return 1 if self.mesh is None else self.mesh.size


class Hints(NamedTuple):
    """The known properties of an objective. The defaults assume nothing.

    Attributes:
        numbers_per_gradient: The cost of one row's gradient, as the number of scalars that it
            computes. For a user's loss, it is known once the problem is captured.
        rows_per_params_pass: The number of rows whose gradients take as long as one pass over the
            params.
        has_sparse_rows: Whether the rows are those of a sparse matrix.
        is_quadratic: Whether the Hessian is the same everywhere.
        is_convex: Whether the loss is known to be convex, so that it has no saddle or plateau.
        may_have_kinks: False if the gradient is known to be smooth.
        has_ridge: Whether the regularizer may be a weighted sum of squares, with weights from zero.
        ridge_proves_gap: Whether that ridge is on every param and the rest of the loss is convex,
            so that the gradient's norm bounds f − f*.
        linear: A linear model's `LinearDerivatives`, which are cheaper than automatic ones.
        scales: A function that returns a diagonal preconditioner with one scale per leaf, or None
            if none is known.
        standardized: A function that returns an equivalent problem with less rounding error, and
            their `Standardization`. Its argument says whether the leaf of a given name is
            penalized, since such a leaf must not be transformed.
        canonical: A function that returns equivalent params in canonical form, such as softmax
            intercepts that sum to zero. Its second argument says whether there is a penalty.
    """

    numbers_per_gradient: int = 1
    rows_per_params_pass: int = 1
    has_sparse_rows: bool = False
    is_quadratic: bool = False
    is_convex: bool = False
    may_have_kinks: bool = True
    has_ridge: bool = False
    ridge_proves_gap: bool = False
    linear: Any = None
    scales: Callable[[], optax.Updates] | None = None
    standardized: Callable[[Callable[[str], bool]], tuple["Problem", Any]] | None = None
    canonical: Callable[[optax.Params, bool], optax.Params] | None = None


class BlockSizes(NamedTuple):
    """The sizes of a run that decide whether segments are faster than plain steps.

    Attributes:
        samples_per_step: The number of samples in both batches of a step.
        block_length: The number of steps in a block, whose samples are drawn at once.
        steps_per_record: The number of steps between two records.
    """

    samples_per_step: int
    block_length: int
    steps_per_record: int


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


def chunked_mean(
    problem: Problem, params: optax.Params, key: jax.Array, count: int, chunks: Chunks
) -> ValueAndGrad:
    """Returns the mean loss and gradient over `count` samples, computed a chunk at a time.

    A user's loss cannot mask out padding, so the rows that fill no chunk form a shorter batch.
    """

    def add_chunk(total: ValueAndGrad, start: jax.Array, length: int) -> ValueAndGrad:
        chunk_key = jax.random.fold_in(loss_key(key), start) if problem.needs_key else None
        batch = Batch(chunks(start, length), chunk_key)
        return add_weighted_term(total, length / count, problem.value_and_grad(params, batch))

    def adder(length: int) -> Callable[..., ValueAndGrad]:
        # Reverse mode recomputes each chunk instead of storing it. `length` is closed over, since
        # with `static_argnums` JAX would keep the tracers alive.
        return jax.checkpoint(lambda start, total: add_chunk(total, start, length))

    num_chunks, remainder = divmod(count, CHUNK_SIZE)
    total = zero_total(params)
    if num_chunks:
        add = adder(CHUNK_SIZE)
        total = jax.lax.fori_loop(0, num_chunks, lambda i, total: add(i * CHUNK_SIZE, total), total)
    if remainder:
        total = adder(remainder)(jnp.int32(count - remainder), total)
    return total[0].sum(), total[1]


def zero_total(params: optax.Params) -> ValueAndGrad:
    """Returns a zero loss and gradient in which to accumulate chunks.

    The loss is a compensated sum: a value and its rounding error, to be added at the end.
    """
    return optax.tree.zeros_like(widen((jnp.zeros(2), params)))


def add_weighted_term(total: ValueAndGrad, share: ArrayLike, term: ValueAndGrad) -> ValueAndGrad:
    """Returns `total + share * term`, for a `total` in the form of `zero_total`."""
    loss, gradient = widen(term)
    gradient = optax.tree.add_scale(total[1], share, gradient)
    return copy_like((add_compensated(total[0], share * loss), gradient), total)
