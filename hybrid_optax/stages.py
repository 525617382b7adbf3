"""The parts of `hx.methods.auto` on a finite sum, as transformations for your own loop.

    safeguard(accelerate(average(preconditioned_svrg())))

A stage begins at a snapshot: one update with `restart=True`, the full gradient, and the full loss
as `value`. Updates from mini-batches follow, with `restart=False`. The last of them has
`ends_stage=True`.
"""

import optax
from jax.typing import ArrayLike

from hybrid_optax._base.checks import in_range, positive, whole_number
from hybrid_optax._stages.acceleration import Acceleration
from hybrid_optax._stages.protocol import as_part, as_transformation
from hybrid_optax._stages.safeguard import Safeguard
from hybrid_optax._stages.steps import SAFETY, Averaging, Steps, none_if_zero
from hybrid_optax._transforms.proximal import Penalty, require_penalty

__all__ = ["accelerate", "average", "preconditioned_svrg", "safeguard"]


def preconditioned_svrg(
    penalty: Penalty | None = None, *, beta: ArrayLike = 0.0, safety: ArrayLike = SAFETY
) -> optax.GradientTransformationExtraArgs:
    """Returns SVRG with a step size and a preconditioner that it learns as it runs.

    Let x̃ be the snapshot, s = x − x̃, and d = g(x) − g(x̃) the change in one batch's gradient.
    Then u = ∇f(x̃) + d is SVRG's estimate of the gradient, and each step is

        x ← prox(x − η·P·v),  P ∝ mean(d·dᵀ/⟨d, s⟩)⁻¹,  η ≈ safety / mean(⟨d, Pd⟩/⟨d, s⟩)

    where v is the hybrid estimate with u as its unbiased part. The preconditioner P changes only
    at a snapshot.

    `update` needs `params` and `restart`, and between restarts also `same_batch_grad_fn`. If it is
    given the batch's loss as `value`, it also backtracks from points where the gradient is finite
    but the loss is not.

    Args:
        penalty: The penalty ψ, from `hx.prox`.
        beta: The weight β of the hybrid estimate's recursive part, in [0, 1]. If it is above 0,
            `update` also needs `grad_fn`.
        safety: A positive factor on the step size.

    Returns:
        A transformation whose updates are ready for `optax.apply_updates`.

    Examples:
        >>> import jax, jax.numpy as jnp, optax, hybrid_optax as hx
        >>> grad, tx = jax.grad(lambda x: 1e6 * (x - 3) ** 2), hx.stages.preconditioned_svrg()
        >>> def step(carry, restart):
        ...     x, state = carry
        ...     updates, state = tx.update(grad(x), state, x, restart=restart,
        ...                                same_batch_grad_fn=grad)
        ...     return (optax.apply_updates(x, updates), state), None
        >>> (x, _), _ = jax.lax.scan(step, (1.0, tx.init(1.0)), jnp.arange(40) % 20 == 0)
        >>> round(float(x), 3)
        3.0
    """
    if penalty is not None:
        require_penalty(penalty)
    beta = in_range("beta", beta, 0, 1, "[]")
    steps = Steps(penalty, none_if_zero(beta), positive("safety", safety))
    return as_transformation("preconditioned_svrg", steps)


def average(inner: optax.GradientTransformationExtraArgs) -> optax.GradientTransformationExtraArgs:
    """Ends each stage of `inner` at a weighted mean of its iterates.

    The weight of the t-th iterate is roughly proportional to t³. Averaging removes most of the
    mini-batch noise from the next snapshot.

    `update` needs `params` and `restart`, and between restarts also `ends_stage`.

    Args:
        inner: The transformation that takes the steps.

    Returns:
        A transformation that gives the updates of `inner`, except that the last update of a stage
        leads to the mean.

    Examples:
        >>> import optax, hybrid_optax as hx
        >>> tx = hx.stages.average(optax.chain(optax.sgd(1.0)))
        >>> _, state = tx.update(-1.0, tx.init(0.0), 0.0, restart=True)
        >>> updates, _ = tx.update(-5.0, state, 1.0, restart=False, ends_stage=True)
        >>> round(1.0 + float(updates), 3)  # Between the iterates 1 and 6.
        5.0
    """
    return as_transformation("average", Averaging(as_part(inner)))


def accelerate(
    inner: optax.GradientTransformationExtraArgs,
    penalty: Penalty | None = None,
    *,
    memory: int | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Accelerates `inner` with L-BFGS on the exact gradients at the snapshots.

    A stage of `inner` takes the place of the initial inverse Hessian in the two-loop recursion.
    The first loop subtracts the part of the gradient that earlier snapshots explain. The stage
    descends along the remainder, and the second loop corrects the stage's move. There is no line
    search, so wrap the result in `safeguard`.

    `update` needs `params` and `restart`, and between restarts also `ends_stage`.

    Args:
        inner: A transformation whose steps follow the gradient that it was given at the last
            restart, as those of `preconditioned_svrg` do.
        penalty: The penalty ψ that `inner` was given, if any.
        memory: The number of curvature pairs to keep. Each is twice the size of the params. The
            default is 16, and falls to 2 as the number of params grows from half a million to
            three million.

    Returns:
        A transformation whose stages end at the L-BFGS iterate.

    Examples:
        >>> import hybrid_optax as hx
        >>> tx = hx.stages.accelerate(hx.stages.preconditioned_svrg(), memory=4)
        >>> tx.init(0.0).pairs.moves.shape
        (4,)

    References:
        Nocedal, 1980, doi:10.1090/S0025-5718-1980-0572855-7.
    """
    if penalty is not None:
        require_penalty(penalty)
    memory = None if memory is None else whole_number("memory", memory)
    return as_transformation("accelerate", Acceleration(as_part(inner), penalty, memory))


def safeguard(
    inner: optax.GradientTransformationExtraArgs, penalty: Penalty | None = None
) -> optax.GradientTransformationExtraArgs:
    """Starts every stage of `inner` from the best snapshot so far.

    If the loss at a snapshot is higher than the best or is not finite, the snapshot is rejected,
    and the next stages take only a fraction of their move. When two losses differ by no more than
    rounding error, the gradients at the two snapshots decide which is better.

    `update` needs `params` and `restart`. At a restart it also needs the full loss f as `value`,
    and between restarts it needs `ends_stage`.

    Args:
        inner: The transformation that takes the steps.
        penalty: The penalty ψ that `inner` was given, if any.

    Returns:
        A transformation whose state holds the best snapshot. Read the solution from it with
        `optax.tree.get(state, "best_params")`.

    Examples:
        >>> import optax, hybrid_optax as hx
        >>> tx = hx.stages.safeguard(optax.chain(optax.sgd(5.0)))  # Far too long for x².
        >>> _, state = tx.update(2.0, tx.init(1.0), 1.0, restart=True, value=1.0)
        >>> _, state = tx.update(-18.0, state, -9.0, restart=True, value=81.0)
        >>> float(optax.tree.get(state, "best_params"))
        1.0
    """
    if penalty is not None:
        require_penalty(penalty)
    return as_transformation("safeguard", Safeguard(as_part(inner), penalty))
