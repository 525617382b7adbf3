"""The hybrid's relatives STORM, SARAH and SVRG, and the SAGA estimator."""

import math
from collections.abc import Mapping
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from hybrid_optax._base.checks import is_traced, non_negative, positive, whole_number
from hybrid_optax._base.trees import (
    all_finite,
    broadcast_over_rows,
    copy_like,
    real_dtype,
    select,
    structure_and_shapes,
    takes_shapes,
    widen,
    zero_on_devices_of,
)
from hybrid_optax._base.types import Arrays
from hybrid_optax._transforms.hybrid import (
    HybridState,
    estimator,
    init_state,
    recurse,
    weight_schedule,
)

MAX_BYTES = 2**30

_ROW_GRADS_USAGE = "row_grads=jax.vmap(jax.grad(row_loss), (None, 0))(params, batch)"
_SLOPES_USAGE = "slopes=slopes, sum_rows_fn=lambda slopes: X[rows].T @ slopes"


def scale_by_storm(beta: optax.ScalarOrSchedule) -> optax.GradientTransformationExtraArgs:
    """Replaces the gradient by the STORM estimate, which is the hybrid estimate on a single batch.

        v ← β·(v + updates − g(x_prev)) + (1 − β)·updates

    `update` needs `params` and `same_batch_grad_fn(params)`, the gradient g on the batch of
    `updates`. Put this first in a chain, because any change that an earlier transformation makes to
    `updates` is amplified by 1/(1 − β).

    Do not wrap it in `optax.MultiSteps` in your own loop. That passes the mean of several batches
    as `updates` but the closure of only the last, which cannot be detected, and can diverge.
    Accumulate inside one gradient function instead, or use `hx.Method`.

    Args:
        beta: β in [0, 1], or a schedule of it.

    Returns:
        An `optax.GradientTransformationExtraArgs` that outputs the estimate. Its state is a
        `HybridState`.

    Examples:
        >>> import hybrid_optax as hx
        >>> tx = hx.scale_by_storm(beta=0.5)
        >>> v, state = tx.update(4.0, tx.init(2.0), 2.0, restart=True)
        >>> v, state = tx.update(3.0, state, 1.0, same_batch_grad_fn=lambda x: 3 * x)
        >>> float(v)
        2.0

    References:
        Cutkosky and Orabona, 2019, arXiv:1905.10018.
    """
    return estimator("scale_by_storm", weight_schedule("scale_by_storm", beta), same_batch=True)


def scale_by_sarah() -> optax.GradientTransformationExtraArgs:
    """Replaces the gradient by the SARAH estimate.

        v ← v + updates − g(x_prev)

    `update` needs `params` and `same_batch_grad_fn(params)`, the gradient g on the batch of
    `updates`. The error of v accumulates until `restart=True` sets v to `updates`. Put this first
    in a chain, because any changes that an earlier transformation makes to `updates` add up in v.

    Do not wrap it in `optax.MultiSteps` in your own loop. That passes the mean of several batches
    as `updates` but the closure of only the last, which cannot be detected, and can diverge.
    Accumulate inside one gradient function instead, or use `hx.Method`.

    Returns:
        An `optax.GradientTransformationExtraArgs` that outputs the estimate. Its state is a
        `HybridState`.

    Examples:
        >>> import hybrid_optax as hx
        >>> tx = hx.scale_by_sarah()
        >>> v, state = tx.update(4.0, tx.init(2.0), 2.0, restart=True)
        >>> v, state = tx.update(3.0, state, 1.0, same_batch_grad_fn=lambda x: 3 * x)
        >>> float(v)
        1.0

    References:
        Nguyen, Liu, Scheinberg and Takáč, 2017, arXiv:1703.00102.
    """
    return estimator("scale_by_sarah", lambda count: None, same_batch=True)


def scale_by_svrg() -> optax.GradientTransformationExtraArgs:
    """Replaces the gradient by the SVRG estimate, which is unbiased if the snapshot gradient is.

        output = snapshot gradient + updates − g(snapshot)

    Each restart takes `params` as the snapshot and `updates` as its gradient. Other updates
    need `same_batch_grad_fn(params)`, the gradient g on the batch of `updates`. Put this first
    in a chain. Followed by `scale_by_hybrid`, it gives the paper's hybrid estimator with SVRG as
    the unbiased part.

    As with `scale_by_sarah`, do not wrap it in `optax.MultiSteps` in your own loop.

    Returns:
        An `optax.GradientTransformationExtraArgs` that outputs the estimate. Its state is a
        `HybridState`.

    Examples:
        >>> import hybrid_optax as hx
        >>> tx = hx.scale_by_svrg()
        >>> v, state = tx.update(4.0, tx.init(2.0), 2.0, restart=True)
        >>> v, state = tx.update(3.0, state, 1.0, same_batch_grad_fn=lambda x: 3 * x)
        >>> float(v), float(state.prev_params)
        (1.0, 2.0)

    References:
        Johnson and Zhang, NeurIPS 2013.
    """
    return estimator("scale_by_svrg", lambda count: None, same_batch=True, keep_snapshot=True)


class StormState(NamedTuple):
    """State of `storm`.

    Attributes:
        estimator: The step count, the gradient estimate v and the params at which it was formed.
        squared_norms: The sum of the squared norms of all gradients so far.
        step_size: The η of the last update.
    """

    estimator: HybridState
    squared_norms: jax.Array
    step_size: jax.Array


def storm(
    learning_rate: optax.ScalarOrSchedule, c: ArrayLike = 100.0, w: ArrayLike = 0.1
) -> optax.GradientTransformationExtraArgs:
    """Returns the STORM optimizer, which sets its step size and β from past gradient norms.

        1 − β = min(1, c·η²), with the previous update's η
        v ← β·(v + updates − g(x_prev)) + (1 − β)·updates
        η = k / (w + Σ‖updates‖²)^(1/3),  x ← x − η·v

    `update` needs `params` and `same_batch_grad_fn(params)`. Put this first in a chain. A
    restart resets v and keeps the sum of squared norms.

    Do not wrap it in `optax.MultiSteps` in your own loop. That passes the mean of several batches
    as `updates` but the closure of only the last, which cannot be detected, and can diverge.
    Accumulate inside one gradient function instead, or use `hx.Method`.

    Args:
        learning_rate: k, or a schedule of it.
        c: Scales 1 − β. Tune it together with k.
        w: Offsets the sum of squared norms, and so bounds the first step sizes.

    Returns:
        An `optax.GradientTransformationExtraArgs`, whose updates go to `optax.apply_updates`.

    Examples:
        >>> import hybrid_optax as hx
        >>> tx = hx.storm(learning_rate=0.5, w=4.0)
        >>> updates, state = tx.update(2.0, tx.init(1.0), 1.0, restart=True)
        >>> round(float(updates), 4)  # -2 * 0.5 / (4 + 4) ** (1 / 3)
        -0.5

    References:
        Cutkosky and Orabona, 2019, arXiv:1905.10018, Algorithm 1.
    """
    c, w = non_negative("c", c), positive("w", w)

    def init(params: optax.Params) -> StormState:
        dtype = real_dtype(params)
        return StormState(
            init_state(params), zero_on_devices_of(params, dtype), zero_on_devices_of(params, dtype)
        )

    def update(
        updates: optax.Updates,
        state: StormState,
        params: optax.Params | None = None,
        **extra_args: object,
    ) -> tuple[optax.Updates, StormState]:
        k = learning_rate(state.estimator.count) if callable(learning_rate) else learning_rate
        estimate, estimator_state = recurse(
            "storm",
            updates,
            state.estimator,
            params,
            extra_args,
            fresh_weight=jnp.minimum(1, c * state.step_size**2),
            same_batch=True,
        )
        squared_norms = state.squared_norms + optax.tree.norm(widen(updates), squared=True)
        step_size = k / jnp.cbrt(w + squared_norms)
        scalars = copy_like((squared_norms, step_size), (state.squared_norms, state.step_size))
        step = optax.tree.scale(-step_size, estimate)
        return copy_like(step, updates), StormState(estimator_state, *scalars)

    return optax.GradientTransformationExtraArgs(takes_shapes(init), update)


class Table(NamedTuple):
    """The layout of SAGA's table.

    Attributes:
        num_rows: The number of rows in the data.
        slopes_shape: The shape of ∂loss/∂prediction for one row, or None if the table holds whole
            gradients.
    """

    num_rows: int
    slopes_shape: tuple[int, ...] | None


class SagaState(NamedTuple):
    """State of `scale_by_saga`. Exactly one of `grads` and `slopes` is not None.

    Attributes:
        mean: The mean over all rows of the gradients that the table represents.
        grads: Each row's last gradient, along a leading axis.
        slopes: For a linear model, each row's last ∂loss/∂prediction, along a leading axis.
    """

    mean: optax.Updates
    grads: optax.Updates | None
    slopes: jax.Array | None

    @property
    def stored(self) -> Arrays:
        """The contents of the table: `grads` or `slopes`, whichever is in use."""
        return self.grads if self.slopes is None else self.slopes

    @property
    def table(self) -> Table:
        """The layout of the table."""
        num_rows = jax.tree.leaves(self.stored)[0].shape[0]
        return Table(num_rows, None if self.slopes is None else self.slopes.shape[1:])


def scale_by_saga(
    num_rows: int, slopes_shape: tuple[int, ...] | None = None, *, max_bytes: int = MAX_BYTES
) -> optax.GradientTransformationExtraArgs:
    """Replaces the gradient by the SAGA estimate, which stores the last gradient α_i of each row.

        v = updates − mean of α_i over the batch + mean of all α_i,  then α_i ← g_i(x) in the batch

    The table α starts at zero, which leaves v unbiased. `update` needs `rows`, the batch's indices,
    which may repeat, and `row_grads`, the gradients g_i along a leading axis. With `restart=True`
    it needs neither, and passes `updates` on.

    Args:
        num_rows: The number of rows in the data.
        slopes_shape: For a linear model, the shape of one row's prediction, such as (). The table
            then holds only the slopes ∂loss/∂prediction. In place of `row_grads`, `update` then
            takes the batch's `slopes` and `sum_rows_fn(slopes)`, which returns the sum of the
            gradients that the batch's rows would have with the given slopes.
        max_bytes: The largest table of gradients that `init` allocates; by default 1 GiB.

    Returns:
        An `optax.GradientTransformationExtraArgs` that outputs the estimate.

    Examples:
        >>> import jax.numpy as jnp, hybrid_optax as hx
        >>> tx, row = hx.scale_by_saga(num_rows=4), jnp.array([2])
        >>> v, state = tx.update(8.0, tx.init(0.0), rows=row, row_grads=jnp.array([8.0]))
        >>> float(tx.update(9.0, state, rows=row, row_grads=jnp.array([9.0]))[0])  # 9 − 8 + 8/4
        3.0

    References:
        Defazio, Bach and Lacoste-Julien, 2014, arXiv:1407.0202.
    """
    size, limit = whole_number("num_rows", num_rows), whole_number("max_bytes", max_bytes)
    if not isinstance(slopes_shape, tuple | None):
        raise ValueError(f"`slopes_shape` must be a tuple, such as (); got {slopes_shape!r}.")

    def init(params: optax.Params) -> SagaState:
        mean = optax.tree.zeros_like(widen(params))
        if slopes_shape is not None:
            return SagaState(mean, None, jnp.zeros((size, *slopes_shape), real_dtype(params)))
        needed = size * sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(mean))
        if needed > limit:
            raise ValueError(
                f"SAGA's gradient for each of {size:,} rows takes {math.ceil(needed / 2**20):,} "
                f"MiB, above `max_bytes`={limit:,}. Raise that, or use hx.minimize, or write the "
                "model with hx.problems.glm, which needs one number a row and output."
            )
        grads = jax.tree.map(lambda x: jnp.broadcast_to(x, (size, *x.shape)), mean)
        return SagaState(mean, grads, None)

    def update(
        updates: optax.Updates,
        state: SagaState,
        params: optax.Params | None = None,
        **extra_args: object,
    ) -> tuple[optax.Updates, SagaState]:
        restart = cast(ArrayLike, extra_args.get("restart", False))
        if not is_traced(restart) and restart:
            return updates, state
        rows, new = _checked_batch(state, extra_args)
        old = jax.tree.map(lambda table: table[rows], state.stored)
        # A NaN must not enter the table, where it would stay for ever. A NaN in `updates` still
        # reaches the output, so that the step can be skipped.
        change = select(
            all_finite(new) & jnp.logical_not(restart),
            optax.tree.sub(new, old),
            optax.tree.zeros_like(old),
        )
        # A row that is drawn twice changes the table, and so its mean, only once.
        is_first = _is_first_occurrence(rows)
        change = jax.tree.map(lambda x: broadcast_over_rows(is_first, x) * x, change)

        def gradient_sum(terms: Arrays) -> optax.Updates:
            if slopes_shape is None:
                return jax.tree.map(lambda x: x.sum(axis=0), terms)
            return _checked_sum(extra_args["sum_rows_fn"](terms), state)  # type: ignore[operator]

        correction = optax.tree.add_scale(state.mean, -1 / len(rows), gradient_sum(old))
        estimate = select(restart, updates, optax.tree.add(widen(updates), correction))
        mean = copy_like(
            optax.tree.add_scale(state.mean, 1 / size, gradient_sum(change)), state.mean
        )
        stored = jax.tree.map(lambda table, x: table.at[rows].add(x), state.stored, change)
        tables = (stored, None) if slopes_shape is None else (None, stored)
        return copy_like(estimate, updates), SagaState(mean, *tables)

    return optax.GradientTransformationExtraArgs(takes_shapes(init), update)


def _is_first_occurrence(rows: jax.Array) -> jax.Array:
    """Returns a mask that is True at the first occurrence of each index in `rows`."""
    if len(rows) == 1:
        return jnp.ones(1, bool)
    order = jnp.argsort(rows)
    ordered = rows[order]
    first = (ordered != jnp.roll(ordered, 1)).at[0].set(True)
    return first.at[order].set(first, unique_indices=True)


def _checked_batch(state: SagaState, extra_args: Mapping[str, object]) -> tuple[jax.Array, Arrays]:
    """Validates the keywords of `update`, and returns the row indices and their new entries."""
    name, usage = (
        ("row_grads", _ROW_GRADS_USAGE) if state.slopes is None else ("slopes", _SLOPES_USAGE)
    )
    call = f"Call: tx.update(grads, state, params, rows=rows, {usage})"
    for needed in ["rows", name] + ["sum_rows_fn"] * (state.slopes is not None):
        if extra_args.get(needed) is None:
            raise ValueError(f"scale_by_saga needs `{needed}`. {call}")
    given, size = cast(jax.Array, extra_args["rows"]), state.table.num_rows
    rows = jnp.asarray(given)
    if rows.ndim != 1 or not jnp.issubdtype(rows.dtype, jnp.integer):
        raise ValueError(f"`rows` must be a vector of the batch's indices; got {given!r}. {call}")
    if not is_traced(rows) and not 0 <= rows.min() <= rows.max() < size:
        raise ValueError(f"`rows` must lie in [0, {size}), below `num_rows`; got {given!r}.")
    like = jax.tree.map(
        lambda table: jax.ShapeDtypeStruct((len(rows), *table.shape[1:]), table.dtype), state.stored
    )
    if structure_and_shapes(extra_args[name]) != structure_and_shapes(like):
        wanted, found = (
            jax.tree.map(lambda x: jax.typeof(x).shape, x) for x in (like, extra_args[name])
        )
        raise ValueError(f"`{name}` must have the shapes {wanted}; got {found}. {call}")
    return rows, copy_like(extra_args[name], like)


def _checked_sum(summed: optax.Updates, state: SagaState) -> optax.Updates:
    """Returns the result of `sum_rows_fn`, after checking that it is shaped like the params."""
    if structure_and_shapes(summed) != structure_and_shapes(state.mean):
        raise ValueError(
            "`sum_rows_fn` must return a gradient shaped like params, "
            f"{jax.tree.map(jnp.shape, state.mean)}; it returned {jax.tree.map(jnp.shape, summed)}."
        )
    return summed
