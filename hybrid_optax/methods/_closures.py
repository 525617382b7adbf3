"""The keyword arguments offered to an optimizer's `update`, and the oracle that evaluates them.

The optimizer is traced before its batches exist. Each call of a closure therefore leaves a
placeholder, called a hole, in the traced program. When a step runs, an `Oracle` fills the holes.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from hybrid_optax._base.trees import structure_and_shapes, widen
from hybrid_optax._base.types import Arrays
from hybrid_optax._tracing.holes import call_hole
from hybrid_optax._transforms.saga import SagaState
from hybrid_optax.problems._batches import ValueAndGrad


class Oracle(NamedTuple):
    """The objective on the two batches of one step.

    The last two functions serve SAGA. Their defaults return zeros, for a synthetic objective that
    has no rows.

    Attributes:
        value_and_grad: Returns the loss and its gradient on the first batch.
        second_grad: Returns the gradient on the second batch.
        second_grad_diff: Returns the second batch's gradient at one point minus that at another.
        rows: Returns the first batch's row indices, with each row's gradient or slopes
            (∂loss/∂prediction). Its second argument is zeros in the shape of the result.
        sum_rows: Returns the sum of the gradients that the first batch's rows have for the given
            slopes. Its first argument is zeros in the shape of the result.
    """

    value_and_grad: Callable[[optax.Params], ValueAndGrad]
    second_grad: Callable[[optax.Params], optax.Updates]
    second_grad_diff: Callable[[optax.Params, optax.Params], optax.Updates]
    rows: Callable[[optax.Params, Arrays], Arrays] = lambda _, zeros: zeros
    sum_rows: Callable[[optax.Updates, jax.Array], optax.Updates] = lambda zeros, _: zeros

    @classmethod
    def of_one_batch(cls, value_and_grad: Callable[[optax.Params], ValueAndGrad]) -> "Oracle":
        """Returns an oracle whose first and second batches are the same."""

        def grad(point: optax.Params) -> optax.Updates:
            return value_and_grad(point)[1]

        return cls(
            value_and_grad, grad, lambda a, b: optax.tree.sub(widen(grad(a)), widen(grad(b)))
        )


ORACLE_COSTS = {
    "value_and_grad": np.array([1, 0], np.int32),
    "second_grad": np.array([0, 1], np.int32),
    "second_grad_diff": np.array([0, 2], np.int32),
    # These are free, because the step's gradient is computed from the same per-row terms.
    "rows": np.array([0, 0], np.int32),
    "sum_rows": np.array([0, 0], np.int32),
}
"""The cost of each function of an `Oracle`, in passes over the first and the second batch."""


def saga_keywords(params: optax.Params, saga: SagaState, batch_size: int) -> dict[str, object]:
    """Returns the keyword arguments of `scale_by_saga`, as holes for an oracle to fill."""
    stored = jax.tree.map(
        lambda leaf: jnp.zeros((batch_size, *leaf.shape[1:]), leaf.dtype), saga.stored
    )
    templates = jnp.zeros(batch_size, jnp.int32), stored
    rows, terms = call_hole("rows", (params, templates), templates)

    def sum_rows_fn(slopes: jax.Array) -> optax.Updates:
        zeros = optax.tree.zeros_like(widen(params))
        return call_hole("sum_rows", (zeros, slopes), zeros)

    if saga.slopes is None:
        return {"rows": rows, "row_grads": terms}
    return {"rows": rows, "slopes": terms, "sum_rows_fn": sum_rows_fn}


def closure_keywords(params: optax.Params) -> dict[str, Callable[..., optax.Updates]]:
    """Returns the closures for `update`. Each call of one leaves a hole for an oracle to fill."""

    def checked(*points: optax.Params) -> tuple[optax.Params, ...]:
        if any(structure_and_shapes(point) != structure_and_shapes(params) for point in points):
            raise ValueError(
                "The optimizer called a closure at a point that is not shaped like params. Put "
                "the link that calls it outside optax.flatten, optax.masked and the like."
            )
        return points

    def value_and_grad(point: optax.Params) -> ValueAndGrad:
        return call_hole("value_and_grad", checked(point), (jnp.zeros([]), point))

    def same_batch_grad_fn(point: optax.Params) -> optax.Updates:
        return value_and_grad(point)[1]

    def grad_fn(point: optax.Params, *sam_step: int) -> optax.Updates:
        # Optax's SAM passes a step index too, and needs the gradient on the first batch.
        if sam_step:
            return same_batch_grad_fn(point)
        return call_hole("second_grad", checked(point), point)

    def grad_diff_fn(point: optax.Params, prev_point: optax.Params) -> optax.Updates:
        return call_hole("second_grad_diff", checked(point, prev_point), widen(point))

    @jax.custom_jvp
    def value(point: optax.Params) -> jax.Array:
        return value_and_grad(point)[0]

    @value.defjvp
    def value_jvp(points: optax.Params, tangents: optax.Params) -> tuple[jax.Array, jax.Array]:
        """Differentiates the loss with the gradient that the problem computes.

        That costs one pass, and on sparse rows it is the only gradient available in reverse mode.
        """
        loss, gradient = value_and_grad(*points)
        return loss, jnp.real(optax.tree.vdot(widen(gradient), widen(*tangents))).astype(loss.dtype)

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
