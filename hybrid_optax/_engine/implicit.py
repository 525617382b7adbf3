"""How a minimum moves with its objective, by the implicit function theorem.

At a minimum ∇f(x) = 0, or with a penalty x = prox(x − T·∇f(x)) for any step sizes T. Both are
differentiated in coordinates that the solver's preconditioner has evened out, where T is 1. The
linear system is solved by conjugate gradients on Hessian-vector products.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import optax
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree
from jax.scipy.sparse.linalg import cg

from hybrid_optax._base.trees import copy_like, norm, select, widen
from hybrid_optax._base.types import Arrays, T
from hybrid_optax._engine.records import metrics_at
from hybrid_optax._engine.setup import Metrics
from hybrid_optax._engine.step import earliest
from hybrid_optax._stages.curvature import Curvature, preconditioner_root
from hybrid_optax._stages.protocol import epsilon
from hybrid_optax._transforms.proximal import Penalty
from hybrid_optax.problems._problem import Problem

_Operator: TypeAlias = Callable[[jax.Array], jax.Array]
_Attempt: TypeAlias = tuple[jax.Array, jax.Array]

# Residuals, as powers of the dtype's rounding.
_WANTED, _ACCEPTED = 0.6, 0.3


class Objective(NamedTuple):
    """All that an outcome depends on, with its functions captured."""

    problem: Problem
    penalty: Penalty | None
    metrics: Metrics


class Outcome(NamedTuple):
    params: optax.Params
    loss: jax.Array
    metrics: Arrays


class Found(NamedTuple):
    outcome: Outcome
    converged: jax.Array
    curvature: Curvature
    most_iterations: int | jax.Array


class Reports(NamedTuple):
    """What the host is to do when the fit has failed, and when the linear solve has."""

    fit: Callable[[], None]
    solve: Callable[[], None]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def outcome_of(reports: Reports, objective: Objective, found: Found) -> Outcome:
    """What was found, as a function of the objective."""
    return found.outcome


@functools.partial(outcome_of.defjvp, symbolic_zeros=True)
def _with_tangent(
    reports: Reports, primals: tuple[Objective, Found], tangents: tuple[Objective, Found]
) -> tuple[Outcome, Outcome]:
    objective, found = primals
    outcome = outcome_of(reports, objective, found)
    if any(map(jnp.iscomplexobj, jax.tree.leaves(outcome.params))):
        raise ValueError(
            "The derivative of minimize needs real `params`. Keep the real and the imaginary "
            "parts as two leaves."
        )
    _report_unless(found.converged, reports.fit)
    moved = functools.partial(_jvp, objective, tangents[0])
    x, unravel = ravel_pytree(widen(outcome.params))

    def evaluate(own: Objective, point: jax.Array) -> tuple[jax.Array, jax.Array]:
        loss, gradient = own.problem.evaluate(copy_like(unravel(point), outcome.params))
        return loss, ravel_pytree(widen(gradient))[0].astype(x.dtype)

    def hessian(vector: jax.Array) -> jax.Array:
        return jax.jvp(lambda point: evaluate(objective, point)[1], (x,), (vector,))[1]

    def solve(operator: _Operator, vector: jax.Array) -> jax.Array:
        checked = functools.partial(_checked_cg, reports, found)
        return jax.lax.custom_linear_solve(operator, vector, checked, symmetric=True)

    (_, gradient), (loss_change, gradient_change) = moved(lambda own: evaluate(own, x))
    root = preconditioner_root(found.curvature).astype(x.dtype)
    if objective.penalty is None:
        times = jnp.matmul if root.ndim == 2 else jnp.multiply
        evened = solve(
            lambda v: times(root.T, hessian(times(root, v))), times(root.T, gradient_change)
        )
        move = -times(root, evened)
    else:
        root = _of_unit_curvature(root, hessian, x)
        sizes = unravel(root**2) if root.ndim else root**2

        def prox(own: Objective, point: jax.Array) -> jax.Array:
            return ravel_pytree(own.penalty.prox(unravel(point), sizes))[0].astype(x.dtype)  # type: ignore[union-attr]

        def value(own: Objective, point: jax.Array) -> jax.Array:
            return jnp.asarray(own.penalty.value(unravel(point)), loss_change.dtype)  # type: ignore[union-attr]

        stepped = x - root**2 * gradient
        direct = moved(prox, (stepped, -(root**2) * gradient_change))[1]
        move = root * _fixed_point(
            direct / root,
            lambda v: (
                jax.jvp(functools.partial(prox, objective), (stepped,), (root * v,))[1] / root
            ),
            lambda v: root * hessian(root * v),
            solve,
        )
        # The rest of the move is along the constraints, where the objective is flat.
        loss_change += gradient @ direct + moved(value, (x, direct))[1]
    change = copy_like(unravel(move), outcome.params)
    metrics = moved(lambda own, params: metrics_at(own.metrics, params), (outcome.params, change))
    return outcome, Outcome(change, loss_change.astype(outcome.loss.dtype), metrics[1])


def _fixed_point(
    direct: jax.Array,
    prox: _Operator,
    hessian: _Operator,
    solve: Callable[[_Operator, jax.Array], jax.Array],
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


def _jvp(
    objective: Objective,
    tangents: Objective,
    function: Callable[..., T],
    *pairs: tuple[Arrays, Arrays],
) -> tuple[T, T]:
    """`jax.jvp` that forms no tangent for what stands still, which may be all the data."""
    leaves, structure = jax.tree.flatten(objective)
    moving = {
        place: tangent
        for place, tangent in enumerate(jax.tree.leaves(tangents))
        if not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0
    }

    def of_moving(values: dict[int, jax.Array], *others: Arrays) -> T:
        own = [values.get(place, leaf) for place, leaf in enumerate(leaves)]
        return function(jax.tree.unflatten(structure, own), *others)

    values, changes = zip(({place: leaves[place] for place in moving}, moving), *pairs, strict=True)
    return jax.jvp(of_moving, values, changes)
