"""Checks and captures the arguments that all entry points share, and estimates L from them."""

import jax
import jax.numpy as jnp
import numpy as np
import optax

from hybrid_optax._base.checks import is_traced, whole_number
from hybrid_optax._base.differences import full_precision
from hybrid_optax._base.sharding import varies_in_shard_map
from hybrid_optax._base.trees import abstract
from hybrid_optax._base.types import Arrays
from hybrid_optax._engine.setup import Metrics, Monitor, Setup, StateMetrics
from hybrid_optax._engine.smoothness import Constants, estimate
from hybrid_optax._jobs.compiling import CompiledCode
from hybrid_optax._jobs.models import PerSeed, SplitModel, map_metrics
from hybrid_optax._tracing.capture import capture
from hybrid_optax._transforms.estimators import Table
from hybrid_optax.methods._method import Method
from hybrid_optax.methods._traced import CapturedMethod
from hybrid_optax.problems._problem import Problem, Request, checked_problem, evaluation_request


def captured_problem(
    method: CapturedMethod, problem: Problem, params: optax.Params, key: jax.Array
) -> Problem:
    """Captures the problem for every batch size that the method and the records will use."""
    sizes, batches = method.sizes, set(method.sizes.batches)
    if method.table is not None:
        _require_fitting_table(method.table, problem)
        batches.add(1)
    multiple = problem.storage.batch_multiple
    for name, size in zip(("batch_size", "second_batch_size"), sizes.batches, strict=True):
        if size % multiple:
            raise ValueError(
                f"With `per_process`, each of the {multiple} devices draws an equal "
                f"part of a batch, so `{name}` must be a multiple of that; got {size}."
            )
    requests = [
        *(Request(size, key.dtype) for size in sorted(batches)),
        Request(problem.snapshot_size(sizes.init_batch_size), key.dtype, is_snapshot=True),
        evaluation_request(problem),
    ]
    return problem.captured(abstract(params), requests)


def _require_fitting_table(table: Table, problem: Problem) -> None:
    """Raises ValueError unless SAGA's table of stored gradients suits the problem."""
    if problem.storage.out_of_core is not None:
        raise ValueError(
            "SAGA stores a gradient for every row, so it does not work with hx.out_of_core. Use "
            "hx.methods.auto."
        )
    if problem.storage.mesh is not None:
        raise ValueError("SAGA does not work with `per_process`. Use hx.methods.auto.")
    if table.num_rows != problem.size:
        raise ValueError(
            f"SAGA needs a finite sum of its `num_rows`={table.num_rows} rows; the problem's size "
            f"is {problem.size}. Build it with problem.size."
        )
    if table.slopes_shape not in (None, problem.slopes_shape):
        raise ValueError(
            f"SAGA has `slopes_shape`={table.slopes_shape}, and this problem needs "
            f"{problem.slopes_shape}. Build it with problem.slopes_shape."
        )


def captured_setup(
    method: CapturedMethod,
    problem: Problem,
    params: optax.Params,
    key: jax.Array,
    metrics: Metrics | None,
    records: int | Monitor,
) -> Setup:
    """Captures the metrics, and returns the setup for a captured method and problem.

    `records` is the number of records, or the monitor of a method that stops by itself.
    """
    sizes, metrics = method.sizes, captured_metrics(metrics, abstract(params))
    if isinstance(records, Monitor):
        return Setup(method, problem, key, metrics, sizes.num_stages - 1, monitor=records)
    return Setup(method, problem, key, metrics, min(records, sizes.total_steps))


def captured_metrics(metrics: Metrics | None, params: optax.Params) -> Metrics:
    return map_metrics(lambda metric: capture(metric, [(params,)]), "metrics", metrics)


def captured_state_metrics(
    metrics: StateMetrics | None, method: CapturedMethod, params: optax.Params
) -> StateMetrics:
    def captured(metric: Arrays) -> Arrays:
        state = jax.eval_shape(lambda point: method.optimizer(point).init(point), params)
        return capture(metric, [abstract((params, state))])

    return map_metrics(captured, "state_metrics", metrics)


def checked_start(
    problem: Problem, params: optax.Params, key: jax.Array
) -> tuple[Problem, SplitModel, jax.Array]:
    """Checks the problem, params and key. It returns the params as a model, and a typed key."""
    problem, key = checked_problem(problem), checked_key(key)
    model = SplitModel(params.start(key) if isinstance(params, PerSeed) else params)
    arrays = (x for x in jax.tree.leaves((problem, model.params, key)) if is_traced(x))
    if any(map(varies_in_shard_map, arrays)):
        raise ValueError(
            "Inside shard_map, the problem, `params` or `key` differs between the devices. For one "
            "fit on all of them, call this outside shard_map and pass `mesh`. For a separate fit "
            "on each, give shard_map check_vma=False."
        )
    problem.check_params(model.params)
    return problem, model, key


def checked_method(method: object, problem: Problem) -> Method:
    """Returns `method`, after checking that it is a `Method` whose batches the problem can draw."""
    if not isinstance(method, Method):
        raise ValueError(
            f"Expected a Method and got {type(method).__name__}. Take one from hx.methods, or "
            "wrap an optimizer: hx.Method(optimizer, num_steps=..., batch_size=...)."
        )
    for name, size in zip(("batch_size", "second_batch_size"), method.sizes.batches, strict=True):
        if not method.replace and size > (problem.size or 0):
            raise ValueError(
                f"`replace=False` needs a finite sum with at least `{name}`={size} samples; the "
                f"problem's size is {problem.size}."
            )
    return method


def checked_key(key: jax.Array) -> jax.Array:
    """Returns a single typed random key, converting a legacy uint32 key if needed."""
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", None)
    if dtype == np.uint32 and len(key.shape) == 1:
        return jax.random.wrap_key_data(key)
    if dtype is None or shape != () or not jnp.issubdtype(dtype, jax.dtypes.prng_key):
        raise ValueError(f"`key` must be one random key, such as jax.random.key(0); got {key!r}.")
    return key


def estimate_constants(
    problem: Problem,
    params: optax.Params,
    key: jax.Array | None = None,
    *,
    num_samples: int = 512,
    num_iterations: int = 16,
) -> Constants:
    """Estimates the smoothness L and the gradient variance σ² at `params`.

    Both are local, and may be larger elsewhere. Near a point, the paper's assumption E‖∇f_i(x) −
    ∇f_i(y)‖² ≤ L²‖x − y‖² holds with L² the largest eigenvalue of E[H_i²], where H_i is one
    sample's Hessian. Power iteration finds it from Hessian-vector products, approaching from below.

    Args:
        problem: Any problem. One that is out of core is sampled from one window of rows.
        params: The point at which to estimate.
        key: The random key for the samples and the starting vector. The default is a fixed key.
        num_samples: The number of samples. A finite sum with no more rows than that is used whole.
        num_iterations: The number of power iterations. Each costs 4 gradients per sample.

    Returns:
        A named tuple of `smoothness` (L), `variance` (σ²) and `grad_evals`, the cost of the
        estimate in single-sample gradients.

    Examples:
        >>> import jax.numpy as jnp, hybrid_optax as hx
        >>> problem = hx.finite_sum(lambda x, a: jnp.mean(a * x**2) / 2, jnp.array([1.0, 7.0]))
        >>> constants = hx.estimate_constants(problem, 1.0)
        >>> round(float(constants.smoothness), 4), round(float(constants.variance), 4)
        (5.0, 9.0)
    """
    problem, model, key = checked_start(problem, params, jax.random.key(0) if key is None else key)
    problem, params = model.problem_of_params(problem), model.params
    counts = (
        whole_number("num_samples", num_samples, minimum=2),
        whole_number("num_iterations", num_iterations),
    )
    if (source := problem.storage.out_of_core) is not None:
        problem = source.in_memory(key)
    with full_precision():
        problem = problem.captured(abstract(params), [Request(1, key.dtype)])
        compiled = CompiledCode.of(problem).jit(estimate, static_argnums=(3, 4))
        return compiled(problem, params, key, *counts)


def usable_constants(problem: Problem, params: optax.Params) -> Constants:
    """Estimates the constants. Outside a trace, raises ValueError unless 0 < L < ∞."""
    constants = estimate_constants(problem, params)
    if not is_traced(constants) and not 0 < float(constants.smoothness) < np.inf:
        raise ValueError(
            f"The smoothness estimated at the starting params is {constants.smoothness}, which "
            "gives no step. Start elsewhere, or pass `smoothness` or `step_size` to the method."
        )
    return constants
