"""Computes the numbers by which a checkpoint tells one job from another.

An optimizer and a loss are code, which cannot always be compared, but their outputs can. The loss
is evaluated at a fixed probe point, and the optimizer takes a few steps on a fixed problem.
"""

import dataclasses
from collections.abc import Callable, Mapping
from typing import NamedTuple, NotRequired, TypeAlias, TypedDict

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.typing import ArrayLike

from hybrid_optax._base.trees import widen
from hybrid_optax._base.types import Arrays
from hybrid_optax._compat import old_saves
from hybrid_optax._engine.setup import Setup
from hybrid_optax._engine.step import take_step
from hybrid_optax._jobs.contents import Contents, contents_of
from hybrid_optax.methods._closures import Oracle
from hybrid_optax.methods._traced import TracedOptimizer
from hybrid_optax.problems._batches import ValueAndGrad
from hybrid_optax.problems._problem import Problem

# These names are keys in a checkpoint's description, and also appear in its error messages.
OPTIMIZER = "the optimizer"
PROBLEM = "the problem's loss or data"
PROBLEM_AT_START = f"{PROBLEM}, as measured at the start"
_TOLERANCE = 1e-4  # Above the rounding that differs between devices and JAX releases.

Fingerprint: TypeAlias = dict[str, jax.Array]
Where: TypeAlias = Callable[[optax.Params], optax.Params]
"""Maps the starting params to the point at which the problem is measured."""


class Identity(NamedTuple):
    """The values by which a checkpoint recognizes its job, and two more that are saved with them.

    Attributes:
        exact: Values that must be equal, by name.
        close: Numbers that must agree within a tolerance, by name.
        contents: The numbers that the problem and the method hold.
        format_version: The format in which the job is saved.
        limits: The tolerances and budget of a `minimize` call. They are stored but not compared.
    """

    exact: dict[str, object]
    close: dict[str, list[float]]
    contents: Contents
    format_version: int = 1
    limits: dict[str, float] | None = None


class About(TypedDict):
    """The JSON description that is saved beside the arrays. Older saves lack the optional keys.

    Attributes:
        format_version: As in `Identity`.
        arrays: The path, shape and dtype of each array.
        exact: As in `Identity`.
        close: As in `Identity`.
        records_done: The save's number, which tells it from a renamed copy.
        checksum: The CRC-32 of the arrays, or None if several processes wrote them.
        contents: As in `Identity`.
        limits: As in `Identity`.
        replaces: The number of the save that this one supersedes, if any.
    """

    format_version: int
    arrays: list[list[object]]
    exact: dict[str, object]
    close: dict[str, list[float]]
    records_done: NotRequired[int]
    checksum: NotRequired[int | None]
    contents: NotRequired[Contents]
    limits: NotRequired[dict[str, float] | None]
    replaces: NotRequired[int | None]


def identity_of(
    problem: Problem,
    key: jax.Array,
    measure: Callable[[Where], Mapping[str, ArrayLike]],
    contents: Contents,
    sizes: Mapping[str, object],
) -> Identity:
    """Returns the identity of any work. `measure` gives its fingerprint and its settings."""
    measured = dict(measure(probe))
    if not np.isfinite(np.asarray(measured[PROBLEM])).all():  # That would match any data.
        measured[PROBLEM_AT_START] = measure(_at_start)[PROBLEM]
    key_data = np.asarray(jax.random.key_data(key)).tolist()
    numbers = {name: np.ravel(values).tolist() for name, values in measured.items()}
    return Identity({**sizes, "problem.size": problem.size, "key": key_data}, numbers, contents)


def difference(about: About, identity: Identity, state: Arrays = None) -> str | None:
    """Describes the first difference between a save and a job, or returns None if they match.

    The arrays' shapes are compared only if the job's `state` is given.
    """
    for name, saved in old_saves.with_second_batch(about["exact"]).items():
        if saved != identity.exact.get(name):
            return f"`{name}` was {saved} and is now {identity.exact.get(name)}"
    layout = about["arrays"] if state is None else array_layout(state)
    for saved, current in zip(about["arrays"], layout, strict=False):
        if saved != current:
            message = "it has {} of shape {} and dtype {}, where this job has {} {} {}"
            return message.format(*saved, *current)
    if len(about["arrays"]) != len(layout):
        return "its optimizer state or metrics have another structure"
    for name, saved in about["close"].items():
        tolerance = max(_TOLERANCE, old_saves.rounding_tolerance(name, about, state))
        is_close = _are_close(saved, identity.close.get(name, []), tolerance)
        if not is_close and not old_saves.is_outdated(name, identity.close):
            return f"it differs in {name}"
    return _different_contents(about, identity)


def array_layout(state: Arrays) -> list[list[object]]:
    """Returns the pytree path, shape and dtype of each array of a state."""
    return [
        [jax.tree_util.keystr(path), list(leaf.shape), str(leaf.dtype)]
        for path, leaf in jax.tree.leaves_with_path(state)
    ]


def _different_contents(about: About, identity: Identity) -> str | None:
    for name, by_label in about.get("contents", {}).items():
        for label, saved in by_label.items():
            current = identity.contents.get(name, {}).get(label, saved)
            if saved != current and (
                isinstance(saved[0], str) or not _are_close(saved, current, _TOLERANCE)
            ):
                return f"it differs in {name}"
    return None


def _are_close(saved: Arrays, current: Arrays, tolerance: float) -> bool:
    return len(saved) == len(current) and np.allclose(saved, current, tolerance, 0, equal_nan=True)


def fingerprint(where: Where, setup: Setup, params: optax.Params) -> Fingerprint:
    """Returns measurements of the starting params, the problem and the optimizer, by name."""
    optimizer = setup.method.optimizer(params)
    norms = jnp.stack(_trajectory_norms(optimizer, jax.tree.map(_pattern, params)))
    name = old_saves.optimizer_name(optimizer.is_corrected, optimizer.init(params))
    return problem_fingerprint(params, setup.problem.evaluate(where(params))) | {name: norms}


def problem_fingerprint(params: optax.Params, at_probe: ValueAndGrad) -> Fingerprint:
    """Returns the fingerprint of the starting params and of the problem.

    `at_probe` is the problem's loss and gradient at the probe point.
    """
    shifted = optax.tree.add(widen(params), jax.tree.map(_pattern, params))
    return {
        "the initial params": jnp.stack([_norm(params), _norm(shifted)]),
        PROBLEM: jnp.stack([at_probe[0], _norm(at_probe[1])]),
    }


def problem_contents(problem: Problem) -> Contents:
    """Returns the numbers that a problem holds, other than its smoothness.

    The smoothness matters only through the method that uses it, which is compared separately.
    """
    return contents_of(PROBLEM, dataclasses.replace(problem, smoothness=None))


def probe(params: optax.Params) -> optax.Params:
    """Returns the point at which the problem is fingerprinted: `params` plus a fixed offset."""
    return optax.tree.add(params, jax.tree.map(_pattern, params))


def _at_start(params: optax.Params) -> optax.Params:
    return params


def _pattern(leaf: jax.Array) -> jax.Array:
    """Returns a fixed pattern of small nonzero numbers in the shape and dtype of `leaf`."""
    wave = (jnp.arange(leaf.size) % 7 - 2.5) / 16
    return wave.reshape(leaf.shape).astype(leaf.dtype)


def _norm(tree: optax.Params) -> jax.Array:
    return optax.tree.norm(widen(tree))


def _trajectory_norms(optimizer: TracedOptimizer, pattern: optax.Params) -> list[jax.Array]:
    """Returns the norm of the params after each of four steps on shifted quadratics.

    The first gradient is zero, so the second step is proportional to 1 − β and reveals that weight,
    however small it is.
    """
    params = optax.tree.zeros_like(pattern)
    state, norms = optimizer.init(params), []
    for shift, restart in ((0, True), (1, False), (4, True), (-2, False)):

        def value_and_grad(point: optax.Params, shift: int = shift) -> ValueAndGrad:
            offset = optax.tree.add_scale(point, shift, pattern)
            return optax.tree.norm(offset, squared=True) / 2, offset

        oracle = Oracle.of_one_batch(value_and_grad)
        params, state, _ = take_step(optimizer, oracle, params, state, restart)
        norms.append(_norm(params))
    return norms
