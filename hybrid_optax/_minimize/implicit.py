"""Differentiates a minimizer with respect to its objective, by the implicit function theorem.

At a minimum ∇f(x) = 0, or with a penalty x = prox(x − T·∇f(x)) for any step sizes T. Both
conditions are differentiated in coordinates that are preconditioned by the measured curvature, in
which T is 1. The linear system is solved by conjugate gradients on Hessian-vector products.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias, cast

import jax
import jax.numpy as jnp
import optax
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree
from jax.scipy.sparse.linalg import cg

from hybrid_optax._base import differences
from hybrid_optax._base.checks import MAX_STEPS, is_traced, warn
from hybrid_optax._base.trees import (
    copy_like,
    epsilon,
    held_constant,
    nodes_of_type,
    norm,
    select,
    widen,
)
from hybrid_optax._base.types import Arrays, T
from hybrid_optax._engine.records import metrics_at
from hybrid_optax._jobs.compiling import CompiledCode
from hybrid_optax._minimize.evaluator import Evaluator
from hybrid_optax._minimize.result import MinimizeResult, Progress
from hybrid_optax._minimize.task import Task
from hybrid_optax._newton.arrays import finite_or_zero, random_vector
from hybrid_optax._newton.objective import DTYPE_LIMIT, TOLERANCE_MET, Hessian, Operator, Point
from hybrid_optax._newton.proximal import scaled_prox
from hybrid_optax._stages.curvature import whitened
from hybrid_optax._tracing.capture import Captured
from hybrid_optax._tracing.sharing import min_over_vmap
from hybrid_optax._transforms.proximal import Penalty

_Solve: TypeAlias = Callable[[Operator, jax.Array], jax.Array]
_Attempt: TypeAlias = tuple[jax.Array, jax.Array]  # A solution and its residual's norm.

# The linear solve aims for a relative residual of ε^0.6 and accepts ε^0.3, for machine epsilon ε.
_TARGET_EXPONENT, _ACCEPTED_EXPONENT = 0.6, 0.3
# The probe for a kink spans this multiple of the fit's error, within bounds that keep a smooth
# loss nearly quadratic and the move well above rounding.
_SPAN, _MAX_GAP, _MIN_ULPS = 4, 1e-4, 100
_MAX_MISMATCH = 0.25


class Optimum(NamedTuple):
    """The parts of a result that have a derivative: the params, and the loss and metrics there."""

    params: optax.Params
    loss: jax.Array
    metrics: Arrays


class FitSolution(NamedTuple):
    """What a fit found, with what its derivative needs to know.

    Attributes:
        optimum: The params, loss and metrics at the end of the fit.
        converged: Whether the fit converged. If not, taking the derivative warns.
        max_iterations: The most iterations for one run of conjugate gradients.
    """

    optimum: Optimum
    converged: jax.Array
    max_iterations: int | jax.Array


class FailureCallbacks(NamedTuple):
    """The functions to call on the host when a derivative cannot be trusted.

    Attributes:
        fit: Called if the fit did not converge.
        solve: Called if the linear solve did not converge.
        kink: Called if the minimum lies at a kink of the loss.
    """

    fit: Callable[[], None]
    solve: Callable[[], None]
    kink: Callable[[], None]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _differentiable_optimum(
    callbacks: FailureCallbacks, task: Task, solution: FitSolution
) -> Optimum:
    """Returns `solution.optimum`, as a differentiable function of the task."""
    return solution.optimum


@functools.partial(_differentiable_optimum.defjvp, symbolic_zeros=True)
def _optimum_jvp(
    callbacks: FailureCallbacks,
    primals: tuple[Task, FitSolution],
    tangents: tuple[Task, FitSolution],
) -> tuple[Optimum, Optimum]:
    task, solution = primals
    optimum = _differentiable_optimum(callbacks, task, solution)
    if any(map(jnp.iscomplexobj, jax.tree.leaves(optimum.params))):
        raise ValueError(
            "The derivative of minimize needs real `params`. Keep the real and the imaginary "
            "parts as two leaves."
        )
    _report_unless(solution.converged, callbacks.fit)
    linearized = _Linearization(task, tangents[0], optimum.params)
    fixed_task, x = held_constant((task, task.coordinates.ravel(optimum.params)))
    curvature = Evaluator(fixed_task).curvature(x, jnp.zeros_like(x))
    root = _preconditioner_root(fixed_task, curvature)

    def solve(operator: Operator, vector: jax.Array) -> jax.Array:
        checked = functools.partial(_checked_cg, callbacks, solution)
        return jax.lax.custom_linear_solve(operator, vector, checked, symmetric=True)

    x_change, loss_change = (_smooth_tangents if task.penalty is None else _penalized_tangents)(
        linearized, root, solve
    )
    if task.hints.may_have_kinks:
        at = Point(x, *held_constant((optimum.loss, 0 * optimum.loss, linearized.gradient)))
        is_smooth = ~_is_at_kink(fixed_task, at, curvature)
        _report_unless(is_smooth, callbacks.kink)
        # JAX may know the tangents above to be zero, and would then drop a factor of NaN on them.
        total = sum(change.sum().real for change in linearized.changes.values())
        nan_at_kink = jnp.where(is_smooth, 0, jnp.nan) * total
        x_change += nan_at_kink.astype(x_change.dtype)
        loss_change += nan_at_kink
    params_change = copy_like(linearized.unravel(x_change), optimum.params)
    metrics = linearized.jvp(
        lambda varied, x: metrics_at(varied.metrics, x), (optimum.params, params_change)
    )[1]
    return optimum, Optimum(params_change, loss_change.astype(optimum.loss.dtype), metrics)


def _is_at_kink(task: Task, at: Point, curvature: Hessian) -> jax.Array:
    """Returns whether the gradient changes across the minimum by more than the Hessian explains.

    It compares the two over a move that spans the fit's own error. A param without curvature has
    no such scale, so it moves far, and its gradient must not change at all.
    """
    assert curvature.product is not None
    evaluator, eps, x = Evaluator(task), task.coordinates.epsilon, at.x
    scale, noise = jnp.sqrt(finite_or_zero(abs(curvature.diagonal))), random_vector(x)
    gap = jnp.clip(task.tolerance.at(at.loss), *(abs(at.loss) * share for share in (eps, _MAX_GAP)))
    unit = jnp.where(scale > 0, 1 / scale, 0)
    near = jnp.maximum(_SPAN * jnp.sqrt(gap), _MIN_ULPS * eps * norm(scale * x)) * unit * noise
    far = (scale == 0) * (abs(x) + 1) * noise
    moves = jnp.stack([near, -near, far, -far])

    def probe(carry: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        index, points, gradients = carry
        target = x + moves[index]
        if task.penalty is not None:  # A kink that the penalty shields does no harm.
            root = jnp.where(scale > 0, unit, 1) if evaluator.separable else 1 / (1 + scale.max())
            stepped = target / root - root * at.grad
            target = root * evaluator.apply(scaled_prox, root, stepped)[0]
        point = evaluator.evaluate(target.astype(x.dtype))
        return index + 1, points.at[index].set(point.x), gradients.at[index].set(point.grad)

    # Under `jax.grad`, a `scan` would hoist a copy of the data out of its loop.
    start: tuple[jax.Array, ...] = jnp.int32(0), moves, moves
    _, points, gradients = jax.lax.while_loop(lambda carry: carry[0] < len(moves), probe, start)
    expected = curvature.product(points[0] - points[1])
    near_change, far_change = finite_or_zero(gradients[::2] - gradients[1::2])
    is_rough = norm(unit * (near_change - expected)) > _MAX_MISMATCH * norm(unit * expected)
    return is_rough | ((scale == 0) & (points[2] != points[3]) & (far_change != 0)).any()


def _preconditioner_root(task: Task, curvature: Hessian) -> jax.Array:
    """Returns R such that R·Rᵀ approximates the inverse Hessian.

    R is a matrix if there is a Hessian matrix and no penalty, and a scalar if the penalty is not
    separable. Otherwise it is diagonal, and is returned as a vector.
    """
    diagonal = finite_or_zero(abs(curvature.diagonal))
    if task.penalty is not None and not task.penalty.separable:
        return jnp.ones([], diagonal.dtype)
    diagonal_root = (
        jnp.where(diagonal > 0, diagonal, jnp.where(diagonal.any(), diagonal.max(), 1)) ** -0.5
    )
    if task.penalty is not None or curvature.matrix is None:
        return diagonal_root
    # Less damping would amplify rounding errors along a flat direction.
    damping = curvature.accuracy ** (1 / 3) * jnp.eye(len(diagonal), dtype=diagonal.dtype)
    root = whitened(
        diagonal_root[:, None] * curvature.matrix * diagonal_root[None] + damping,
        jnp.diag(diagonal_root),
    ).T
    return jnp.where(jnp.isfinite(root).all(), root, jnp.diag(diagonal_root))


class _Linearization:
    """A task and its tangent, linearized at the raveled params x.

    Attributes:
        task: The task.
        changes: The tangents of its leaves, by index. Symbolic zeros, often the data, are left out.
        push_forward: `jax.jvp`, or finite differences if JAX cannot differentiate the functions.
        x: The params as one vector.
        unravel: Maps such a vector back to a pytree.
        gradient: ∇f at x.
        loss_change: The derivative of f along the task's tangent, with x fixed.
        gradient_change: The derivative of ∇f along the task's tangent, with x fixed.
    """

    def __init__(self, task: Task, tangents: Task, params: optax.Params) -> None:
        self.task, self._params = task, params
        self.changes = {
            index: tangent
            for index, tangent in enumerate(jax.tree.leaves(tangents))
            if not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0
        }
        programs = (function.programs[0] for function in nodes_of_type(task, Captured))
        has_exact_jvp = all(program.supports_forward_mode for program in programs)
        self.push_forward = jax.jvp if has_exact_jvp else differences.jvp
        self.x, self.unravel = ravel_pytree(widen(params))
        at_x, changes = self.jvp(lambda varied: self._evaluate(varied, self.x))
        self.gradient, (self.loss_change, self.gradient_change) = at_x[1], changes

    def hessian(self, vector: jax.Array) -> jax.Array:
        """Returns the Hessian of f at x, times `vector`."""
        return self.push_forward(lambda x: self._evaluate(self.task, x)[1], (self.x,), (vector,))[1]

    def jvp(self, function: Callable[..., T], *pairs: tuple[Arrays, Arrays]) -> tuple[T, T]:
        """Returns the value and the tangent of `function(task, *others)`.

        `pairs` holds a value and a tangent for each of `others`.
        """
        leaves, structure = jax.tree.flatten(self.task)

        def of_varied_leaves(values: dict[int, jax.Array], *others: Arrays) -> T:
            varied = [values.get(index, leaf) for index, leaf in enumerate(leaves)]
            return function(jax.tree.unflatten(structure, varied), *others)

        task_pair = {index: leaves[index] for index in self.changes}, self.changes
        values, changes = zip(task_pair, *pairs, strict=True)
        return self.push_forward(of_varied_leaves, values, changes)

    def _evaluate(self, task: Task, x: jax.Array) -> tuple[jax.Array, jax.Array]:
        loss, gradient = task.problem.evaluate(copy_like(self.unravel(x), self._params))
        return loss, ravel_pytree(widen(gradient))[0].astype(x.dtype)


def _smooth_tangents(
    linearized: _Linearization, root: jax.Array, solve: _Solve
) -> tuple[jax.Array, jax.Array]:
    """Returns the tangents of the minimizer and of its loss, where there is no penalty."""
    times = jnp.matmul if root.ndim == 2 else jnp.multiply
    preconditioned = solve(
        lambda v: times(root.T, linearized.hessian(times(root, v))),
        times(root.T, linearized.gradient_change),
    )
    return -times(root, preconditioned), linearized.loss_change


def _penalized_tangents(
    linearized: _Linearization, root: jax.Array, solve: _Solve
) -> tuple[jax.Array, jax.Array]:
    """Returns the tangents of the minimizer and of f + ψ there, from the prox's fixed point."""
    root = _rescaled_to_unit_curvature(root, linearized.hessian, linearized.x)
    sizes, stepped = root**2, linearized.x - root**2 * linearized.gradient

    def prox(task: Task, x: jax.Array) -> jax.Array:
        step_sizes = linearized.unravel(sizes) if sizes.ndim else sizes
        target = cast(Penalty, task.penalty).prox(linearized.unravel(x), step_sizes)
        return ravel_pytree(target)[0].astype(x.dtype)

    def value(task: Task, x: jax.Array) -> jax.Array:
        return jnp.asarray(cast(Penalty, task.penalty).value(linearized.unravel(x)), x.dtype)

    def prox_jvp(v: jax.Array) -> jax.Array:
        in_x = functools.partial(prox, linearized.task)
        return linearized.push_forward(in_x, (stepped,), (root * v,))[1] / root

    direct = linearized.jvp(prox, (stepped, -sizes * linearized.gradient_change))[1]
    scaled_change = _fixed_point(
        direct / root, prox_jvp, lambda v: root * linearized.hessian(root * v), solve
    )
    # The rest of the tangent lies along the constraints, where the objective is flat.
    direct_change = linearized.gradient @ direct + linearized.jvp(value, (linearized.x, direct))[1]
    return root * scaled_change, linearized.loss_change + direct_change


def _fixed_point(
    direct: jax.Array, prox_jvp: Operator, hessian: Operator, solve: _Solve
) -> jax.Array:
    """Solves m = direct + D(m − Hm) for m, where D is the derivative of the prox.

    That system is not symmetric, but substituting m = direct + Dw gives a symmetric one for w. For
    ℓ₁, its matrix is the Hessian restricted to the nonzero entries.
    """

    def operator(vector: jax.Array) -> jax.Array:
        free = prox_jvp(vector)
        return prox_jvp(vector - free + hessian(free))

    return direct + prox_jvp(solve(operator, prox_jvp(direct - hessian(direct))))


def _rescaled_to_unit_curvature(root: jax.Array, hessian: Operator, like: jax.Array) -> jax.Array:
    """Rescales `root` so that the preconditioned Hessian H keeps a random vector's norm.

    With H far from 1, the difference m − Hm would lose the digits of one of its terms.
    """
    probe = jax.random.normal(jax.random.key(0), like.shape, like.dtype)
    curvature = jax.lax.stop_gradient(norm(root * hessian(root * probe)) / norm(probe))
    return root / jnp.sqrt(jnp.where((curvature > 0) & jnp.isfinite(curvature), curvature, 1))


def _checked_cg(
    callbacks: FailureCallbacks, fit: FitSolution, operator: Operator, b: jax.Array
) -> jax.Array:
    """Solves by conjugate gradients. If that fails, it reports the failure and returns NaN."""
    eps, b_norm = epsilon(fit.optimum.params), norm(b)
    b = b / jnp.where(b_norm > 0, b_norm, 1)

    def refine(best: _Attempt, tol: jax.Array) -> tuple[_Attempt, None]:
        solution = cg(operator, b, best[0], tol=tol, maxiter=fit.max_iterations)[0]
        residual = norm(operator(solution) - b)
        return select(residual < best[1], (solution, residual), best), None

    # On a singular system, conjugate gradients diverge once the residual is down to rounding. So a
    # rough solve comes first, and is kept unless the precise one improves on it.
    tols = jnp.array([eps**_ACCEPTED_EXPONENT / 2, eps**_TARGET_EXPONENT], b.dtype)
    solution, residual = jax.lax.scan(refine, (jnp.zeros_like(b), norm(b)), tols)[0]
    solved = residual <= eps**_ACCEPTED_EXPONENT
    _report_unless(solved, callbacks.solve)
    return jnp.where(solved, b_norm * solution, jnp.nan)


def _report_unless(succeeded: jax.Array, report: Callable[[], None]) -> None:
    """Calls `report` on the host on a failure. Under `vmap`, it does so once for all entries."""
    all_succeeded = min_over_vmap(succeeded.astype(jnp.int32)) == 1
    jax.lax.cond(all_succeeded, lambda: None, lambda: jax.debug.callback(report))


def _warn_of_unconverged_derivative() -> None:
    warn(
        "minimize did not converge, so its derivative, which assumes a minimum, is unreliable. "
        "Call it outside jit and grad to learn why, or check `converged`."
    )


def _warn_of_kinked_derivative() -> None:
    warn(
        "The minimum lies at a kink of the loss, whose curvature JAX does not see, so the "
        "derivative of minimize is NaN. Smooth the kink, as Huber's loss does, or move it into "
        "`penalty`."
    )


def _warn_of_unsolved_derivative() -> None:
    warn(
        "The linear solve for the derivative of minimize did not converge, so that is NaN. The "
        "minimum may not be unique: add a ridge term. Or raise `max_epochs`, or turn on float64."
    )


_WARNINGS = FailureCallbacks(
    _warn_of_unconverged_derivative, _warn_of_unsolved_derivative, _warn_of_kinked_derivative
)


def differentiable(task: Task, end: Progress) -> Progress:
    """Returns `end` with the same values, but differentiable with respect to the task.

    The params, and the last record's loss and metrics, get a derivative. Nothing more is computed
    unless one is asked for.
    """
    if not is_traced(task):
        return end
    assert end.records is not None
    records, status = end.records, jnp.asarray(end.status)
    last = jax.tree.map(lambda column: column[end.num_records - 1], (records.loss, records.metrics))
    solution = FitSolution(
        Optimum(end.params, *last),
        (status == TOLERANCE_MET) | (status == DTYPE_LIMIT),
        min(-(-task.budget // task.problem.evaluation_size), MAX_STEPS),
    )
    optimum = CompiledCode.of(task).jit(_optimum)(task, solution)
    loss, metrics = jax.tree.map(
        lambda column, value: jnp.asarray(column).at[end.num_records - 1].set(value),
        (records.loss, records.metrics),
        tuple(optimum[1:]),
    )
    return end._replace(params=optimum.params, records=records._replace(loss=loss, metrics=metrics))


def without_derivative(result: MinimizeResult) -> MinimizeResult:
    """Returns the result unchanged, except that differentiating it raises a `ValueError`."""
    return _not_differentiable(result) if is_traced(result) else result


def _optimum(task: Task, solution: FitSolution) -> Optimum:
    return _differentiable_optimum(_WARNINGS, task, solution)


@jax.custom_jvp
def _not_differentiable(result: MinimizeResult) -> MinimizeResult:
    return result


@_not_differentiable.defjvp
def _raise_on_jvp(primals: object, tangents: object) -> tuple[MinimizeResult, MinimizeResult]:
    raise ValueError(
        "minimize has a derivative only on a finite sum whose loss takes no key. Fix a sample, and "
        "pass it to hx.finite_sum."
    )
