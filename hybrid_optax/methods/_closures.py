"""The keywords that an optimizer's `update` is offered, and the oracle behind them."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from hybrid_optax._base.trees import outline, widen
from hybrid_optax._base.types import Arrays
from hybrid_optax._tracing.holes import ask
from hybrid_optax._transforms.saga import SagaState
from hybrid_optax.problems._batches import ValueAndGrad


class Oracle(NamedTuple):
    """The objective as one step sees it, on a first batch and on a second.

    The last two are for SAGA: the first batch's indices with their gradients or slopes, and the
    sum of its rows for given slopes. A made-up objective has no rows, and answers with zeros.
    """

    value_and_grad: Callable[[optax.Params], ValueAndGrad]
    second_grad: Callable[[optax.Params], optax.Updates]
    second_grad_diff: Callable[[optax.Params, optax.Params], optax.Updates]
    rows: Callable[[optax.Params, Arrays], Arrays] = lambda _, zeros: zeros
    sum_rows: Callable[[optax.Updates, jax.Array], optax.Updates] = lambda zeros, _: zeros

    @classmethod
    def of_one_batch(cls, value_and_grad: Callable[[optax.Params], ValueAndGrad]) -> "Oracle":
        def grad(point: optax.Params) -> optax.Updates:
            return value_and_grad(point)[1]

        return cls(
            value_and_grad, grad, lambda a, b: optax.tree.sub(widen(grad(a)), widen(grad(b)))
        )


PRICES = {
    "value_and_grad": np.array([1, 0], np.int32),
    "second_grad": np.array([0, 1], np.int32),
    "second_grad_diff": np.array([0, 2], np.int32),
    # A step's own gradient is formed from these same terms.
    "rows": np.array([0, 0], np.int32),
    "sum_rows": np.array([0, 0], np.int32),
}
"""For each of an oracle's functions, its passes over the first batch and over the second."""


def open_rows(params: optax.Params, saga: SagaState, batch_size: int) -> dict[str, object]:
    """The keywords of `scale_by_saga`, each from a hole in the trace."""
    stored = jax.tree.map(
        lambda leaf: jnp.zeros((batch_size, *leaf.shape[1:]), leaf.dtype), saga.stored
    )
    blank = jnp.zeros(batch_size, jnp.int32), stored
    rows, terms = ask("rows", (params, blank), blank)

    def sum_rows_fn(slopes: jax.Array) -> optax.Updates:
        zeros = optax.tree.zeros_like(widen(params))
        return ask("sum_rows", (zeros, slopes), zeros)

    if saga.slopes is None:
        return {"rows": rows, "row_grads": terms}
    return {"rows": rows, "slopes": terms, "sum_rows_fn": sum_rows_fn}


def open_closures(params: optax.Params) -> dict[str, Callable[..., optax.Updates]]:
    """The closures, each leaving a hole in the trace where an oracle will be called."""

    def checked(*points: optax.Params) -> tuple[optax.Params, ...]:
        if any(outline(point) != outline(params) for point in points):
            raise ValueError(
                "The optimizer called a closure at a point that is not shaped like params. Put "
                "the link that calls it outside optax.flatten, optax.masked and the like."
            )
        return points

    def value_and_grad(point: optax.Params) -> ValueAndGrad:
        return ask("value_and_grad", checked(point), (jnp.zeros([]), point))

    def same_batch_grad_fn(point: optax.Params) -> optax.Updates:
        return value_and_grad(point)[1]

    def grad_fn(point: optax.Params, *sam_step: int) -> optax.Updates:
        if sam_step:  # Optax's SAM passes its step, and is defined on the batch of `updates`.
            return same_batch_grad_fn(point)
        return ask("second_grad", checked(point), point)

    def grad_diff_fn(point: optax.Params, earlier: optax.Params) -> optax.Updates:
        return ask("second_grad_diff", checked(point, earlier), widen(point))

    @jax.custom_jvp
    def value(point: optax.Params) -> jax.Array:
        return value_and_grad(point)[0]

    @value.defjvp
    def value_with_slope(points: optax.Params, moves: optax.Params) -> tuple[jax.Array, jax.Array]:
        """The problem's own gradient: one pass, and sparse rows have no other in reverse mode."""
        loss, gradient = value_and_grad(*points)
        return loss, jnp.real(optax.tree.vdot(widen(gradient), widen(*moves))).astype(loss.dtype)

    # Optax's line searches refuse any keyword that `value_fn` does not name.
    def value_fn(
        point: optax.Params,
        grad_fn: object = None,
        same_batch_grad_fn: object = None,
        grad_diff_fn: object = None,
        same_batch_diff_fn: object = None,
        obj_fn: object = None,
        restart: object = None,
        ends_stage: object = None,
        rows: object = None,
        row_grads: object = None,
        slopes: object = None,
        sum_rows_fn: object = None,
    ) -> jax.Array:
        return value(point)

    return {
        "grad_fn": grad_fn,
        "same_batch_grad_fn": same_batch_grad_fn,
        "grad_diff_fn": grad_diff_fn,
        "value_fn": value_fn,
        "obj_fn": value,
    }
