"""The mean of a loss over rows that are read as they are needed, and the window a run sees."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Collection, Iterator
from concurrent.futures import Future
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.typing import ArrayLike

from hybrid_optax._base.checks import is_traced, whole_number
from hybrid_optax._base.differences import full_precision
from hybrid_optax._base.sharding import no_mesh
from hybrid_optax._base.trees import abstract, as_pytree, pytree, static
from hybrid_optax._base.types import Arrays, T
from hybrid_optax._compat.retired_members import RetiredOutOfCoreMembers, renamed_keyword
from hybrid_optax.problems._finite_sum import FiniteSum, Shares
from hybrid_optax.problems._problem import (
    CHUNK_SIZE,
    Batch,
    Hints,
    Loss,
    Problem,
    Request,
    Storage,
    ValueAndGrad,
    checked_smoothness,
    default_key_dtype,
    zero_total,
)
from hybrid_optax.problems._processes import (
    Layout,
    call_on_all_processes,
    from_each_process,
    on_this_process,
)
from hybrid_optax.problems._sampling import abstract_batch, numbers_per_row
from hybrid_optax.problems._streamed.reading import (
    RUNS_PER_WINDOW,
    Reader,
    RowCollector,
    Stream,
    add_chunk,
    window_spans,
)
from hybrid_optax.problems._streamed.sources import Source, Span, source_of

# `memory` is divided by these to give the bytes of a window and of a chunk. Two windows take half
# of it and four chunks a quarter, which leaves the rest for temporary copies.
_WINDOW_DIVISOR, _CHUNK_DIVISOR = 4, 16
_MAX_CHUNK_BYTES = 2**23

NOT_TRACED = (
    "hx.out_of_core reads its source from Python, so it cannot run inside jit, vmap, grad or "
    "hx.sweep. Call hx.minimize or hx.run outside them, once for each setting: both compile their "
    "own steps. For data that fits in memory, use hx.finite_sum."
)


@pytree
class Window(Problem):
    """A subset of the rows in memory, with the loss and gradient that the host computed on all.

    Attributes:
        rows: The problem on the rows in memory, from which steps draw their batches.
        streamed: The loss and gradient over all rows, at the one point where the loop will ask for
            them. If it is None, the rows in memory stand in for all rows.
        size: The number of rows in the whole data set.
        row_size: The number of scalars in one row.
    """

    _: dataclasses.KW_ONLY
    rows: FiniteSum | Shares
    streamed: ValueAndGrad | None
    size: int = static()
    row_size: int = static()

    @property
    def evaluation_size(self) -> int:
        return self.size

    @property
    def storage(self) -> Storage:
        return Storage(self.row_size)

    @property
    def hints(self) -> Hints:
        return self.rows.hints

    def filled(self, data: Arrays, streamed: ValueAndGrad | None) -> Self:
        """Returns the window with these rows, and this loss and gradient over all rows."""
        rows = dataclasses.replace(self.rows, data=data)
        return dataclasses.replace(self, rows=rows, streamed=streamed)

    def snapshot_size(self, wanted: int) -> int:
        return self.size if wanted > self.rows.size else self.rows.snapshot_size(wanted)

    def captured(self, params: optax.Params, requests: Collection[Request]) -> Self:
        def limited_to_window(request: Request) -> Request:
            is_exact = request.is_snapshot and request.size == self.size
            return request._replace(size=self.rows.size) if is_exact else request

        rows = self.rows.captured(params, [limited_to_window(request) for request in requests])
        return dataclasses.replace(self, rows=rows)

    def snapshot(
        self, params: optax.Params, key: jax.Array, count: int, replace: bool
    ) -> ValueAndGrad:
        if count == self.size and self.streamed is not None:
            return self.streamed
        return self.rows.snapshot(params, key, min(count, self.rows.size), replace)

    def fetch(self, drawn: Batch) -> Batch:
        return self.rows.fetch(drawn)

    def value_and_grad(self, params: optax.Params, batch: Batch) -> ValueAndGrad:
        return self.rows.value_and_grad(params, batch)

    def grad_diff(self, params: optax.Params, earlier: optax.Params, batch: Batch) -> optax.Updates:
        return self.rows.grad_diff(params, earlier, batch)

    def draw(self, key: jax.Array, shape: tuple[int, ...], replace: bool) -> Batch:
        return self.rows.draw(key, shape, replace)


@pytree
class OutOfCore(Problem, RetiredOutOfCoreMembers):
    """A finite sum whose rows are read from a source, as `out_of_core` returns it.

    Attributes:
        size: The number of rows in all processes.
        source: The source of the rows. With a `layout`, it has only this process's rows.
        window_length: The number of rows that this process holds in memory for steps to draw from.
        chunk_length: The number of rows that this process reads at once during a full pass.
        seeks: Whether the source can skip rows, in every process.
        layout: How a window is divided among the devices with `per_process`, and otherwise None.
    """

    _: dataclasses.KW_ONLY
    size: int = static()
    source: Source = static()
    window_length: int = static()
    chunk_length: int = static()
    seeks: bool = static()
    layout: Layout | None = static()

    @property
    def evaluation_size(self) -> int:
        return self.size

    @property
    def storage(self) -> Storage:
        return Storage(numbers_per_row(self.source.row), self.layout and self.layout.mesh, self)

    def check_params(self, params: optax.Params) -> None:
        require_untraced(params, self)

    def snapshot_size(self, wanted: int) -> int:
        """Returns the size of a snapshot. One that is larger than a window uses all rows."""
        return self.window().snapshot_size(whole_number("init_batch_size", wanted))

    def captured(self, params: optax.Params, requests: Collection[Request]) -> Window:  # type: ignore[override]
        """Returns a captured `Window` with no rows yet, and zeros for the streamed values."""
        require_untraced()
        window = self.window()
        batch = max((request.size for request in requests if not request.is_snapshot), default=0)
        if window.rows.size < min(batch, self.size):
            raise ValueError(
                f"A batch has {batch} rows, and a window only {window.rows.size}. Raise `memory` "
                f"in hx.out_of_core {math.ceil(2 * batch / window.rows.size)}-fold."
            )
        loss, gradient = zero_total(optax.tree.zeros_like(params))
        return window.captured(params, requests).filled(None, (loss.sum(), gradient))

    def snapshot(
        self, params: optax.Params, key: jax.Array, count: int, replace: bool
    ) -> ValueAndGrad:
        # Jitting a new function object lets JAX free the compiled code afterwards.
        stream = Stream(
            self.chunk(params, key), self.source.size, jax.jit(functools.partial(add_chunk))
        )
        with self.reader() as reader:
            return self.streamed(stream, reader, params, key)

    def chunk(self, params: optax.Params, key: jax.Array) -> FiniteSum:
        """Returns the problem without data that a `Stream` evaluates each chunk with."""
        length = self.chunk_length
        requests = [
            Request(count, key_dtype, is_snapshot=True)
            for count in (length, self.source.size % length or length)
            for key_dtype in (key.dtype, default_key_dtype())
        ]
        with no_mesh():
            chunk = self._abstract_problem(length).captured(abstract(params), requests)
        require_untraced(chunk)
        return on_this_process(dataclasses.replace(chunk, data=None))

    @renamed_keyword("also", "collector")
    def streamed(
        self,
        stream: Stream,
        reader: Reader,
        params: optax.Params,
        key: jax.Array,
        collector: RowCollector | None = None,
    ) -> ValueAndGrad:
        """Returns the mean loss and gradient over the rows of all processes.

        `collector` gathers its rows from the same pass.
        """
        params, key = on_this_process((params, key))
        with jax.set_mesh(None):
            key = jax.random.fold_in(key, self._process)
            mean = self.with_shared_errors(lambda: stream.mean(reader, params, key, collector))
            return mean if self.layout is None else self.layout.mean_of_processes(mean)

    def in_memory(self, key: jax.Array) -> FiniteSum | Shares:
        """Reads one window, and returns it as a problem in memory."""
        with self.reader() as reader:
            rows = self.with_shared_errors(reader.start_reading(self.spans(key, 0)).result)
        return dataclasses.replace(self.window().rows, data=self.on_devices(rows))

    def reader(self) -> Reader:
        return Reader(self.source, self.chunk_length)

    @renamed_keyword("number", "index")
    def spans(self, key: jax.Array, index: int) -> list[Span]:
        """Returns the ranges of rows that make up this process's window number `index`.

        They are determined by `key` and `index`, so a resumed job reads the same rows.
        """
        rng = np.random.default_rng([index, self._process, *jax.random.key_data(key).tolist()])
        return window_spans(self.source.size, self.window_length, rng)

    def on_devices(self, rows: Arrays) -> Arrays:
        return jax.device_put(rows) if self.layout is None else self.layout.shard_rows(rows)

    def with_shared_errors(self, read: Callable[[], T]) -> T:
        """Returns `read()`. With `per_process`, an error in one process raises in all."""
        return read() if self.layout is None else call_on_all_processes(read)

    def window(self) -> Window:
        """Returns a `Window` that has only the shapes and dtypes of its rows."""
        rows: FiniteSum | Shares = self._abstract_problem(self.window_length)
        if self.layout is not None:
            fields: Arrays = vars(rows) | {"size": sum(self.layout.counts), "layout": self.layout}
            rows = Shares(**fields)
        return Window(
            loss=None,  # type: ignore[arg-type]
            smoothness=None,
            size=self.size,
            needs_key=self.needs_key,
            rows=dataclasses.replace(rows, batch_sharding=self.batch_sharding),
            streamed=None,
            row_size=self.storage.numbers_per_sample,
        )

    @property
    def _process(self) -> int:
        return jax.process_index() if self.layout else 0

    def _abstract_problem(self, length: int) -> FiniteSum:
        """Returns a finite sum over `length` rows that has only their shapes and dtypes."""
        data = abstract_batch(self.source.row, length)
        return FiniteSum(
            loss=self.loss, smoothness=None, data=data, size=length, needs_key=self.needs_key
        )

    def draw(self, key: jax.Array, shape: tuple[int, ...], replace: bool) -> Batch:
        raise ValueError("Rows that are out of core are drawn by hx.run and hx.minimize alone.")


def require_untraced(*values: object) -> None:
    """Raises if any of `values` is traced, or if the call is made under a trace such as `jit`."""
    if is_traced(values, jnp.zeros([]) + 0):
        raise ValueError(NOT_TRACED)


def out_of_core(
    loss: Loss,
    source: Arrays,
    smoothness: ArrayLike | None = None,
    *,
    memory: int = 2**28,
    needs_key: bool = False,
    per_process: bool = False,
) -> Problem:
    """Returns the problem of minimizing the mean of a loss over data that need not fit in memory.

    A snapshot or a record streams over all rows. Steps draw from a window in memory, which consists
    of randomly placed runs of consecutive rows and is renewed as the steps proceed. The problem
    does not work inside `jit`, or in `sweep`.

    Args:
        loss: `loss(params, batch)`, the mean loss over a batch of rows.
        source: A pytree of objects that have a length and can be sliced by rows, such as memory
            maps and h5py or Zarr arrays. Or a function that returns a fresh iterator over batches
            of all the rows, in any order and of any sizes. Such a function is called once here, to
            count the rows.
        smoothness: The Lipschitz constant L of the gradient, as in `finite_sum`.
        memory: The maximum number of bytes of rows to hold at once, by default 256 MiB.
        needs_key: Whether to call `loss(params, batch, key)`, as in `finite_sum`.
        per_process: Whether `source` has only this process's rows, as in `finite_sum`.

    Returns:
        A `Problem` for `minimize` or `run`.

    Examples:
        >>> import jax, jax.numpy as jnp, numpy as np, hybrid_optax as hx
        >>> def batches():
        ...     return (np.arange(start, start + 100.0) for start in range(0, 1000, 100))
        >>> problem = hx.out_of_core(lambda x, a: jnp.mean((x - a) ** 2), batches)
        >>> problem.size, round(float(problem.evaluate(0.0)[1]))
        (1000, -999)
    """
    loss, memory = as_pytree("loss", loss), whole_number("memory", memory)

    def opened() -> tuple[Source, int, int]:
        rows = source_of(source)
        return rows, *_lengths(rows, memory)

    rows, window, chunk = call_on_all_processes(opened) if per_process else opened()
    return OutOfCore(
        loss=loss,
        smoothness=checked_smoothness(smoothness),
        size=sum(from_each_process(rows.size)) if per_process else rows.size,
        needs_key=needs_key,
        source=rows,
        seeks=all(from_each_process(rows.seeks)) if per_process else rows.seeks,
        window_length=window,
        chunk_length=chunk,
        layout=Layout.across_processes(rows.row, window, rows.size) if per_process else None,
    )


def _lengths(source: Source, memory: int) -> tuple[int, int]:
    """Returns the numbers of rows in a window and in a chunk that fit in `memory` bytes."""
    row_bytes = max(1, sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(source.row)))
    if memory < _CHUNK_DIVISOR * row_bytes:
        raise ValueError(
            f"`memory` is in bytes, and must be at least {_CHUNK_DIVISOR * row_bytes} for rows of "
            f"{row_bytes} bytes; got {memory}."
        )
    window = memory // _WINDOW_DIVISOR // row_bytes
    chunk = max(1, min(memory // _CHUNK_DIVISOR, _MAX_CHUNK_BYTES) // row_bytes)

    def rounded(length: int, unit: int) -> int:
        return source.size if length >= source.size else length - length % unit or length

    return rounded(window, RUNS_PER_WINDOW), rounded(chunk, CHUNK_SIZE)


class Renewal(NamedTuple):
    """When and how windows are renewed.

    Attributes:
        lifetime: The number of steps that each window is used for.
        total_steps: The number of steps in the whole run.
        from_passes: Whether a window is collected during a snapshot's pass, rather than read
            separately.
    """

    lifetime: int
    total_steps: int
    from_passes: bool


class Supply:
    """Holds the current window of a run, and reads the next one in the background.

    `place` is the function that puts a window on the run's devices.
    """

    _reader: Reader

    def __init__(
        self,
        problem: OutOfCore,
        stream: Stream,
        key: jax.Array,
        renewal: Renewal,
        place: Callable[[Arrays], Arrays],
    ) -> None:
        self._problem, self._stream, self._key = problem, stream, key
        self.renewal, self._place = renewal, place
        self._held: tuple[int, Arrays] = (-1, None)
        self._next: dict[int, Future[Arrays]] = {}

    @contextlib.contextmanager
    def reading(self) -> Iterator[None]:
        """Keeps the source open. `window` and `full_pass` must be called inside this context."""
        with self._problem.reader() as self._reader:
            try:
                yield
            finally:
                self._next.clear()

    def window(self, position: int) -> Arrays:
        """Returns the rows that the step at `position` draws from."""
        index = position // self.renewal.lifetime
        if index != self._held[0]:
            reading = self._next.pop(index, None) or self._start_reading(index)
            self._hold(index, self._problem.with_shared_errors(reading.result))
        if not (self.renewal.from_passes or self._next) and self._is_needed(index + 1):
            self._next[index + 1] = self._start_reading(index + 1)
        return self._held[1]

    def any_window(self) -> Arrays:
        """Returns the current window, or reads the first one if none is held."""
        rows = self._held[1]
        return self._place(self._problem.in_memory(self._key).data) if rows is None else rows

    def full_pass(self, params: optax.Params, key: jax.Array, position: int | None) -> ValueAndGrad:
        """Returns the loss and gradient on all rows.

        If windows come from passes, this one also collects the window for the step at `position`,
        unless that is None or the window is already held.
        """
        index, collector = (position or 0) // self.renewal.lifetime, None
        is_new = position is not None and index != self._held[0] and self._is_needed(index)
        if self.renewal.from_passes and is_new:
            collector = self._reader.collector(self._problem.spans(self._key, index))
        with full_precision():
            result = self._problem.streamed(self._stream, self._reader, params, key, collector)
        if collector is not None:
            self._hold(index, collector.rows)
        return result

    def _is_needed(self, index: int) -> bool:
        """Returns whether the run lasts long enough to use window number `index`."""
        return index * self.renewal.lifetime < self.renewal.total_steps

    def _start_reading(self, index: int) -> Future[Arrays]:
        return self._reader.start_reading(self._problem.spans(self._key, index))

    def _hold(self, index: int, rows: Arrays) -> None:
        self._held = (-1, None)  # Frees the old window before the new one is copied.
        with jax.set_mesh(None):
            self._held = (index, self._place(self._problem.on_devices(rows)))
