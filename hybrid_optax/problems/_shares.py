"""A finite sum whose rows stay on the devices that hold them. Only gradients leave a device."""

import dataclasses
from collections.abc import Callable, Collection
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.sharding import PartitionSpec

from hybrid_optax._base.contexts import no_mesh
from hybrid_optax._base.trees import pytree, static, widen
from hybrid_optax._base.types import Arrays, T
from hybrid_optax.problems._batches import CHUNK_SIZE, Batch, Request, ValueAndGrad
from hybrid_optax.problems._chunks import add_share, zero_total
from hybrid_optax.problems._finite_sum import FiniteSum
from hybrid_optax.problems._hints import Storage
from hybrid_optax.problems._layout import AXIS, Layout, evenly
from hybrid_optax.problems._loss import Loss, captured_loss, loss_keys
from hybrid_optax.problems._problem import Problem
from hybrid_optax.problems._rows import like_rows, numbers_in_row

# One program serves devices with different numbers of rows, so each count is made up of these.
_CHUNK_LENGTHS = (CHUNK_SIZE, 32, 1)


class _Picks(NamedTuple):
    """For each device, indices into its own rows, and the weight of their mean."""

    indices: jax.Array
    weights: jax.Array


@pytree
class Shares(Problem):
    _: dataclasses.KW_ONLY
    data: Arrays
    size: int = static()
    layout: Layout = static()

    @property
    def evaluation_size(self) -> int:
        return self.size

    @property
    def storage(self) -> Storage:
        return Storage(numbers_in_row(self.data), self.layout.mesh)

    def snapshot_size(self, wanted: int) -> int:
        return max(super().snapshot_size(wanted), self.layout.mesh.size)

    def captured(self, params: optax.Params, requests: Collection[Request]) -> Self:
        batches = []
        for size, key_dtype, is_snapshot in requests:
            lengths = [-(-size // self.layout.mesh.size)]
            if is_snapshot:
                lengths = [length for length, _ in _chunks(self._snapshot_counts(size))]
            key = jax.ShapeDtypeStruct((), key_dtype)
            batches += [Batch(like_rows(self.data, length), key) for length in lengths]
        with no_mesh():
            loss = captured_loss(self.loss, self.needs_key, params, batches)
        return dataclasses.replace(self, loss=loss)

    def snapshot(
        self, params: optax.Params, key: jax.Array, count: int, replace: bool
    ) -> ValueAndGrad:
        counts = self._snapshot_counts(count)

        def on_device(own: FiniteSum, params: optax.Params, key: jax.Array) -> ValueAndGrad:
            held, wanted = (_own(jnp.array(x, jnp.int32)) for x in (self.layout.counts, counts))

            def add_chunks(total: ValueAndGrad, first: jax.Array, length: int, most: int) -> Arrays:
                @jax.checkpoint  # Reverse mode keeps no chunk.
                def add(start: jax.Array, total: ValueAndGrad) -> ValueAndGrad:
                    index_key, loss_key = jax.random.split(jax.random.fold_in(key, start))
                    indices = start + jnp.arange(length, dtype=jnp.int32)
                    if count < self.size:
                        draw_key = jax.random.fold_in(index_key, jax.lax.axis_index(AXIS))
                        indices = jax.random.randint(draw_key, (length,), 0, held, jnp.int32)
                    term = own.value_and_grad(params, _own_batch(own, indices, loss_key))
                    return add_share(total, length / wanted, term)

                def add_if_due(i: jax.Array, total: ValueAndGrad) -> ValueAndGrad:
                    start = first + i * length
                    due = start + length <= wanted
                    return jax.lax.cond(due, add, lambda _, total: total, start, total)

                return jax.lax.fori_loop(0, most, add_if_due, total)

            total, first = zero_total(params), jnp.int32(0)
            for length, most in _chunks(counts):
                total, first = add_chunks(total, first, length, most), wanted - wanted % length
            return total[0].sum(), total[1]

        return self._weighted_sum(on_device, jnp.array(self.layout.weights), params, key)

    def draw_singles(self, key: jax.Array, count: int) -> Batch:
        """One from each of `count` equal parts of all the rows, taken in order."""
        weights, counts = np.array(self.layout.weights), np.array(self.layout.counts, np.int32)
        places = (jnp.arange(count) + jax.random.uniform(key, (count,))) / count
        within = (places[:, None] - (np.cumsum(weights) - weights)[None]) / weights[None]
        chosen = jax.nn.one_hot((within >= 0).sum(axis=1) - 1, len(counts))
        indices = (jnp.clip(within, 0, 1) * counts[None]).astype(jnp.int32)
        indices = indices.clip(max=counts[None] - 1)
        drawn = super().draw_singles(key, count)
        return drawn._replace(samples=_Picks(indices[..., None], chosen))

    def value_and_grad(self, params: optax.Params, batch: Batch) -> ValueAndGrad:
        def on_device(own: FiniteSum, params: optax.Params, batch: Batch) -> ValueAndGrad:
            indices = _own(batch.samples.indices)
            return own.value_and_grad(params, _own_batch(own, indices, batch.key))

        return self._weighted_sum(on_device, batch.samples.weights, params, batch)

    def grad_diff(self, params: optax.Params, earlier: optax.Params, batch: Batch) -> optax.Updates:
        def on_device(own: FiniteSum, points: Arrays, batch: Batch) -> optax.Updates:
            rows = _own_batch(own, _own(batch.samples.indices), batch.key)
            return own.grad_diff(points[0], points[1], rows)

        return self._weighted_sum(on_device, batch.samples.weights, (params, earlier), batch)

    def draw(self, key: jax.Array, shape: tuple[int, ...], replace: bool) -> Batch:
        if not replace:
            raise ValueError("`replace=False` does not work with `per_process`. Leave it out.")
        counts = np.array(self.layout.counts, np.int32)
        each = (*shape[:-1], len(counts), -(-shape[-1] // len(counts)))
        indices = jax.random.randint(
            key, each, 0, np.broadcast_to(counts[:, None], each), jnp.int32
        )
        picks = _Picks(indices, jnp.broadcast_to(jnp.array(self.layout.weights), each[:-1]))
        return Batch(picks, loss_keys(self.needs_key, key, shape))

    def _snapshot_counts(self, count: int) -> Collection[int]:
        return self.layout.counts if count == self.size else evenly(count, self.layout.mesh.size)

    def _weighted_sum(self, function: Callable[..., T], weights: jax.Array, *shared: Arrays) -> T:
        """Of `function(own, *shared)` over the devices, where `own` has one device's rows."""

        def on_device(data: Arrays, loss: Loss, weights: jax.Array, shared: Arrays) -> T:
            def summed(leaf: jax.Array) -> jax.Array:
                return jax.lax.psum(_own(weights).astype(leaf.dtype) * leaf, AXIS)

            size = max(self.layout.counts)
            own = FiniteSum(
                loss=loss, smoothness=None, data=data, size=size, needs_key=self.needs_key
            )
            return jax.tree.map(summed, widen(function(own, *shared)))

        whole = PartitionSpec()
        return jax.shard_map(
            on_device,
            mesh=self.layout.mesh,
            in_specs=(PartitionSpec(AXIS), whole, whole, whole),
            out_specs=whole,
            check_vma=False,
        )(self.data, self.loss, weights, shared)


def _own(of_each_device: jax.Array) -> jax.Array:
    return of_each_device[jax.lax.axis_index(AXIS)]


def _own_batch(own: FiniteSum, indices: jax.Array, key: jax.Array) -> Batch:
    """Some of this device's rows, with a key that no other device has."""
    own_key = jax.random.fold_in(key, jax.lax.axis_index(AXIS)) if own.needs_key else None
    return own.fetch(Batch(indices, own_key))


def _chunks(counts: Collection[int]) -> list[tuple[int, int]]:
    """The lengths that make up the counts, each with the most chunks that a count needs."""
    needed, rests = [], np.array(counts)
    for length in _CHUNK_LENGTHS:
        numbers, rests = np.divmod(rests, length)
        needed.append((length, int(numbers.max())))
    return [(length, most) for length, most in needed if most]
