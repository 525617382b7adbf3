"""The mean of a loss over rows in memory, which may stay with the processes that hold them.

In that case only losses and gradients are sent between devices.
"""

import dataclasses
from collections.abc import Callable, Collection
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.sharding import PartitionSpec
from jax.typing import ArrayLike

from hybrid_optax._base.checks import numeric, private_copy, warn_if_integers_overflow
from hybrid_optax._base.sharding import no_mesh
from hybrid_optax._base.trees import as_pytree, pytree, static, widen
from hybrid_optax._base.types import Arrays, T
from hybrid_optax.problems._frames import as_array, frame_of, is_series, warn_of_reordered_rows
from hybrid_optax.problems._problem import (
    CHUNK_SIZE,
    Batch,
    Chunks,
    Loss,
    Problem,
    Request,
    Storage,
    ValueAndGrad,
    add_weighted_term,
    batch_shapes,
    captured_loss,
    checked_smoothness,
    chunked_mean,
    loss_keys,
    zero_total,
)
from hybrid_optax.problems._processes import AXIS, Layout, call_on_all_processes, split_evenly
from hybrid_optax.problems._sampling import (
    abstract_batch,
    draw_indices,
    numbers_per_row,
    slice_rows,
    split_among_devices,
    take,
)

# All devices run one program but can hold different numbers of rows, so each device splits its rows
# into chunks of these fixed lengths.
_CHUNK_LENGTHS = (CHUNK_SIZE, 32, 1)


@pytree
class FiniteSum(Problem):
    """The mean of a loss over rows that are in memory.

    Attributes:
        data: A pytree of arrays with one row per sample.
        size: The number of rows.
    """

    _: dataclasses.KW_ONLY
    data: Arrays
    size: int = static()

    @property
    def evaluation_size(self) -> int:
        return self.size

    @property
    def storage(self) -> Storage:
        return Storage(max(1, optax.tree.size(self.data) // self.size))

    def captured(self, params: optax.Params, requests: Collection[Request]) -> Self:
        shapes = batch_shapes(requests)
        batches = [Batch(abstract_batch(self.data, length), key) for length, key in shapes]
        loss = captured_loss(self.loss, self.needs_key, params, batches)
        return dataclasses.replace(self, loss=loss)

    def snapshot(
        self, params: optax.Params, key: jax.Array, count: int, replace: bool
    ) -> ValueAndGrad:
        return chunked_mean(self, params, key, count, self.chunks(key, count, replace))

    def chunks(self, key: jax.Array, count: int, replace: bool) -> Chunks:
        """Returns a function that reads a snapshot's rows. An exact snapshot reads in order."""
        if count == self.size:
            return lambda *at: split_among_devices(slice_rows(self.data, *at), self.batch_sharding)
        indices = draw_indices(key, self.size, (count,), replace)
        return lambda *span: self.fetch(Batch(slice_rows(indices, *span), None)).samples

    def draw(self, key: jax.Array, shape: tuple[int, ...], replace: bool) -> Batch:
        indices = draw_indices(key, self.size, shape, replace)
        return Batch(indices, loss_keys(self.needs_key, key, shape))

    def draw_singles(self, key: jax.Array, count: int) -> Batch:
        distinct = draw_indices(key, self.size, (count,), replace=False)
        return super().draw_singles(key, count)._replace(samples=distinct[:, None])

    def fetch(self, drawn: Batch) -> Batch:
        indices = split_among_devices(drawn.samples, self.batch_sharding)
        rows = jax.tree.map(lambda leaf: take(leaf, indices), self.data)
        return Batch(split_among_devices(rows, self.batch_sharding), drawn.key)


class _DeviceSamples(NamedTuple):
    """The samples of a batch that is drawn on all devices.

    Attributes:
        indices: For each device, indices into its own rows.
        weights: For each device, the weight of its mean in the mean of the batch.
    """

    indices: jax.Array
    weights: jax.Array


@pytree
class Shares(Problem):
    """A finite sum in which each device holds a share of the rows, as with `per_process=True`.

    Attributes:
        data: The rows, sharded along the leading axis. Shards are padded to equal length.
        size: The number of rows on all devices, without the padding.
        layout: The number of rows on each device, and the weight of each device.
    """

    _: dataclasses.KW_ONLY
    data: Arrays
    size: int = static()
    layout: Layout = static()

    @property
    def evaluation_size(self) -> int:
        return self.size

    @property
    def storage(self) -> Storage:
        return Storage(numbers_per_row(self.data), self.layout.mesh)

    def snapshot_size(self, wanted: int) -> int:
        return max(super().snapshot_size(wanted), self.layout.mesh.size)

    def captured(self, params: optax.Params, requests: Collection[Request]) -> Self:
        batches = []
        for size, key_dtype, is_snapshot in requests:
            lengths = [-(-size // self.layout.mesh.size)]
            if is_snapshot:
                lengths = [length for length, _ in _chunk_plan(self._snapshot_counts(size))]
            key = jax.ShapeDtypeStruct((), key_dtype)
            batches += [Batch(abstract_batch(self.data, length), key) for length in lengths]
        with no_mesh():
            loss = captured_loss(self.loss, self.needs_key, params, batches)
        return dataclasses.replace(self, loss=loss)

    def snapshot(
        self, params: optax.Params, key: jax.Array, count: int, replace: bool
    ) -> ValueAndGrad:
        counts = self._snapshot_counts(count)

        def on_device(local: FiniteSum, params: optax.Params, key: jax.Array) -> ValueAndGrad:
            num_held, wanted = (
                _local_entry(jnp.array(x, jnp.int32)) for x in (self.layout.counts, counts)
            )

            def add_chunks(
                total: ValueAndGrad, first: jax.Array, length: int, max_chunks: int
            ) -> Arrays:
                @jax.checkpoint  # Reverse mode recomputes each chunk instead of storing it.
                def add(start: jax.Array, total: ValueAndGrad) -> ValueAndGrad:
                    index_key, loss_key = jax.random.split(jax.random.fold_in(key, start))
                    indices = start + jnp.arange(length, dtype=jnp.int32)
                    if count < self.size:
                        draw_key = jax.random.fold_in(index_key, jax.lax.axis_index(AXIS))
                        indices = jax.random.randint(draw_key, (length,), 0, num_held, jnp.int32)
                    term = local.value_and_grad(params, _local_batch(local, indices, loss_key))
                    return add_weighted_term(total, length / wanted, term)

                def add_if_it_fits(i: jax.Array, total: ValueAndGrad) -> ValueAndGrad:
                    start = first + i * length
                    fits = start + length <= wanted
                    return jax.lax.cond(fits, add, lambda _, total: total, start, total)

                return jax.lax.fori_loop(0, max_chunks, add_if_it_fits, total)

            total, first = zero_total(params), jnp.int32(0)
            for length, max_chunks in _chunk_plan(counts):
                total = add_chunks(total, first, length, max_chunks)
                first = wanted - wanted % length
            return total[0].sum(), total[1]

        return self._weighted_sum(on_device, jnp.array(self.layout.weights), params, key)

    def draw_singles(self, key: jax.Array, count: int) -> Batch:
        """Draws a stratified sample: one row from each of `count` equal ranges of all the rows."""
        weights, counts = np.array(self.layout.weights), np.array(self.layout.counts, np.int32)
        quantiles = (jnp.arange(count) + jax.random.uniform(key, (count,))) / count
        within = (quantiles[:, None] - (np.cumsum(weights) - weights)[None]) / weights[None]
        chosen = jax.nn.one_hot((within >= 0).sum(axis=1) - 1, len(counts))
        indices = (jnp.clip(within, 0, 1) * counts[None]).astype(jnp.int32)
        indices = indices.clip(max=counts[None] - 1)
        drawn = super().draw_singles(key, count)
        return drawn._replace(samples=_DeviceSamples(indices[..., None], chosen))

    def value_and_grad(self, params: optax.Params, batch: Batch) -> ValueAndGrad:
        def on_device(local: FiniteSum, params: optax.Params, batch: Batch) -> ValueAndGrad:
            indices = _local_entry(batch.samples.indices)
            return local.value_and_grad(params, _local_batch(local, indices, batch.key))

        return self._weighted_sum(on_device, batch.samples.weights, params, batch)

    def grad_diff(self, params: optax.Params, earlier: optax.Params, batch: Batch) -> optax.Updates:
        def on_device(local: FiniteSum, points: Arrays, batch: Batch) -> optax.Updates:
            rows = _local_batch(local, _local_entry(batch.samples.indices), batch.key)
            return local.grad_diff(points[0], points[1], rows)

        return self._weighted_sum(on_device, batch.samples.weights, (params, earlier), batch)

    def draw(self, key: jax.Array, shape: tuple[int, ...], replace: bool) -> Batch:
        if not replace:
            raise ValueError("`replace=False` does not work with `per_process`. Leave it out.")
        counts = np.array(self.layout.counts, np.int32)
        index_shape = (*shape[:-1], len(counts), -(-shape[-1] // len(counts)))
        indices = jax.random.randint(
            key, index_shape, 0, np.broadcast_to(counts[:, None], index_shape), jnp.int32
        )
        samples = _DeviceSamples(
            indices, jnp.broadcast_to(jnp.array(self.layout.weights), index_shape[:-1])
        )
        return Batch(samples, loss_keys(self.needs_key, key, shape))

    def _snapshot_counts(self, count: int) -> Collection[int]:
        """Returns the number of rows that each device contributes to a snapshot of `count`."""
        return (
            self.layout.counts if count == self.size else split_evenly(count, self.layout.mesh.size)
        )

    def _weighted_sum(self, function: Callable[..., T], weights: jax.Array, *shared: Arrays) -> T:
        """Returns the weighted sum of `function(local, *shared)` over the devices.

        `local` is the finite sum over one device's rows, and `shared` is the same on all devices.
        """

        def on_device(data: Arrays, loss: Loss, weights: jax.Array, shared: Arrays) -> T:
            def summed(leaf: jax.Array) -> jax.Array:
                return jax.lax.psum(_local_entry(weights).astype(leaf.dtype) * leaf, AXIS)

            size = max(self.layout.counts)
            local = FiniteSum(
                loss=loss, smoothness=None, data=data, size=size, needs_key=self.needs_key
            )
            return jax.tree.map(summed, widen(function(local, *shared)))

        replicated = PartitionSpec()
        return jax.shard_map(
            on_device,
            mesh=self.layout.mesh,
            in_specs=(PartitionSpec(AXIS), replicated, replicated, replicated),
            out_specs=replicated,
            check_vma=False,
        )(self.data, self.loss, weights, shared)


def _local_entry(per_device: jax.Array) -> jax.Array:
    """Returns the entry that belongs to the current device, inside `shard_map`."""
    return per_device[jax.lax.axis_index(AXIS)]


def _local_batch(local: FiniteSum, indices: jax.Array, key: jax.Array) -> Batch:
    """Returns a batch of this device's rows, with a key that differs on each device."""
    device_key = jax.random.fold_in(key, jax.lax.axis_index(AXIS)) if local.needs_key else None
    return local.fetch(Batch(indices, device_key))


def _chunk_plan(counts: Collection[int]) -> list[tuple[int, int]]:
    """Returns each chunk length in use, with the most chunks of it that any device needs."""
    needed, remainders = [], np.array(counts)
    for length in _CHUNK_LENGTHS:
        num_chunks, remainders = np.divmod(remainders, length)
        needed.append((length, int(num_chunks.max())))
    return [(length, max_chunks) for length, max_chunks in needed if max_chunks]


def finite_sum(
    loss: Loss,
    data: Arrays,
    smoothness: ArrayLike | None = None,
    *,
    needs_key: bool = False,
    per_process: bool = False,
) -> Problem:
    """Returns the problem of minimizing the mean of a loss over a data set.

    Args:
        loss: `loss(params, batch)`, the mean loss over a batch of rows of `data`.
        data: A pytree of arrays with a common leading axis of length n. A data frame becomes a
            matrix, and a series becomes a vector.
        smoothness: The Lipschitz constant L of the gradient. Without it, the named methods estimate
            it at the starting params.
        needs_key: Whether to call `loss(params, batch, key)`. All gradients on one batch share one
            key.
        per_process: Whether, under `jax.distributed`, `data` holds only this process's rows. The
            objective is then the mean over the rows of all processes, and every process must make
            this call.

    Returns:
        A `Problem` for `minimize`, `run` or `sweep`.

    Examples:
        >>> import jax.numpy as jnp, hybrid_optax as hx
        >>> problem = hx.finite_sum(lambda x, batch: jnp.mean((x - batch) ** 2), jnp.arange(4.0))
        >>> problem.size, float(problem.evaluate(0.0)[0])
        (4, 3.5)
    """
    fields: Arrays = {"loss": as_pytree("loss", loss), "needs_key": needs_key}
    fields["smoothness"] = checked_smoothness(smoothness)
    if not per_process:
        data, size = _checked(data)
        return FiniteSum(**fields, data=jax.tree.map(private_copy, data), size=size)
    data, size = call_on_all_processes(lambda: _checked(data))
    layout = Layout.across_processes(abstract_batch(data, 1), size, size)
    return Shares(**fields, data=layout.shard_rows(data), size=sum(layout.counts), layout=layout)


def _checked(data: Arrays) -> tuple[Arrays, int]:
    """Returns `data` with every leaf as an array, and the number of rows."""
    # A JAX sparse matrix is a pytree, whose internal arrays would be mistaken for data.
    leaves = jax.tree.leaves_with_path(data, lambda node: hasattr(node, "todense"))
    named = {f"data{jax.tree_util.keystr(path)}": leaf for path, leaf in leaves}
    arrays = [_array(name, leaf) for name, leaf in named.items()]
    lengths = dict(zip(named, map(len, arrays), strict=True))
    warn_of_reordered_rows(named)
    if len(set(lengths.values())) > 1:
        raise ValueError(f"All arrays in `data` must have the same length; got {lengths}.")
    size = max(lengths.values(), default=0)
    if size == 0:
        raise ValueError("`data` is empty. Pass arrays with at least one row.")
    return jax.tree.unflatten(jax.tree.structure(data), arrays), size


def _array(name: str, leaf: object) -> np.ndarray | jax.Array:
    if (frame := frame_of(name, leaf)) is not None:
        leaf = frame.matrix(name)
    elif is_series(leaf):
        leaf = as_array(leaf)
    if not isinstance(leaf, jax.Array | np.ndarray) or leaf.ndim == 0:
        raise ValueError(
            f"`{name}` must be an array with a row a sample; got {type(leaf).__name__}. "
            "Convert it with np.asarray, or for a sparse matrix use hx.problems.linear or glm."
        )
    if isinstance(leaf, np.ndarray):
        leaf = numeric(name, leaf)
        warn_if_integers_overflow(name, leaf)
    return leaf
