"""How a minimum moves with its objective, by the implicit function theorem.

At a minimum ∇f(x) = 0, or with a penalty x = prox(x − T·∇f(x)) for any step sizes T. Both are
differentiated in coordinates that the measured curvature has evened out, where T is 1. The
linear system is solved by conjugate gradients on Hessian-vector products.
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
from hybrid_optax._base.checks import is_traced
from hybrid_optax._base.trees import copy_like, epsilon, nodes_of_type, norm, select, widen
from hybrid_optax._base.types import Arrays, T
from hybrid_optax._engine.records import metrics_at
from hybrid_optax._minimize.measuring import Measurer
from hybrid_optax._minimize.task import Task
from hybrid_optax._stages.whitening import whitened
from hybrid_optax._tracing.capture import Captured
from hybrid_optax._tracing.lockstep import earliest
from hybrid_optax._transforms.proximal import Penalty

_Operator: TypeAlias = Callable[[jax.Array], jax.Array]
_Solve: TypeAlias = Callable[[_Operator, jax.Array], jax.Array]
_Attempt: TypeAlias = tuple[jax.Array, jax.Array]

# Residuals, as powers of the dtype's rounding.
_WANTED, _ACCEPTED = 0.6, 0.3


class Outcome(NamedTuple):
    params: optax.Params
    loss: jax.Array
    metrics: Arrays


class Found(NamedTuple):
    outcome: Outcome
    converged: jax.Array
    most_iterations: int | jax.Array


class Reports(NamedTuple):
    """What the host is to do when the fit has failed, and when the linear solve has."""

    fit: Callable[[], None]
    solve: Callable[[], None]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def outcome_of(reports: Reports, objective: Task, found: Found) -> Outcome:
    """What was found, as a function of the objective."""
    return found.outcome


@functools.partial(outcome_of.defjvp, symbolic_zeros=True)
def _with_tangent(
    reports: Reports, primals: tuple[Task, Found], tangents: tuple[Task, Found]
) -> tuple[Outcome, Outcome]:
    objective, found = primals
    outcome = outcome_of(reports, objective, found)
    if any(map(jnp.iscomplexobj, jax.tree.leaves(outcome.params))):
        raise ValueError(
            "The derivative of minimize needs real `params`. Keep the real and the imaginary "
            "parts as two leaves."
        )
    _report_unless(found.converged, reports.fit)
    local = _Linearization(objective, tangents[0], outcome.params)
    root = _preconditioner_root(*held_constant((objective, outcome.params)))

    def solve(operator: _Operator, vector: jax.Array) -> jax.Array:
        checked = functools.partial(_checked_cg, reports, found)
        return jax.lax.custom_linear_solve(operator, vector, checked, symmetric=True)

    move, loss_change = (_smooth if objective.penalty is None else _penalized)(local, root, solve)
    change = copy_like(local.unravel(move), outcome.params)
    metrics = local.jvp(lambda own, x: metrics_at(own.metrics, x), (outcome.params, change))[1]
    return outcome, Outcome(change, loss_change.astype(outcome.loss.dtype), metrics)


def held_constant(tree: T) -> T:
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if is_traced(x) else x, tree)


def _preconditioner_root(task: Task, params: optax.Params) -> jax.Array:
    """R with R·Rᵀ near the Hessian's inverse: a matrix, or for a prox its diagonal or a number."""
    x = task.coordinates.ravel(params)
    curvature = Measurer(task).measure(x, jnp.zeros_like(x))
    diagonal = jnp.where(jnp.isfinite(curvature.diagonal), abs(curvature.diagonal), 0)
    if task.penalty is not None and not task.penalty.separable:
        return jnp.ones([], x.dtype)
    unit = jnp.where(diagonal > 0, diagonal, jnp.where(diagonal.any(), diagonal.max(), 1)) ** -0.5
    if task.penalty is not None or curvature.matrix is None:
        return unit
    # With less damping, it would blow up the rounding along a flat direction.
    damping = curvature.accuracy ** (1 / 3) * jnp.eye(len(x), dtype=x.dtype)
    root = whitened(unit[:, None] * curvature.matrix * unit[None] + damping, jnp.diag(unit)).T
    return jnp.where(jnp.isfinite(root).all(), root, jnp.diag(unit))


class _Linearization:
    """An objective and its change, around the raveled params x."""

    def __init__(self, objective: Task, tangents: Task, params: optax.Params) -> None:
        self.objective, self._tangents, self._params = objective, tangents, params
        programs = (own.programs[0] for own in nodes_of_type(objective, Captured))
        is_plain = all(program.is_differentiable for program in programs)
        self.push_forward = jax.jvp if is_plain else differences.jvp
        self.x, self.unravel = ravel_pytree(widen(params))
        at_x, changes = self.jvp(lambda own: self._evaluate(own, self.x))
        self.gradient, (self.loss_change, self.gradient_change) = at_x[1], changes

    def hessian(self, vector: jax.Array) -> jax.Array:
        return self.push_forward(
            lambda x: self._evaluate(self.objective, x)[1], (self.x,), (vector,)
        )[1]

    def jvp(self, function: Callable[..., T], *pairs: tuple[Arrays, Arrays]) -> tuple[T, T]:
        """Of `function(objective, *others)`. What stands still, often the data, gets no tangent."""
        leaves, structure = jax.tree.flatten(self.objective)
        moving = {
            place: tangent
            for place, tangent in enumerate(jax.tree.leaves(self._tangents))
            if not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0
        }

        def of_moving(values: dict[int, jax.Array], *others: Arrays) -> T:
            own = [values.get(place, leaf) for place, leaf in enumerate(leaves)]
            return function(jax.tree.unflatten(structure, own), *others)

        first = {place: leaves[place] for place in moving}, moving
        values, changes = zip(first, *pairs, strict=True)
        return self.push_forward(of_moving, values, changes)

    def _evaluate(self, own: Task, x: jax.Array) -> tuple[jax.Array, jax.Array]:
        loss, gradient = own.problem.evaluate(copy_like(self.unravel(x), self._params))
        return loss, ravel_pytree(widen(gradient))[0].astype(x.dtype)


def _smooth(local: _Linearization, root: jax.Array, solve: _Solve) -> tuple[jax.Array, jax.Array]:
    """The move of the minimum, and the change of its loss."""
    times = jnp.matmul if root.ndim == 2 else jnp.multiply
    evened = solve(
        lambda v: times(root.T, local.hessian(times(root, v))), times(root.T, local.gradient_change)
    )
    return -times(root, evened), local.loss_change


def _penalized(
    local: _Linearization, root: jax.Array, solve: _Solve
) -> tuple[jax.Array, jax.Array]:
    root = _of_unit_curvature(root, local.hessian, local.x)
    sizes, stepped = root**2, local.x - root**2 * local.gradient

    def prox(own: Task, x: jax.Array) -> jax.Array:
        each = local.unravel(sizes) if sizes.ndim else sizes
        target = cast(Penalty, own.penalty).prox(local.unravel(x), each)
        return ravel_pytree(target)[0].astype(x.dtype)

    def value(own: Task, x: jax.Array) -> jax.Array:
        return jnp.asarray(cast(Penalty, own.penalty).value(local.unravel(x)), x.dtype)

    def through_prox(v: jax.Array) -> jax.Array:
        in_x = functools.partial(prox, local.objective)
        return local.push_forward(in_x, (stepped,), (root * v,))[1] / root

    direct = local.jvp(prox, (stepped, -sizes * local.gradient_change))[1]
    move = _fixed_point(
        direct / root, through_prox, lambda v: root * local.hessian(root * v), solve
    )
    # The rest of the move is along the constraints, where the objective is flat.
    gain = local.gradient @ direct + local.jvp(value, (local.x, direct))[1]
    return root * move, local.loss_change + gain


def _fixed_point(
    direct: jax.Array, prox: _Operator, hessian: _Operator, solve: _Solve
) -> jax.Array:
    """The m with m = direct + D(m − Hm), where D is the derivative of the prox.

    That system is not symmetric. With m = direct + Dw, the one for w is, and for ℓ₁ it is just
    the Hessian among the entries that are not zero.
    """

    def operator(vector: jax.Array) -> jax.Array:
        free = prox(vector)
        return prox(vector - free + hessian(free))

    return direct + prox(solve(operator, prox(direct - hessian(direct))))


def _of_unit_curvature(root: jax.Array, hessian: _Operator, like: jax.Array) -> jax.Array:
    """With H far from 1, m − Hm would lose the digits of one of the two."""
    probe = jax.random.normal(jax.random.key(0), like.shape, like.dtype)
    size = jax.lax.stop_gradient(norm(root * hessian(root * probe)) / norm(probe))
    return root / jnp.sqrt(jnp.where((size > 0) & jnp.isfinite(size), size, 1))


def _checked_cg(reports: Reports, found: Found, operator: _Operator, b: jax.Array) -> jax.Array:
    rounding, size = epsilon(found.outcome.params), norm(b)
    b = b / jnp.where(size > 0, size, 1)

    def refine(best: _Attempt, tol: jax.Array) -> tuple[_Attempt, None]:
        solution = cg(operator, b, best[0], tol=tol, maxiter=found.most_iterations)[0]
        residual = norm(operator(solution) - b)
        return select(residual < best[1], (solution, residual), best), None

    # On a singular system it diverges once it has reached the rounding, so a rough answer is kept.
    tols = jnp.array([rounding**_ACCEPTED / 2, rounding**_WANTED], b.dtype)
    solution, residual = jax.lax.scan(refine, (jnp.zeros_like(b), norm(b)), tols)[0]
    solved = residual <= rounding**_ACCEPTED
    _report_unless(solved, reports.solve)
    return jnp.where(solved, size * solution, jnp.nan)


def _report_unless(fine: jax.Array, report: Callable[[], None]) -> None:
    """Once for all the entries of a `vmap`."""
    all_fine = earliest(fine.astype(jnp.int32)) == 1
    jax.lax.cond(all_fine, lambda: None, lambda: jax.debug.callback(report))
