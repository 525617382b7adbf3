"""What the kernel needs from an objective. docs/architecture.md lists the interface."""

import abc
import dataclasses
import functools
import math
from collections.abc import Callable, Collection
from typing import TYPE_CHECKING, NamedTuple, Self, TypeAlias

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from hybrid_optax._base.checks import positive, whole_number
from hybrid_optax._base.contexts import full_precision
from hybrid_optax._base.trees import add_compensated, copy_like, static, widen
from hybrid_optax._base.types import Arrays, Scalar
from hybrid_optax._tracing.capture import Captured, capture, derived

if TYPE_CHECKING:
    from hybrid_optax.problems._linear.centring import Standardization

CHUNK_SIZE = 1024
_EVALUATION_SEED = 1905_05920

Loss: TypeAlias = Callable[..., Scalar]
"""`loss(params, batch)`, or with `needs_key`, `loss(params, batch, key)`."""

ValueAndGrad: TypeAlias = tuple[jax.Array, optax.Updates]

Chunks: TypeAlias = Callable[[jax.Array, int], Arrays]
"""`chunks(first, count)` gives some of a snapshot's rows."""


class Batch(NamedTuple):
    """Samples, and the key that every gradient on them shares.

    As `draw` returns it, a finite sum's batch holds row indices; `fetch` gathers the rows.
    """

    samples: Arrays
    key: Arrays


class Request(NamedTuple):
    """A size that a run will ask a problem for, as one batch or as a snapshot."""

    size: int
    key_dtype: object
    is_snapshot: bool = False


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
    @abc.abstractmethod
    def numbers_per_sample(self) -> int:
        """How much memory a sample takes."""

    @property
    def slopes_shape(self) -> tuple[int, ...] | None:
        """For a linear model, the shape of what a row's gradient is that row times."""
        return None

    @property
    def has_ridge(self) -> bool:
        """Whether a linear model's regularizer is a sum of squares, perhaps with no strength."""
        return False

    @property
    def ridge_proves_gap(self) -> bool:
        """Whether that ridge is on every param, and the rest of the loss is known to be convex."""
        return False

    @property
    def is_quadratic(self) -> bool:
        """Whether the Hessian is known to be the same everywhere."""
        return False

    @property
    def may_have_kinks(self) -> bool:
        return True

    @property
    def has_sparse_rows(self) -> bool:
        return False

    @property
    def rows_as_dear_as_params(self) -> int:
        """How many rows' gradients take as long as one pass over the params."""
        return 1

    @property
    def units(self) -> optax.Updates | None:
        """If one number a leaf of the params is known to bring the curvature near 1, those."""
        return None

    @property
    def own_mesh(self) -> jax.sharding.Mesh | None:
        """The devices that share the rows among them, if any do."""
        return None

    @property
    def batch_multiple(self) -> int:
        """What the size of a batch must be a multiple of."""
        return 1 if self.own_mesh is None else self.own_mesh.size

    def evaluation_request(self) -> Request:
        return Request(self.evaluation_size, default_key_dtype(), is_snapshot=True)

    def check_params(self, params: optax.Params) -> None:  # noqa: B027
        """Raises if the problem can tell that `params` do not fit it."""

    def check_table(self, num_rows: int, slopes_shape: tuple[int, ...] | None) -> None:
        """Raises unless a table of SAGA's fits the problem."""
        if num_rows != self.size:
            raise ValueError(
                f"SAGA needs a finite sum of its `num_rows`={num_rows} rows; the problem's size "
                f"is {self.size}. Build it with problem.size."
            )
        if slopes_shape not in (None, self.slopes_shape):
            raise ValueError(
                f"SAGA has `slopes_shape`={slopes_shape}, and this problem needs "
                f"{self.slopes_shape}. Build it with problem.slopes_shape."
            )

    def row_terms(self, params: optax.Params, drawn: Batch) -> ValueAndGrad:
        """The loss and gradient of each row of a drawn batch."""

        def of_row(sample: Arrays) -> ValueAndGrad:
            single = jax.tree.map(lambda leaf: leaf[None], sample)
            return self.value_and_grad(params, self.fetch(Batch(single, drawn.key)))

        return jax.vmap(of_row)(drawn.samples)

    def standardized(
        self, is_penalized: Callable[[str], bool]
    ) -> tuple["Problem", "Standardization | None"]:
        """An equivalent problem that rounding harms less, with the map between their params.

        The map leaves alone the leaves that a penalty depends on.
        """
        return self, None

    @property
    def numbers_per_gradient(self) -> int:
        """How many numbers a captured loss computes for one row's gradient."""
        assert isinstance(self.loss, Captured)
        most = max(program.numbers_computed for program in self.loss.programs)
        return 1 + most // min(self.evaluation_size, CHUNK_SIZE)

    def centred(self, params: optax.Params, penalized: bool) -> optax.Params:
        """Of the params that make one model, the usual ones."""
        return params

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

    def draw(self, key: jax.Array, shape: tuple[int, ...], replace: bool) -> Batch:
        """Batches of `shape[-1]` samples, with the leading axes `shape[:-1]`."""
        loss_keys = jax.random.split(_loss_key(key), shape[:-1]) if self.needs_key else None
        return Batch(self._draw_samples(key, shape, replace), loss_keys)

    def draw_singles(self, key: jax.Array, count: int) -> Batch:
        """`count` batches of one sample, distinct where the problem can see to that."""
        return self.draw(key, (count, 1), replace=True)

    def fetch(self, drawn: Batch) -> Batch:
        return Batch(self._spread(self._rows(self._spread(drawn.samples))), drawn.key)

    def value_and_grad(self, params: optax.Params, batch: Batch) -> ValueAndGrad:
        return derived(self.loss, with_gradient)(params, *self._loss_arguments(batch))

    def grad_diff(self, params: optax.Params, earlier: optax.Params, batch: Batch) -> optax.Updates:
        ends = (widen(self.value_and_grad(point, batch)[1]) for point in (params, earlier))
        return optax.tree.sub(*ends)

    @abc.abstractmethod
    def _draw_samples(self, key: jax.Array, shape: tuple[int, ...], replace: bool) -> Arrays: ...

    def _rows(self, samples: Arrays) -> Arrays:
        return samples

    def _spread(self, rows: Arrays) -> Arrays:
        if self.batch_sharding is None:
            return rows
        return jax.lax.with_sharding_constraint(rows, self.batch_sharding)

    def _loss_arguments(self, batch: Batch) -> tuple[Arrays, ...]:
        return batch if self.needs_key else batch[:1]

    def _captured_loss(self, params: optax.Params, batches: Collection[Batch]) -> Loss:
        examples = [(params, *self._loss_arguments(batch)) for batch in batches]
        return capture(self.loss, examples, with_gradient)

    def _batch_shapes(
        self, requests: Collection[Request]
    ) -> list[tuple[int, jax.ShapeDtypeStruct]]:
        """The length and the key of each kind of batch that the requests come to."""
        return [
            (length, jax.ShapeDtypeStruct((), request.key_dtype))
            for request in requests
            for length in (
                self._chunk_lengths(request.size) if request.is_snapshot else request[:1]
            )
        ]

    def _chunk_lengths(self, count: int) -> list[int]:
        return [length for length in (min(count, CHUNK_SIZE), count % CHUNK_SIZE) if length]

    def _chunked_mean(
        self,
        params: optax.Params,
        key: jax.Array,
        count: int,
        chunks: Chunks,
    ) -> ValueAndGrad:
        """A loss cannot be masked, so the rest that fills no chunk is a shorter batch."""

        def add_chunk(total: ValueAndGrad, start: jax.Array, length: int) -> ValueAndGrad:
            loss_key = jax.random.fold_in(_loss_key(key), start) if self.needs_key else None
            batch = Batch(chunks(start, length), loss_key)
            return add_share(total, length / count, self.value_and_grad(params, batch))

        def adder(length: int) -> Callable[..., ValueAndGrad]:
            # Reverse mode keeps no chunk. With `static_argnums`, JAX would keep our tracers alive.
            return jax.checkpoint(lambda start, total: add_chunk(total, start, length))

        num_chunks, rest = divmod(count, CHUNK_SIZE)
        total = zero_total(params)
        if num_chunks:
            add = adder(CHUNK_SIZE)
            total = jax.lax.fori_loop(
                0, num_chunks, lambda i, total: add(i * CHUNK_SIZE, total), total
            )
        if rest:
            total = adder(rest)(jnp.int32(count - rest), total)
        return total[0].sum(), total[1]


def zero_total(params: optax.Params) -> ValueAndGrad:
    """To add chunks to. Its loss is a value and a rounding error, to be summed at the end."""
    return optax.tree.zeros_like(widen((jnp.zeros(2), params)))


def add_share(total: ValueAndGrad, share: ArrayLike, term: ValueAndGrad) -> ValueAndGrad:
    loss, gradient = widen(term)
    gradient = optax.tree.add_scale(total[1], share, gradient)
    return copy_like((add_compensated(total[0], share * loss), gradient), total)


def like_rows(data: Arrays, length: int) -> Arrays:
    """The shapes and dtypes of a batch."""

    def of_leaf(leaf: jax.Array) -> jax.ShapeDtypeStruct:
        dtype = jax.dtypes.canonicalize_dtype(leaf.dtype, allow_extended_dtype=True)
        return jax.ShapeDtypeStruct((length, *leaf.shape[1:]), dtype)

    return jax.tree.map(of_leaf, data)


def described_rows(data: Arrays) -> Arrays:
    return jax.tree.map(lambda leaf: f"{leaf.dtype}{list(leaf.shape[1:])}", data)


def numbers_in_row(data: Arrays) -> int:
    return max(1, sum(math.prod(leaf.shape[1:]) for leaf in jax.tree.leaves(data)))


def evaluation_key() -> jax.Array:
    return jax.random.key(_EVALUATION_SEED)


def default_key_dtype() -> object:
    return _key_dtype(jax.config.jax_default_prng_impl)  # type: ignore[attr-defined]


@functools.cache
def _key_dtype(generator: str) -> object:
    return jax.eval_shape(lambda: jax.random.key(0, impl=generator)).dtype


def with_gradient(loss: Loss) -> Callable[..., ValueAndGrad]:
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


def _loss_key(key: jax.Array) -> jax.Array:
    return jax.random.fold_in(key, 2**31 - 1)  # Far from the indices that splitting uses.


def checked_smoothness(smoothness: ArrayLike | None) -> Scalar | None:
    return None if smoothness is None else positive("smoothness", smoothness)


def checked_problem(problem: object) -> Problem:
    if not isinstance(problem, Problem):
        raise ValueError(
            "`problem` must come from hx.finite_sum, hx.expectation, hx.out_of_core or "
            f"hx.problems; got {type(problem).__name__}."
        )
    return problem
