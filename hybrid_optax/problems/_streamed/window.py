"""The in-memory problem through which the optimization loop sees data that is out of core."""

import dataclasses
from collections.abc import Collection
from typing import Self

import jax
import optax

from hybrid_optax._base.trees import pytree, static
from hybrid_optax._base.types import Arrays
from hybrid_optax.problems._batches import Batch, Request, ValueAndGrad
from hybrid_optax.problems._finite_sum import FiniteSum
from hybrid_optax.problems._hints import Hints, Storage
from hybrid_optax.problems._problem import Problem
from hybrid_optax.problems._shares import Shares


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
