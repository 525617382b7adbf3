"""Shares work between the points of a function, and keeps the lanes of a `vmap` in lockstep."""

from collections.abc import Callable

import jax
from jax.extend.core import JaxprEqn, Literal, Var

from hybrid_optax._base.trees import select
from hybrid_optax._base.types import Arrays, T


def traced_once(function: Callable[[Arrays], T], like: Arrays) -> Callable[[Arrays], T]:
    """Returns `function` for points that are shaped as `like` is, with its Python run only once.

    Whatever does not depend on the point is computed now. XLA would merge most such repeats by
    itself, but not loops, and on a CPU every random draw is a loop.
    """
    try:
        program, results = jax.make_jaxpr(function, return_shape=True)(like)
    except jax.errors.ConcretizationTypeError:  # Outside `jit`, it may branch on the values.
        return function
    jaxpr = program.jaxpr
    shared, remaining = dict(zip(jaxpr.constvars, program.consts, strict=True)), []
    for equation in jaxpr.eqns:
        is_known = all(isinstance(atom, Literal) or atom in shared for atom in equation.invars)
        if is_known and not equation.effects:
            _evaluate(equation, shared)
        else:
            remaining.append(equation)

    def at(point: Arrays) -> T:
        values = shared | dict(zip(jaxpr.invars, jax.tree.leaves(point), strict=True))
        for equation in remaining:
            _evaluate(equation, values)
        outputs = [_read(atom, values) for atom in jaxpr.outvars]
        return jax.tree.unflatten(jax.tree.structure(results), outputs)

    return at


def _evaluate(equation: JaxprEqn, values: dict[Var, Arrays]) -> None:
    primitive, inputs = equation.primitive, [_read(atom, values) for atom in equation.invars]
    with equation.ctx.manager:
        outputs = primitive.bind(*inputs, **primitive.get_bind_params(equation.params))
    outputs = outputs if primitive.multiple_results else [outputs]
    values.update(zip(equation.outvars, outputs, strict=True))


def _read(atom: Var | Literal, values: dict[Var, Arrays]) -> Arrays:
    return atom.val if isinstance(atom, Literal) else values[atom]


def in_any_lane(condition: jax.Array) -> jax.Array:
    """Returns one condition for all lanes of a `vmap`, so that a `cond` can still skip a branch."""
    # With `jit`, every trace holds the same batching rule, so equal programs have equal keys.
    return jax.jit(_in_any_lane)(condition)


@jax.custom_batching.custom_vmap
def _in_any_lane(condition: jax.Array) -> jax.Array:
    return condition


_in_any_lane.def_vmap(lambda size, is_batched, condition: (_in_any_lane(condition.any()), False))


@jax.custom_batching.custom_vmap
def min_over_vmap(position: jax.Array) -> jax.Array:
    """Returns `position`, or under `vmap` its minimum over the batch.

    All entries then stop together, so the loop's position and the samples stay unbatched.
    """
    return position


@min_over_vmap.def_vmap
def _batched_min(size: int, batched: list[bool], position: jax.Array) -> tuple[jax.Array, bool]:
    return min_over_vmap(position.min()), False


@jax.custom_batching.custom_vmap
def if_running(is_running: jax.Array, updated: Arrays, unchanged: Arrays) -> Arrays:
    """Returns `updated`, except under `vmap`, where entries that have stopped get `unchanged`.

    Outside `vmap`, the loop ends as soon as its only entry stops, so no pass over the arrays is
    needed to select between the two.
    """
    return updated


@if_running.def_vmap
def _if_running_batched(size: int, batched: Arrays, *args: Arrays) -> tuple[Arrays, Arrays]:
    axes = jax.tree.map(lambda is_batched: 0 if is_batched else None, tuple(batched))
    chosen = jax.vmap(select, axes)(*args)
    return chosen, jax.tree.map(lambda _: True, chosen)
