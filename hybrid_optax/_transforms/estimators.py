"""The hybrid SARAH-SGD estimator, its relatives STORM, SARAH and SVRG, and `hybrid_sgd`."""

from collections.abc import Callable

import jax
import optax
from jax.typing import ArrayLike

from hybrid_optax._base.checks import in_range, positive
from hybrid_optax._base.trees import copy_like, takes_shapes, widen, zero_on_devices_of
from hybrid_optax._base.types import Scalar
from hybrid_optax._transforms.recursion import averaging_weight, estimator
from hybrid_optax._transforms.step_rule import SAFETY
from hybrid_optax._transforms.untuned import untuned_hybrid


def _fresh_weight(owner: str, beta: optax.ScalarOrSchedule) -> Callable[[jax.Array], Scalar]:
    """Returns a function from the step count to 1 − β, and checks that β is in [0, 1]."""

    def complement(value: ArrayLike) -> Scalar:
        return 1 - in_range("beta", value, 0, 1, "[]", f"For example: {owner}(beta=0.99).")

    if callable(beta):
        return lambda count: complement(beta(count))
    weight = complement(beta)
    return lambda count: weight


def scale_by_hybrid(
    beta: optax.ScalarOrSchedule | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Replaces the gradient by the hybrid SARAH-SGD estimate.

        v ← β·(v + g(x) − g(x_prev)) + (1 − β)·updates

    `update` needs `params` and `grad_fn(params)`, the gradient g on a second, independent batch.
    It calls `grad_fn` twice, or `grad_diff_fn(params, prev_params)` once if that is given. Without
    either, it differentiates Optax's `value_fn`, the loss on the batch of `updates`; the other
    estimators that take a closure do the same. The paper's theorems assume the second batch.
    `restart=True` sets v to `updates`, as the first update always does.

    Args:
        beta: β in [0, 1], or a schedule of it. 0 is SGD and 1 is SARAH. A traced value outside the
            range gives NaN. By default 1 − β = 2/(t + 2) after t updates, which suits convex
            problems. With that default, a chain that ends in Adam hardly learns; use `mars` there.

    Returns:
        An `optax.GradientTransformationExtraArgs` that outputs the estimate. Its state is a
        `HybridState`.

    Examples:
        >>> import jax, jax.numpy as jnp, hybrid_optax as hx
        >>> grad = jax.grad(lambda x, target: (x - target) ** 2 / 2)
        >>> tx = hx.scale_by_hybrid(beta=0.75)
        >>> v, state = tx.update(grad(1.0, 0.0), tx.init(1.0), 1.0, restart=True)
        >>> v, state = tx.update(grad(0.5, 2.0), state, 0.5, grad_fn=lambda x: grad(x, 3.0))
        >>> float(v)  # 0.75 * (1 - 0.5) + 0.25 * -1.5
        0.0

    References:
        Tran-Dinh, Pham, Phan and Nguyen, 2019, arXiv:1905.05920.
    """
    weight = averaging_weight if beta is None else _fresh_weight("scale_by_hybrid", beta)
    return estimator("scale_by_hybrid", weight, same_batch=False)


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
    return estimator("scale_by_storm", _fresh_weight("scale_by_storm", beta), same_batch=True)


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


def hybrid_sgd(
    learning_rate: optax.ScalarOrSchedule | None = None,
    beta: optax.ScalarOrSchedule | None = None,
    *,
    safety: ArrayLike | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Returns an optimizer that steps along the hybrid estimate, with optional learning rate and β.

    Given both, it is the paper's Algorithm 1: `scale_by_hybrid`, then x ← x − η·v. Without a
    learning rate, η is computed from the last move s = x − x_prev and the gradient difference
    d = g(x) − g(x_prev) that the estimate already uses:

        η ≈ safety · mean(|⟨d, s⟩|/‖s‖²) / mean(‖d‖²/‖s‖²)

    That costs no further gradient. `optax.tree.get(state, "step_size")` is the current η. The
    rule is this library's own and the paper's theorems do not cover it; the manual states it in
    full.

    `update` needs `params` and `grad_fn`, as for `scale_by_hybrid`. A second batch an eighth as
    large as the first is enough.

    Args:
        learning_rate: η, or a schedule of it. By default η is adaptive.
        beta: β in [0, 1], or a schedule of it. By default 1 − β = 2/(t + 2); without a learning
            rate, it is also adapted to the noise of d.
        safety: Scales the adaptive step size; by default 0.3. It cannot be combined with
            `learning_rate`.

    Returns:
        An `optax.GradientTransformationExtraArgs`, whose updates go to `optax.apply_updates`.

    Examples:
        >>> import jax, optax, hybrid_optax as hx
        >>> grad, tx = jax.grad(lambda x: 1e6 * (x - 3) ** 2), hx.hybrid_sgd()
        >>> def step(carry, _):
        ...     x, state = carry
        ...     updates, state = tx.update(grad(x), state, x, grad_fn=grad)
        ...     return (optax.apply_updates(x, updates), state), None
        >>> (x, state), _ = jax.lax.scan(step, (1.0, tx.init(1.0)), length=200)
        >>> round(float(x), 3)
        3.0

    References:
        Tran-Dinh, Pham, Phan and Nguyen, 2019, arXiv:1905.05920. For 1 − β compare ROOT-SGD,
        arXiv:2008.12690, and for the step AI-SARAH, arXiv:2102.09700.
    """
    if learning_rate is None:
        weight = None if beta is None else _fresh_weight("hybrid_sgd", beta)
        return untuned_hybrid(weight, SAFETY if safety is None else positive("safety", safety))
    if safety is not None:
        raise ValueError(
            "`safety` scales the step that is read from the gradients, and `learning_rate` "
            "replaces that step. Give one of the two."
        )
    return optax.chain(scale_by_hybrid(beta), scale_by_step(learning_rate))


def scale_by_step(learning_rate: optax.ScalarOrSchedule) -> optax.GradientTransformationExtraArgs:
    """Returns a version of `optax.scale_by_learning_rate` that preserves dtypes and sharding."""

    def init(params: optax.Params) -> optax.OptState:
        if callable(learning_rate):
            return optax.ScaleByScheduleState(zero_on_devices_of(params, "int32"))
        return optax.EmptyState()

    def update(
        updates: optax.Updates,
        state: optax.OptState,
        params: optax.Params | None = None,
        **extra_args: object,
    ) -> tuple[optax.Updates, optax.OptState]:
        rate = learning_rate
        if callable(rate):
            rate = rate(state.count)
            state = optax.ScaleByScheduleState(optax.safe_increment(state.count))
        return copy_like(optax.tree.scale(-rate, widen(updates)), updates), state

    return optax.GradientTransformationExtraArgs(takes_shapes(init), update)
