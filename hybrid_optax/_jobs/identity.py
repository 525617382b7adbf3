"""The settings and measurements by which a checkpoint tells one job from another.

An optimizer and a loss are code, which cannot always be compared, but their outputs can. For the
*fingerprint*, the loss is evaluated at a probe point, and the optimizer takes a few steps on a
fixed problem.

The *contents* are the numbers that the code holds. Two traces of one function can differ between
releases and between kinds of device. Each group of numbers is therefore stored under a label that
hashes the releases, the backend and the structure, and is compared only if the labels match.
"""

import dataclasses
import zlib
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple, NotRequired, TypeAlias, TypedDict

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.typing import ArrayLike

from hybrid_optax._base.trees import nodes_of_type, widen
from hybrid_optax._base.types import VERSION, Arrays
from hybrid_optax._compat import old_saves
from hybrid_optax._engine.kernel import take_step
from hybrid_optax._engine.setup import Setup
from hybrid_optax._tracing.capture import Captured
from hybrid_optax.methods._traced import Oracle, TracedOptimizer
from hybrid_optax.problems._problem import Problem, ValueAndGrad

Contents: TypeAlias = dict[str, dict[str, list[float] | list[str]]]
"""By name and then by label: numbers that must be close, or checksums that must be equal."""

# These names are keys in a checkpoint's description, and also appear in its error messages.
OPTIMIZER = "the optimizer"
PROBLEM = "the problem's loss or data"
PROBLEM_AT_START = f"{PROBLEM}, as measured at the start"
_TOLERANCE = 1e-4  # Above the rounding that differs between devices and JAX releases.

Fingerprint: TypeAlias = dict[str, jax.Array]
ProbePoint: TypeAlias = Callable[[optax.Params], optax.Params]
"""Maps the starting params to the point at which the problem is measured."""

_NUMERIC = jax.Array, np.ndarray, np.generic, int, float, complex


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
    measure: Callable[[ProbePoint], Mapping[str, ArrayLike]],
    contents: Contents,
    sizes: Mapping[str, object],
) -> Identity:
    """Returns the identity of any work. `measure` gives its fingerprint and its settings."""
    measured = dict(measure(_probe))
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


def fingerprint(where: ProbePoint, setup: Setup, params: optax.Params) -> Fingerprint:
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


def _probe(params: optax.Params) -> optax.Params:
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


def contents_of(name: str, tree: Arrays, *, is_computed: bool = False) -> Contents:
    """Returns the numbers in a pytree and in the programs of its captured functions.

    Floating-point scalars are listed. Other scalars, and arrays, are reduced to checksums.

    Args:
        name: What an error message calls the pytree.
        tree: A pytree whose functions are captured.
        is_computed: Whether its arrays may be rounded differently on another machine. They are then
            reduced to sums, which are compared with a tolerance.
    """
    programs = [program for node in nodes_of_type(tree, Captured) for program in node.programs]
    held = [*jax.tree.leaves(tree), *(x for program in programs for x in program.literals)]
    held = [x for x in held if isinstance(x, _NUMERIC) and _is_readable_here(x)]
    scalars, arrays = [x for x in held if not np.ndim(x)], [x for x in held if np.ndim(x)]
    operations = [name for program in programs for name in program.operations]
    array_types = [(x.shape, str(x.dtype)) for x in arrays]

    floats: list[float] = []
    integers = []
    for scalar in map(_on_host, scalars):
        if jnp.issubdtype(scalar.dtype, jnp.inexact):
            floats += _as_real_vector(scalar).tolist()
        else:
            integers.append(scalar)
    groups: dict[str, list[float] | list[str]] = {
        _label("floats", operations, len(floats)): floats,
        _label("integers", operations, len(integers)): [str(checksum(integers))],
    }
    if is_computed:
        return {
            name: groups | {_label(array_types): [x for array in arrays for x in _summary(array)]}
        }
    # A function that is rearranged may read the same arrays in another order.
    return {
        name: groups | {_label(sorted(array_types)): sorted(str(checksum([x])) for x in arrays)}
    }


def checksum(arrays: Iterable[Arrays]) -> int:
    """Returns the CRC-32 of the arrays' bytes."""
    total = 0
    for array in arrays:
        total = zlib.crc32(np.ravel(_on_host(array)).view(np.uint8).data, total)
    return total


def _label(*parts: object) -> str:
    """Returns a hash of `parts`, the versions of this library and of JAX, and the backend."""
    return str(zlib.crc32(repr((VERSION, jax.__version__, jax.default_backend(), parts)).encode()))


def _is_readable_here(array: Arrays) -> bool:
    """Returns whether this process can read the whole array."""
    return (
        not isinstance(array, jax.Array) or array.is_fully_addressable or array.is_fully_replicated
    )


def _on_host(array: Arrays) -> np.ndarray:
    is_key = isinstance(array, jax.Array) and jnp.issubdtype(array.dtype, jax.dtypes.prng_key)
    return np.asarray(jax.random.key_data(array) if is_key else array)


def _as_real_vector(array: np.ndarray) -> np.ndarray:
    """Returns a flat float64 array, in which a complex entry becomes two real ones."""
    flat = np.ravel(array)
    return flat.astype(complex).view(float) if np.iscomplexobj(flat) else flat.astype(float)


def _summary(array: Arrays) -> list[float]:
    """Returns index-weighted sums of the positive, the negative and the non-finite entries.

    These have no cancellation, and change with the signs and the order of the entries.
    """
    values = _as_real_vector(_on_host(array))
    weights, is_finite = np.arange(1.0, len(values) + 1), np.isfinite(values)
    values = np.where(is_finite, values, 0)
    return [float(weights @ part) for part in (values.clip(0), (-values).clip(0), ~is_finite)]
