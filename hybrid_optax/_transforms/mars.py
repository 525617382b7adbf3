"""MARS-AdamW: a scaled SARAH correction in front of AdamW."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import optax
from jax.typing import ArrayLike

from hybrid_optax._base.checks import in_range, non_negative
from hybrid_optax._base.trees import (
    copy_like,
    on_devices_of,
    select,
    takes_shapes,
    widen,
    zero_on_devices_of,
)
from hybrid_optax._base.types import Arrays
from hybrid_optax._transforms.closures import (
    check_update,
    has_any,
    independent_difference,
    same_batch_difference,
)
from hybrid_optax._transforms.hybrid import is_restart


class MarsState(NamedTuple):
    """State of `mars`.

    Attributes:
        count: The number of updates so far.
        previous: The last params, or in the approximate form the last gradient.
        adamw: The state of the clipping and of AdamW.
    """

    count: jax.Array  # type: ignore[assignment]
    previous: optax.Params
    adamw: optax.OptState


def mars(
    learning_rate: optax.ScalarOrSchedule,
    b1: ArrayLike = 0.95,
    b2: ArrayLike = 0.99,
    gamma: ArrayLike = 0.025,
    eps: ArrayLike = 1e-8,
    weight_decay: ArrayLike = 0.0,
    mask: Arrays | Callable[[optax.Params], Arrays] | None = None,
    *,
    approximate: bool = False,
) -> optax.GradientTransformationExtraArgs:
    """Returns MARS-AdamW, which is AdamW applied to a corrected, clipped gradient.

        c = g + γ·β₁/(1 − β₁)·(g − g_prev),  c ← c / max(1, ‖c‖)

    This is the safe way to put the hybrid's correction into Adam. Unclipped and with γ = 1, the
    first moment is the recursion of `scale_by_storm`. The first update and restarts make no
    correction, and a restart keeps the moments. Put this first in a chain.

    g − g_prev comes from the first of these that `update` is given: `same_batch_grad_fn`, as in
    the paper; `grad_fn`, on a second batch that may be an eighth as large; or `value_fn`.

    As in the paper, the norm is taken over all params, and all params are corrected. The authors'
    code differs: it clips each tensor separately, applies plain AdamW to every param that is not a
    matrix, and is approximate by default.

    Args:
        learning_rate: The step size, or a schedule of it.
        b1: β₁, the decay of the first moment.
        b2: β₂, the decay of the second moment.
        gamma: γ, the strength of the correction.
        eps: Added to the square root of the second moment.
        weight_decay: Decoupled weight decay, as in `optax.adamw`.
        mask: Which params decay, as in `optax.adamw`.
        approximate: Whether g_prev is the gradient of the previous update, which came from another
            batch. This form needs no closure.

    Returns:
        An `optax.GradientTransformationExtraArgs`, whose updates go to `optax.apply_updates`.

    Examples:
        >>> import hybrid_optax as hx
        >>> tx = hx.mars(learning_rate=0.1, approximate=True)
        >>> updates, state = tx.update(3.0, tx.init(1.0), 1.0)
        >>> round(float(updates), 4)
        -0.1

    References:
        Yuan, Liu, Wu, Zhou and Gu, 2024, arXiv:2411.10438.
    """
    b1, b2 = in_range("b1", b1, 0, 1, "[)"), in_range("b2", b2, 0, 1, "[)")
    strength = non_negative("gamma", gamma) * b1 / (1 - b1)
    adamw = optax.chain(
        optax.clip_by_global_norm(1.0),
        optax.adamw(learning_rate, b1, b2, eps, weight_decay=weight_decay, mask=mask),
    )

    def init(params: optax.Params) -> MarsState:
        wide = widen(params)
        previous = optax.tree.zeros_like(wide) if approximate else copy_like(params, params)
        return MarsState(
            zero_on_devices_of(params, "int32"), previous, on_devices_of(adamw.init(wide), params)
        )

    def update(
        updates: optax.Updates,
        state: MarsState,
        params: optax.Params | None = None,
        **extra_args: object,
    ) -> tuple[optax.Updates, MarsState]:
        check_update("mars", updates, params, "same_batch_grad_fn")
        corrected = gradient = widen(updates)
        restart = is_restart(state.count, extra_args)
        if restart is not True:
            if approximate:
                change = optax.tree.sub(gradient, state.previous)
            elif _has_only_second_batch(extra_args):
                change = independent_difference("mars", params, state.previous, extra_args)
            else:
                change = same_batch_difference("mars", updates, params, state.previous, extra_args)
            corrected = select(restart, gradient, optax.tree.add_scale(gradient, strength, change))
        step, adamw_state = adamw.update(corrected, state.adamw, widen(params))
        previous = gradient if approximate else params
        new_state = MarsState(optax.safe_increment(state.count), previous, adamw_state)
        return copy_like(step, updates), copy_like(new_state, state)

    return optax.GradientTransformationExtraArgs(takes_shapes(init), update)


def _has_only_second_batch(extra_args: Mapping[str, object]) -> bool:
    has_same_batch = has_any(extra_args, "same_batch_grad_fn", "same_batch_diff_fn")
    return has_any(extra_args, "grad_fn", "grad_diff_fn") and not has_same_batch
