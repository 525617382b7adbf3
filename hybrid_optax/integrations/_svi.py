"""Runs NumPyro's SVI with `hybrid_newton`, until the stopping rule of `minimize` is met."""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
import optax
from numpyro import handlers
from numpyro.infer import ELBO, SVI, Trace_ELBO, TraceGraph_ELBO
from numpyro.infer.svi import SVIState
from numpyro.infer.util import log_density

from hybrid_optax._base.checks import is_traced, warn
from hybrid_optax._base.differences import full_precision
from hybrid_optax._base.trees import all_finite, select
from hybrid_optax._base.types import Arrays
from hybrid_optax._engine.results import described, summary
from hybrid_optax._jobs.driver import progress_bar
from hybrid_optax._jobs.inputs import checked_key
from hybrid_optax._minimize.stopping import (
    CHECK_THRESHOLD,
    FreshBatches,
    Verdict,
    confirm,
    next_check_step,
    poll_steps,
)
from hybrid_optax._newton.objective import NON_FINITE, RUNNING, STATUSES, TOLERANCE_MET, Tolerance
from hybrid_optax._transforms.newton.transformation import HybridNewtonState, hybrid_newton
from hybrid_optax.integrations._numpyro import Optimizer
from hybrid_optax.problems._expectation import expectation

_BASELINE_DRAWS = 16
_MIN_OUTCOMES = 4  # A check must expect to draw each outcome of a discrete latent this often.
_DISCRETE = dist.BernoulliLogits, dist.BernoulliProbs, dist.CategoricalLogits, dist.CategoricalProbs
# Unlike a row of data, one draw shows the curvature of every latent. So the number needed depends
# on their noise, and not on the number of params.
_HESSIAN_DRAWS = 2048


class SVIFit(NamedTuple):
    """The outcome of `fit_svi`.

    Attributes:
        params: The last params, constrained, as `svi.get_params` gives them.
        converged: Whether fresh draws have confirmed the tolerance.
        status: "tolerance met", "budget spent" or "non-finite at the start".
        state: The last state of `SVI`, for an optimizer from `numpyro_optimizer()`.
    """

    params: dict[str, Arrays]
    converged: bool
    status: str
    state: SVIState

    def __repr__(self) -> str:
        return summary(self, {"params": described(self.params), "status": self.status})


class SVIObjective:
    """A model, a guide, an ELBO and their arguments."""

    def __init__(
        self,
        model: Callable[..., Any],
        guide: Callable[..., Any],
        loss: ELBO | None,
        args: tuple[Any, ...],
        kwargs: Mapping[str, Any],
    ) -> None:
        for name, function in (("model", model), ("guide", guide)):
            if not callable(function) or isinstance(function, type):
                raise ValueError(
                    f"`{name}` must be a function, or an instance such as AutoNormal(model); got "
                    f"{function!r}."
                )
        if isinstance(loss, type) or not (loss is None or hasattr(loss, "loss")):
            raise ValueError(f"`loss` must be an ELBO, such as Trace_ELBO(); got {loss!r}.")
        self.svi = SVI(model, guide, Optimizer(hybrid_newton()), loss or Trace_ELBO())
        self.args, self.kwargs = args, kwargs

    def advance(self, state: SVIState, steps: int) -> SVIState:
        def step(_: jax.Array, old: SVIState) -> SVIState:
            new = self.svi.update(old, *self.args, **self.kwargs)[0]
            # The optimizer skips a bad draw, so the mutable state must skip it too.
            mutable = select(all_finite(new.mutable_state), new.mutable_state, old.mutable_state)
            return new._replace(mutable_state=mutable)

        return jax.lax.fori_loop(0, steps, step, state)

    def check(self, state: SVIState, key: jax.Array, atol: float, draws: jax.Array) -> Verdict:
        """Measures the gap on at most this many fresh draws, with the mutable state held fixed."""
        params, optimizer = state.optim_state[1]
        baseline_key, key = jax.random.split(key)
        loss = functools.partial(self._loss, state.mutable_state)
        if isinstance(self.svi.loss, TraceGraph_ELBO):
            keys = jax.random.split(baseline_key, _BASELINE_DRAWS)
            baseline = jax.lax.map(functools.partial(loss, params), keys).mean()
            loss = functools.partial(self._score_function_loss, baseline)
            # The loss looks flat towards an outcome that is never drawn, however good it would be.
            draws *= self._rarest_outcome(params, baseline_key) * draws >= _MIN_OUTCOMES
        problem = expectation(lambda point, keys: loss(point, keys[0]), jax.random.split)
        sampler, tolerance = FreshBatches(problem, key, 1), Tolerance(0.0, atol)
        with full_precision():
            return confirm(
                sampler, params, optimizer.preconditioner, tolerance, draws, _HESSIAN_DRAWS
            )

    def _loss(self, mutable: Arrays, params: optax.Params, key: jax.Array) -> jax.Array:
        svi, values = self.svi, self.svi.constrain_fn(params)
        arguments = svi.model, svi.guide, *self.args
        if not jax.tree.leaves(mutable):
            return svi.loss.loss(key, values, *arguments, **self.kwargs)
        # The model changes the containers of its state in place, so it gets new ones.
        values |= jax.tree.map(jnp.asarray, mutable)
        return svi.loss.loss_with_mutable_state(key, values, *arguments, **self.kwargs)["loss"]

    def _rarest_outcome(self, params: optax.Params, key: jax.Array) -> jax.Array:
        """Returns the lowest probability of any outcome of a Bernoulli or categorical latent."""
        guide, values = handlers.seed(self.svi.guide, key), self.svi.constrain_fn(params)
        lowest = jnp.zeros([])
        for site in log_density(guide, self.args, self.kwargs, values)[1].values():
            base = site.get("fn")
            while hasattr(base, "base_dist"):
                base = base.base_dist
            if isinstance(base, _DISCRETE):
                lowest = jnp.minimum(lowest, base.log_prob(base.enumerate_support()).min())
        return jnp.exp(lowest)

    def _score_function_loss(
        self, baseline: jax.Array, params: optax.Params, key: jax.Array
    ) -> jax.Array:
        """Returns the negative ELBO less `baseline`, in a form whose Hessian is unbiased too.

        That of `TraceGraph_ELBO` leaves out how the params change the draws that are not
        reparameterized. Here each draw is weighted by its probability over that same probability
        held constant, as in DiCE (arXiv:1802.05098).
        """
        values, (model_key, guide_key) = self.svi.constrain_fn(params), jax.random.split(key)
        guide = handlers.seed(self.svi.guide, guide_key)
        log_q, sites = log_density(guide, self.args, self.kwargs, values)
        model = handlers.replay(handlers.seed(self.svi.model, model_key), sites)
        log_p, _ = log_density(model, self.args, self.kwargs, values)
        score = sum(
            site["fn"].log_prob(site["value"]).sum()
            for site in sites.values()
            if site["type"] == "sample" and not (site["is_observed"] or site["fn"].has_rsample)
        )
        return jnp.exp(score - jax.lax.stop_gradient(score)) * (log_q - log_p - baseline)


def fit(
    objective: SVIObjective, key: jax.Array, atol: float, max_steps: int, progress: bool | str
) -> SVIFit:
    """Takes steps, and checks the gap whenever the optimizer's own estimate suggests success."""
    if is_traced((key, objective.args, objective.kwargs)):
        raise ValueError(
            "fit_svi cannot run inside jit or vmap. Call it outside, or use numpyro_optimizer() "
            "for a fixed number of steps."
        )
    init_key, check_key = jax.random.split(checked_key(key))
    state = objective.svi.init(init_key, *objective.args, **objective.kwargs)
    if not optax.tree.size(state.optim_state[1][0]):
        raise ValueError(
            "The model and `guide` have no params to fit. Use a guide such as AutoNormal(model)."
        )
    advance, check = jax.jit(objective.advance), jax.jit(objective.check)
    threshold, status, verdict = CHECK_THRESHOLD * atol, RUNNING, None
    steps = next_check = 0
    with progress_bar(progress, max_steps, unit="step") as show:
        for poll in poll_steps(max_steps):
            state, steps = advance(state, poll - steps), poll
            optimizer: HybridNewtonState = state.optim_state[1][1]
            if optimizer.estimator.count == 0:
                status = NON_FINITE
                break
            show(steps)
            # On a score-function loss the optimizer may see no curvature, where the check does.
            is_unknown = optimizer.step.found and optimizer.gap == jnp.inf
            if (optimizer.gap <= threshold or is_unknown) and steps >= next_check:
                verdict = check(state, jax.random.fold_in(check_key, steps), atol, steps)
                if verdict.is_met:
                    status = TOLERANCE_MET
                    break
                count = state.optim_state[0]
                state = state._replace(optim_state=(count, (verdict.params, optimizer)))
                next_check = min(int(next_check_step(steps, verdict.gap, threshold)), max_steps)
    if status != TOLERANCE_MET:
        reason = _reason(status, float(optimizer.gap), verdict)
        warn(f"fit_svi did not converge ({STATUSES[status]}) in {steps} steps. {reason}")
    return SVIFit(objective.svi.get_params(state), status == TOLERANCE_MET, STATUSES[status], state)


def _reason(status: int, gap: float, verdict: Verdict | None) -> str:
    """Returns why a fit did not converge, and a remedy. `verdict` is that of its last check."""
    if status == NON_FINITE:
        return (
            "No draw gave a finite gradient. Look for NaN in the data, or give the guide another "
            "start, such as init_loc_fn=init_to_median."
        )
    remedy = "Raise `max_steps` or `atol`, or the ELBO's `num_particles`."
    if verdict is None and math.isfinite(gap):
        return f"Its own estimate of the gap is {gap:.2g} nats. {remedy}"
    if verdict is None:
        return f"It has no estimate of its gap. {remedy}"
    if math.isfinite(verdict.gap):
        return f"Its last check measured a gap of about {max(verdict.gap, 0):.2g} nats. {remedy}"
    return (
        "Its last check found no strict minimum. A network, a low-rank guide or a nearly certain "
        "discrete latent shows none, so the params may still be good: compare the ELBOs of several "
        f"keys. {remedy}"
    )
