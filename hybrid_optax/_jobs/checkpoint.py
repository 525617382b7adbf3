"""Saves and restores a job's state, and checks that a checkpoint belongs to the same job.

The manual describes the format.
"""

import contextlib
from collections.abc import Callable, Mapping
from typing import NamedTuple, NotRequired, TypeAlias, TypedDict, cast

import jax
import jax.numpy as jnp
import numpy as np

from hybrid_optax._base.trees import nodes_of_type
from hybrid_optax._base.types import Arrays, FilePath, T
from hybrid_optax._engine.setup import State
from hybrid_optax._jobs.contents import Contents, checksum
from hybrid_optax._jobs.fingerprint import OPTIMIZER, is_outdated
from hybrid_optax._jobs.storage import Store
from hybrid_optax._transforms.proximal import ProximalState
from hybrid_optax.problems._processes import from_each_process

NEWEST_FORMAT = 2
_TOLERANCE = 1e-4  # Above the rounding that differs between devices and JAX releases.
_NO_SAVE, _FAILED = -1, -2  # These stand in for a save's number.

Layout: TypeAlias = list[list[object]]
"""The pytree path, shape and dtype of each array of a state."""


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


class AnotherJobError(ValueError):
    """Raised for a checkpoint that is intact but belongs to another job."""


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
    arrays: Layout
    exact: dict[str, object]
    close: dict[str, list[float]]
    records_done: NotRequired[int]
    checksum: NotRequired[int | None]
    contents: NotRequired[Contents]
    limits: NotRequired[dict[str, float] | None]
    replaces: NotRequired[int | None]


def save(
    directory: FilePath,
    state: Arrays,
    records_done: int,
    identity: Identity,
    superseded: int | None = None,
) -> None:
    """Saves `state` under the number `records_done`, and then removes the job's earlier saves.

    `superseded` is the number of a save that this job has resumed from, whose state may have
    another structure or format. That save is replaced without being compared.
    """
    store = Store(directory)

    def checked_latest() -> int:
        latest = _latest(store, state, identity, superseded)
        if latest > records_done:
            raise ValueError(
                f"{store.name} holds this job at record {latest}, later than {records_done}. "
                "Call `restore` first, or save to another directory."
            )
        if latest < records_done:
            store.require_free_name(records_done)
        return latest

    if _in_every_process(checked_latest, store) == records_done:
        _read(store, records_done, state)  # It is saved already, so only check that it is intact.
        tidy(directory)
        return
    arrays = _arrays(state)
    about = About(
        format_version=identity.format_version,
        arrays=_layout(state),
        exact=identity.exact,
        close=identity.close,
        records_done=records_done,
        checksum=_checksum(arrays),
        contents=identity.contents,
        limits=identity.limits,
        replaces=superseded,
    )
    tidy(directory)  # The process that made the last save may have been killed before tidying.
    store.write(records_done, arrays, about)
    tidy(directory)


def tidy(directory: FilePath) -> None:
    """Removes unfinished saves, and those that the latest save has replaced."""
    if jax.process_index() != 0:
        return
    store = Store(directory)
    with contextlib.suppress(OSError):  # The directory of a finished fit may be read-only.
        store.remove_unfinished()
        *older, last = store.numbers() or [_NO_SAVE]
        for number in older:
            with contextlib.suppress(ValueError):  # Keep any save whose description is unreadable.
                older_about, latest_about = _about(store, number), _about(store, last)
                identity = Identity(
                    latest_about["exact"], latest_about["close"], latest_about.get("contents", {})
                )
                is_same = older_about["arrays"] == latest_about["arrays"] and not _difference(
                    older_about, identity
                )
                if is_same or number == latest_about.get("replaces"):
                    store.remove(number)


def latest_save(directory: FilePath) -> tuple[int, About] | None:
    """Returns the number and description of the latest save, or None if there is none."""
    store = Store(directory)
    number = _in_every_process(lambda: max(store.numbers(), default=_NO_SAVE), store)
    return None if number == _NO_SAVE else (number, _about(store, number))


def read_by_path(directory: FilePath, number: int, identity: Identity) -> dict[str, jax.Array]:
    """Returns a save's arrays by pytree path, for a state whose classes no longer exist.

    Only the values that `identity` names are compared with the saved ones.
    """
    store = Store(directory)
    about = _about(store, number)
    for saved, current in ((about["exact"], identity.exact), (about["close"], identity.close)):
        for name in saved.keys() - current.keys():
            del saved[name]
    _raise_if_different(_difference(about, identity), store)
    paths, like = [], []
    for path, shape, dtype in about["arrays"]:
        paths.append(str(path))
        like.append(jnp.zeros(cast(list[int], shape), str(dtype)))
    return dict(zip(paths, _read(store, number, like), strict=True))


def restore(directory: FilePath, fresh: T, identity: Identity) -> tuple[int, T] | None:
    """Returns the number and state of the latest save, or None if there is none.

    `fresh` is a state of this job, which gives the structure and the shardings to restore to.
    """
    store = Store(directory)
    latest = _in_every_process(lambda: _latest(store, fresh, identity), store)
    return None if latest == _NO_SAVE else (latest, _read(store, latest, fresh))


def _in_every_process(find: Callable[[], int], store: Store) -> int:
    """Returns the save number that `find` gives, after checking that all processes agree on it.

    Processes read and write together, so none may continue or fail on its own.
    """
    if jax.process_count() == 1:
        return find()
    found = _FAILED
    try:
        found = find()
    finally:
        per_process = from_each_process(found)
    if len(set(per_process)) > 1:
        words = {_NO_SAVE: "no checkpoint", _FAILED: "an error"}
        seen = ", ".join(words.get(number, f"record {number}") for number in per_process)
        raise ValueError(
            f"The processes do not find the same in {store.name}: {seen}. Use a directory on a "
            "file system that all of them share."
        )
    return found


def _latest(store: Store, state: Arrays, identity: Identity, after: int | None = None) -> int:
    """Returns the number of the latest save above `after`, or `_NO_SAVE`.

    Raises `AnotherJobError` if that save is of another job.
    """
    latest = max(
        (number for number in store.numbers() if after is None or number > after), default=_NO_SAVE
    )
    if latest != _NO_SAVE:
        _require_same_job(store, latest, state, identity)
    return latest


def _read(store: Store, number: int, like: T) -> T:
    """Reads a save into the structure of `like`, and verifies its checksum."""
    arrays = store.read_arrays(number, _arrays(like))
    saved, current = _about(store, number).get("checksum"), _checksum(arrays)
    if None not in (saved, current) and saved != current:
        raise store.damaged(number, "its arrays have changed since they were written")
    leaves, structure = jax.tree.flatten(like)
    return jax.tree.unflatten(structure, [arrays.get(str(i), x) for i, x in enumerate(leaves)])


def _layout(state: Arrays) -> Layout:
    return [
        [jax.tree_util.keystr(path), list(leaf.shape), str(leaf.dtype)]
        for path, leaf in jax.tree.leaves_with_path(state)
    ]


def _arrays(state: Arrays) -> dict[str, jax.Array]:
    """Returns the leaves by their index, without the empty ones, which Orbax cannot store."""
    return {str(i): leaf for i, leaf in enumerate(jax.tree.leaves(state)) if leaf.size}


def _checksum(arrays: Mapping[str, jax.Array]) -> int | None:
    """Returns a checksum of the arrays, or None if there are several processes.

    Orbax itself does not notice a changed byte in a large array. With several processes, none may
    be able to read all the arrays.
    """
    if jax.process_count() > 1:
        return None
    return checksum(arrays[name] for name in sorted(arrays))


def _about(store: Store, number: int) -> About:
    """Returns a save's description, after checking that this release can read it."""
    about = store.read_about(number)
    version = about.get("format_version") if isinstance(about, dict) else None
    if isinstance(version, int) and version > NEWEST_FORMAT:
        raise ValueError(
            f"{store.name} has format {version}, and this release reads up to "
            f"{NEWEST_FORMAT}. Upgrade hybrid-optax."
        )
    if not (isinstance(about, dict) and about.keys() >= About.__required_keys__):
        raise store.damaged(number, "its description is incomplete")
    return cast(About, about)


def _require_same_job(store: Store, number: int, state: Arrays, identity: Identity) -> None:
    about = _about(store, number)
    difference = _different_setting(about, identity) or _different_array(about, state)
    if not difference:
        # Only saves of the first release lack "records_done".
        looser = {} if "records_done" in about else {OPTIMIZER: _proximal_tolerance(state)}
        difference = _difference(about, identity, looser)
    _raise_if_different(difference, store)


def _difference(
    about: About, identity: Identity, looser: Mapping[str, float] | None = None
) -> str | None:
    """Describes the first difference between a save and a job, or returns None if they match.

    `looser` gives wider tolerances for some of the measurements, by name.
    """
    return (
        _different_setting(about, identity)
        or _different_probe(about, identity, looser or {})
        or _different_contents(about, identity)
    )


def _raise_if_different(difference: str | None, store: Store) -> None:
    if difference:
        raise another_job_error(store.name, difference)


def another_job_error(directory: FilePath, difference: str) -> ValueError:
    """Returns the error to raise for a checkpoint that belongs to another job."""
    return AnotherJobError(
        f"The checkpoint in {directory} is of another job: {difference}. Build the job with "
        "the same arguments as the saved one, or use another directory."
    )


def _different_setting(about: About, identity: Identity) -> str | None:
    exact = dict(about["exact"])
    # A save without a second batch size had two equal batches.
    exact.setdefault("second_batch_size", exact.get("batch_size"))
    for name, saved in exact.items():
        if saved != identity.exact.get(name):
            return f"`{name}` was {saved} and is now {identity.exact.get(name)}"
    return None


def _different_array(about: About, state: Arrays) -> str | None:
    layout = _layout(state)
    for saved, current in zip(about["arrays"], layout, strict=False):
        if saved != current:
            return "it has {} of shape {} and dtype {}, where this job has {} {} {}".format(
                *saved, *current
            )
    if len(about["arrays"]) != len(layout):
        return "its optimizer state or metrics have another structure"
    return None


def _different_probe(about: About, identity: Identity, looser: Mapping[str, float]) -> str | None:
    for name, measured in about["close"].items():
        if is_outdated(name, identity.close):
            continue
        numbers, tolerance = identity.close.get(name, []), max(_TOLERANCE, looser.get(name, 0))
        if not _are_close(measured, numbers, tolerance):
            return f"it differs in {name}"
    return None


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


def _proximal_tolerance(state: State) -> float:
    """Returns the tolerance for the optimizer's fingerprint in a save of the first release.

    That release rounded a proximal step differently, which shows in 16-bit params.
    """
    if not nodes_of_type(state.iterate.opt_state, ProximalState):
        return 0.0
    return 4 * max(float(jnp.finfo(x.dtype).eps) for x in jax.tree.leaves(state.iterate.params))
