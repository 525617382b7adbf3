"""The parts of `hx.methods.auto` for a finite sum, for a loop of your own.

    safeguard(accelerate(average(preconditioned_svrg())))

A stage is one update with `restart=True`, the whole gradient and `value`, the whole loss; then
updates from mini-batches, the last with `ends_stage=True`.
"""

import optax
from jax.typing import ArrayLike

from hybrid_optax._base.checks import in_range, positive, whole_number
from hybrid_optax._stages.acceleration import Acceleration
from hybrid_optax._stages.adapters import as_part, as_transformation
from hybrid_optax._stages.averaging import Averaging
from hybrid_optax._stages.safeguard import Safeguard
from hybrid_optax._stages.steps import SAFETY, Steps, unless_zero
from hybrid_optax._transforms.proximal import Penalty, require_penalty

__all__ = ["accelerate", "average", "preconditioned_svrg", "safeguard"]


def preconditioned_svrg(
    penalty: Penalty | None = None, *, beta: ArrayLike = 0.0, safety: ArrayLike = SAFETY
) -> optax.GradientTransformationExtraArgs:
    """Steps from a snapshot x̃, and learns its step size and preconditioner as it goes.

    With s = x − x̃ and d = g(x) − g(x̃) on one batch, u = ∇f(x̃) + d is SVRG's estimate, and

        x ← prox(x − η·P·v),  P ∝ mean(d·dᵀ/⟨d, s⟩)⁻¹,  η ≈ safety / mean(⟨d, Pd⟩/⟨d, s⟩)

    where v is the hybrid estimate with u as its unbiased part. P changes only at a snapshot.
    `update` needs `params`, `restart`, and but for a restart `same_batch_grad_fn`. Given `value`,
    the batch's loss, it also backs out of places where only that is not finite.

    Args:
        penalty: ψ, from `hx.prox`.
        beta: β in [0, 1]. Above 0, `update` also needs `grad_fn`.
        safety: Scales the step.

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
    steps = Steps(penalty, unless_zero(beta), positive("safety", safety))
    return as_transformation("preconditioned_svrg", steps)


def average(inner: optax.GradientTransformationExtraArgs) -> optax.GradientTransformationExtraArgs:
    """Ends each stage at a mean of its iterates, the t-th weighted about as t³.

    That takes most of the batches' noise out of the next snapshot. `update` needs `params`,
    `restart`, and but for a restart `ends_stage`.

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
    """Runs L-BFGS on the snapshots' exact gradients, with a stage of `inner` between its loops.

    The first loop takes from the gradient what earlier snapshots explain, the stage descends
    along the rest, and the second loop corrects its move. `update` needs `params`, `restart`,
    and but for a restart `ends_stage`. Put `safeguard` around it.

    Args:
        inner: A part whose steps follow the gradient that a restart gives it.
        penalty: The ψ of `inner`.
        memory: The pairs of snapshots to keep, each twice the size of the params. By default 16,
            falling to 2 as the params grow from half a million to three million.

    Examples:
        >>> import hybrid_optax as hx
        >>> tx = hx.stages.accelerate(hx.stages.preconditioned_svrg(), memory=4)
        >>> tx.init(0.0).pairs.moves.shape
        (4,)

    References:
        Nocedal, 1980, doi:10.1090/S0025-5718-1980-0572855-7.
    """
    memory = None if memory is None else whole_number("memory", memory)
    return as_transformation("accelerate", Acceleration(as_part(inner), penalty, memory))


def safeguard(
    inner: optax.GradientTransformationExtraArgs, penalty: Penalty | None = None
) -> optax.GradientTransformationExtraArgs:
    """Starts every stage from the best snapshot so far.

    After a snapshot that is higher or not finite, the next stages take only a share of their
    move. Two losses that differ by rounding alone are ranked by the gradients at both ends.
    `optax.tree.get(state, "best_params")` is the answer. `update` needs `params` and `restart`;
    with a restart also `value`, the whole loss f, and otherwise `ends_stage`.

    Args:
        inner: The part that takes the steps.
        penalty: The ψ of `inner`.

    Examples:
        >>> import optax, hybrid_optax as hx
        >>> tx = hx.stages.safeguard(optax.chain(optax.sgd(5.0)))  # Far too long for x².
        >>> _, state = tx.update(2.0, tx.init(1.0), 1.0, restart=True, value=1.0)
        >>> _, state = tx.update(-18.0, state, -9.0, restart=True, value=81.0)
        >>> float(optax.tree.get(state, "best_params"))
        1.0
    """
    return as_transformation("safeguard", Safeguard(as_part(inner), penalty))
