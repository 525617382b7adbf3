"""The public function `minimize`, and the order of its phases."""

import jax
import optax
from jax.sharding import Mesh
from jax.typing import ArrayLike

from hybrid_optax._base.checks import non_negative
from hybrid_optax._base.types import FilePath
from hybrid_optax._compat import old_fits
from hybrid_optax._compat.old_saves import with_saved_model
from hybrid_optax._engine.setup import Metrics
from hybrid_optax._jobs.checkpoint import latest_save
from hybrid_optax._jobs.driver import refuse_under_trace
from hybrid_optax._jobs.inputs import checked_start
from hybrid_optax._jobs.models import SplitModel
from hybrid_optax._minimize.newton import checked_again, holds_newton_state, run_newton
from hybrid_optax._minimize.result import MinimizeResult, Progress, result_of
from hybrid_optax._minimize.stages import run_stages
from hybrid_optax._minimize.stream import StreamFit
from hybrid_optax._minimize.task import Fit, Limits
from hybrid_optax._newton.objective import Tolerance
from hybrid_optax._transforms.proximal import Penalty, require_penalty
from hybrid_optax.methods._method import gradients_in
from hybrid_optax.methods._solver import has_exact_snapshots
from hybrid_optax.problems._problem import Problem


def minimize(
    problem: Problem,
    params: optax.Params,
    key: jax.Array,
    *,
    tol: ArrayLike = 1e-6,
    atol: ArrayLike = 0.0,
    max_epochs: float = 1000,
    penalty: Penalty | None = None,
    metrics: Metrics | None = None,
    progress: bool | str = False,
    mesh: Mesh | None = None,
    checkpoint: FilePath | None = None,
) -> MinimizeResult:
    """Minimizes a loss to a tolerance, with nothing to tune. It works in `jit` and `vmap`.

    It claims convergence only if a Newton step measures the gap f − f* to be within the tolerance,
    or a ridge proves that it is. Outside `jit`, it warns unless it has converged. `jax.grad` can
    differentiate the resulting params, and the last record's loss and metrics, with respect to
    anything that the loss, the data or the penalty depends on.

    An expectation, or a loss that takes a key, has no exact gradient. There it runs
    `hx.hybrid_newton()` until that estimates the gap to be within the tolerance. It claims
    convergence if fresh samples then put the gap below three times the tolerance, with 95%
    confidence. N samples leave a gap in proportion to 1/N, so choose a `tol` or `atol` that the
    budget can reach. Such a fit takes no `penalty` and has no derivative.

    Args:
        problem: A problem from `finite_sum`, `expectation`, `out_of_core` or `hx.problems`.
        params: The starting point, as in `run`. If it violates a constraint, it is projected first.
        key: The PRNG key that determines every sample.
        tol: The relative gap to reach, f − f* ≤ tol·|f|. With 0, it goes as far as the dtype
            allows.
        atol: An absolute gap that is added to tol·|f|, for a loss whose minimum is near 0.
        max_epochs: The budget for gradients, in passes over the data. On an expectation, a pass is
            `eval_size` samples. Hessian-vector products are counted separately.
        penalty: ψ, a penalty or constraint from `hx.prox`. Then f stands for f + ψ.
        metrics: Functions of the params to evaluate at each record, as in `run`.
        progress: Whether to show a progress bar, as in `run`.
        mesh: The devices to run on, as in `run`.
        checkpoint: A directory to save to during the fit. Repeating the call continues from the
            last save, also with another `tol` or `atol`, or a larger `max_epochs`. This needs the
            `checkpoint` extra.

    Returns:
        A `MinimizeResult` with the best params that the fit has seen, its history, whether it
        `converged`, and a `status` that says why it ended.

    Examples:
        >>> import jax, jax.numpy as jnp, hybrid_optax as hx
        >>> problem = hx.finite_sum(lambda x, a: jnp.mean((x - a) ** 2), jnp.linspace(3, 5, 99))
        >>> result = hx.minimize(problem, 0.0, jax.random.key(0))
        >>> round(float(result.params), 2), bool(result.converged), result.status
        (4.0, True, 'tolerance met')
    """
    problem, model, key = checked_start(problem, params, key)
    if penalty is not None:
        require_penalty(penalty)
    tolerance = Tolerance(non_negative("tol", tol), non_negative("atol", atol))
    budget = gradients_in(max_epochs, problem.size or problem.evaluation_size, "max_epochs")
    limits, is_finite_sum = Limits(tolerance, budget), has_exact_snapshots(problem)
    if is_finite_sum and budget < 2 * problem.evaluation_size:
        raise ValueError(
            "`max_epochs` must be at least 2, since one pass evaluates the start and another tries "
            f"a step; got {max_epochs}. For less, run hx.methods.auto."
        )
    if penalty is not None and not is_finite_sum:
        raise ValueError(
            "`penalty` needs a finite sum whose loss takes no key. Fix a sample and pass it to "
            "hx.finite_sum, or run hx.methods.proximal(method, penalty)."
        )

    def fitted(model: SplitModel) -> MinimizeResult:
        of_params, recorded = model.problem_of_params(problem), model.metrics_of_params(metrics)
        if is_finite_sum:
            fit = Fit(of_params, model.params, key, limits, penalty, recorded, mesh)
            result = _fit_finite_sum(fit, checkpoint, progress)
        else:
            stream = StreamFit(of_params, key, limits, recorded, mesh)
            result = stream.result(model.params, checkpoint, progress)
        return model.with_whole_trees(result)

    return with_saved_model(fitted, model)


def _fit_finite_sum(fit: Fit, directory: FilePath | None, progress: bool | str) -> MinimizeResult:
    """Runs the stages if the plan has them, and then Newton's steps, from the last save if any."""
    if fit.is_traced:
        refuse_under_trace(directory, progress)
    save, limits, has_stages = None, fit.limits, fit.task.plan.has_stages
    if directory is not None and (save := latest_save(directory)) is not None:
        if save[1]["format_version"] == 1:
            return old_fits.resume(fit, directory, save, progress)
        # Saved stages finish under the limits that they began with.
        limits = Limits.saved_in(save[1]) or limits
        fit.limits.require_budget_of(limits, directory)
        has_stages = has_stages and not holds_newton_state(save[1])

    reached = Progress(fit.feasible(fit.to_standard(fit.start)))
    if has_stages:
        reached = run_stages(fit, reached, limits, directory, progress)
    reached = run_newton(fit, reached, directory, progress)
    if directory is not None and save is not None:
        keeps_status = limits.tolerance == fit.limits.tolerance
        reached = checked_again(fit, reached, keeps_status, directory, progress)
    return result_of(fit, reached, fit.to_user(reached.params))
