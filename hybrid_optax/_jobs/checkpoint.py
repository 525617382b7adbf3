"""Saves and restores a job's state. See docs/reference/checkpoints.md for the format."""

import contextlib
from collections.abc import Callable, Mapping
from typing import cast

import jax

from hybrid_optax._base.checks import AnotherJobError
from hybrid_optax._base.types import Arrays, FilePath, T
from hybrid_optax._jobs.identity import About, Identity, array_layout, checksum, difference
from hybrid_optax._jobs.storage import Store
from hybrid_optax.problems._processes import from_each_process

NEWEST_FORMAT = 2
_NO_SAVE, _FAILED = -1, -2  # These stand in for a save's number.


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
        read(store, records_done, state)  # It is saved already, so only check that it is intact.
        tidy(directory)
        return
    arrays = _arrays(state)
    about = About(
        format_version=identity.format_version,
        arrays=array_layout(state),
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
                is_same = older_about["arrays"] == latest_about["arrays"]
                is_same = is_same and not difference(older_about, identity)
                if is_same or number == latest_about.get("replaces"):
                    store.remove(number)


def latest_save(directory: FilePath) -> tuple[int, About] | None:
    """Returns the number and description of the latest save, or None if there is none."""
    store = Store(directory)
    number = _in_every_process(lambda: max(store.numbers(), default=_NO_SAVE), store)
    return None if number == _NO_SAVE else (number, _about(store, number))


def restore(directory: FilePath, fresh: T, identity: Identity) -> tuple[int, T] | None:
    """Returns the number and state of the latest save, or None if there is none.

    `fresh` is a state of this job, which gives the structure and the shardings to restore to.
    """
    store = Store(directory)
    latest = _in_every_process(lambda: _latest(store, fresh, identity), store)
    return None if latest == _NO_SAVE else (latest, read(store, latest, fresh))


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
    if latest != _NO_SAVE and (found := difference(_about(store, latest), identity, state)):
        raise another_job_error(store.name, found)
    return latest


def read(store: Store, number: int, like: T) -> T:
    """Reads a save into the structure of `like`, and verifies its checksum."""
    arrays = store.read_arrays(number, _arrays(like))
    saved, current = _about(store, number).get("checksum"), _checksum(arrays)
    if None not in (saved, current) and saved != current:
        raise store.damaged(number, "its arrays have changed since they were written")
    leaves, structure = jax.tree.flatten(like)
    return jax.tree.unflatten(structure, [arrays.get(str(i), x) for i, x in enumerate(leaves)])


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


def another_job_error(directory: FilePath, reason: str) -> ValueError:
    """Returns the error to raise for a checkpoint that belongs to another job."""
    return AnotherJobError(
        f"The checkpoint in {directory} is of another job: {reason}. Build the job with "
        "the same arguments as the saved one, or use another directory."
    )
