"""`minimize` where there is no exact gradient: on an expectation, or a loss that takes a key."""

import dataclasses
from collections.abc import Mapping

import jax
import jax.numpy as jnp
import optax
from jax.sharding import Mesh

from hybrid_optax._base.functions import as_pytree
from hybrid_optax._base.types import Arrays, FilePath
from hybrid_optax._engine.result import MinimizeResult
from hybrid_optax._engine.setup import Metrics
from hybrid_optax._jobs.run import job_parts
from hybrid_optax._minimize.saving_job import SavingJob
from hybrid_optax._newton.status import NON_FINITE, RUNNING
from hybrid_optax.methods._method import Method
from hybrid_optax.problems._problem import Problem

_RECORDS_ON_A_STREAM = 10


def best_record(
    method: Method,
    problem: Problem,
    params: optax.Params,
    key: jax.Array,
    metrics: Metrics | None,
    progress: bool | str,
    mesh: Mesh | None,
    checkpoint: FilePath | None,
) -> MinimizeResult:
    """Runs to the end, and returns the params of the record with the least loss."""
    named = metrics is None or isinstance(metrics, Mapping)
    recorded: Arrays = dict(metrics or {}) if named else {"": as_pytree("metrics", metrics)}  # type: ignore[arg-type]
    own = "_" + max(map(str, recorded), key=len, default="")
    recorded[own] = lambda point: point
    job = SavingJob(*job_parts(method, problem, params, key, _RECORDS_ON_A_STREAM, recorded, mesh))
    result = job.saving_to(checkpoint).advance(progress=progress).result()
    values, loss = dict(result.history.metrics), result.history.loss
    lowest = jnp.argmin(jnp.where(jnp.isfinite(loss), loss, jnp.inf))
    best = jax.tree.map(lambda column: column[lowest], values.pop(own))
    history = dataclasses.replace(result.history, metrics=values if named else values[""])
    status = jnp.where(jnp.isfinite(loss[0] + history.grad_norm[0]), RUNNING, NON_FINITE)
    return MinimizeResult(
        best, result.sampled_params, result.opt_state, history, result.succeeded, None, status
    )
