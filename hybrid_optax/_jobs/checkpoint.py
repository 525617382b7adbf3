"""What a checkpoint holds, and what a job checks in it. docs/checkpoints.md has the format."""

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
from hybrid_optax._jobs.fingerprint import OPTIMIZER, REVISED_OPTIMIZER
from hybrid_optax._jobs.storage import Store
from hybrid_optax._transforms.proximal import ProximalState
from hybrid_optax.problems._processes import from_each_process

NEWEST_FORMAT = 2
_TOLERANCE = 1e-4  # Above the rounding that differs between devices and JAX releases.
_NOTHING, _FAILED = -1, -2

Layout: TypeAlias = list[list[object]]


class Identity(NamedTuple):
    """What makes a job the same job.

    Attributes:
        exact: Values that must be equal.
        close: Numbers that must be close.
        contents: What the problem and the method hold.
        format_version: That of its saves.
        limits: Where a fit was to end. They are stored and not compared.
    """

    exact: dict[str, object]
    close: dict[str, list[float]]
    contents: Contents
    format_version: int = 1
    limits: dict[str, float] | None = None


class AnotherJobError(ValueError):
    """The checkpoint is sound, but of another job."""


class About(TypedDict):
    """The description that is saved beside the arrays."""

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
    """`superseded` is the number of a save that this job made in another form, and has read."""
    store = Store(directory)

    def inspect() -> int:
        latest = _latest(store, state, identity, superseded)
        if latest > records_done:
            raise ValueError(
                f"{store.name} holds this job at record {latest}, later than {records_done}. "
                "Call `restore` first, or save to another directory."
            )
        if latest < records_done:
            store.require_room(records_done)
        return latest

    if _in_every_process(inspect, store) == records_done:
        _read(store, records_done, state)  # It is saved already, if it can be read.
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
    tidy(directory)  # A kill may have come between the last save and its tidying.
    store.write(records_done, arrays, about)
    tidy(directory)


def tidy(directory: FilePath) -> None:
    """Removes what is unfinished, and the saves that the latest has replaced."""
    if jax.process_index() != 0:
        return
    store = Store(directory)
    with contextlib.suppress(OSError):  # The directory of a finished fit may be read-only.
        store.remove_unfinished()
        *older, last = store.numbers() or [_NOTHING]
        for number in older:
            with contextlib.suppress(ValueError):  # What is not surely this job's stays.
                then, now = _about(store, number), _about(store, last)
                identity = Identity(now["exact"], now["close"], now.get("contents", {}))
                is_same = then["arrays"] == now["arrays"] and not _difference(then, identity)
                if is_same or number == now.get("replaces"):
                    store.remove(number)


def latest_save(directory: FilePath) -> tuple[int, About] | None:
    """The last save's number and description."""
    store = Store(directory)
    number = _in_every_process(lambda: max(store.numbers(), default=_NOTHING), store)
    return None if number == _NOTHING else (number, _about(store, number))


def read_by_path(directory: FilePath, number: int, identity: Identity) -> dict[str, jax.Array]:
    """The arrays of a save whose classes are gone. Only what `identity` names is compared."""
    store = Store(directory)
    about = _about(store, number)
    for part, own in ((about["exact"], identity.exact), (about["close"], identity.close)):
        for name in part.keys() - own.keys():
            del part[name]
    _require_no(_difference(about, identity), store)
    paths, like = [], []
    for path, shape, dtype in about["arrays"]:
        paths.append(str(path))
        like.append(jnp.zeros(cast(list[int], shape), str(dtype)))
    return dict(zip(paths, _read(store, number, like), strict=True))


def restore(directory: FilePath, fresh: T, identity: Identity) -> tuple[int, T] | None:
    store = Store(directory)
    latest = _in_every_process(lambda: _latest(store, fresh, identity), store)
    return None if latest == _NOTHING else (latest, _read(store, latest, fresh))


def _in_every_process(find: Callable[[], int], store: Store) -> int:
    """Processes read and write together, so none may go ahead, or give up, alone."""
    if jax.process_count() == 1:
        return find()
    found = _FAILED
    try:
        found = find()
    finally:
        everywhere = from_each_process(found)
    if len(set(everywhere)) > 1:
        words = {_NOTHING: "no checkpoint", _FAILED: "an error"}
        seen = ", ".join(words.get(own, f"record {own}") for own in everywhere)
        raise ValueError(
            f"The processes do not find the same in {store.name}: {seen}. Use a directory on a "
            "file system that all of them share."
        )
    return found


def _latest(store: Store, state: Arrays, identity: Identity, after: int | None = None) -> int:
    latest = max((own for own in store.numbers() if after is None or own > after), default=_NOTHING)
    if latest != _NOTHING:
        _require_same_job(store, latest, state, identity)
    return latest


def _read(store: Store, number: int, like: T) -> T:
    arrays = store.read_arrays(number, _arrays(like))
    saved, now = _about(store, number).get("checksum"), _checksum(arrays)
    if None not in (saved, now) and saved != now:
        raise store.damaged(number, "its arrays have changed since they were written")
    leaves, structure = jax.tree.flatten(like)
    return jax.tree.unflatten(structure, [arrays.get(str(i), x) for i, x in enumerate(leaves)])


def _layout(state: Arrays) -> Layout:
    return [
        [jax.tree_util.keystr(path), list(leaf.shape), str(leaf.dtype)]
        for path, leaf in jax.tree.leaves_with_path(state)
    ]


def _arrays(state: Arrays) -> dict[str, jax.Array]:
    """Orbax stores no empty arrays, and they hold nothing."""
    return {str(i): leaf for i, leaf in enumerate(jax.tree.leaves(state)) if leaf.size}


def _checksum(arrays: Mapping[str, jax.Array]) -> int | None:
    """Orbax does not notice a changed byte in a large array. None if no process sees them all."""
    if jax.process_count() > 1:
        return None
    return checksum(arrays[name] for name in sorted(arrays))


def _about(store: Store, number: int) -> About:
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
        looser = {} if "records_done" in about else {OPTIMIZER: _proximal_rounding(state)}
        difference = _difference(about, identity, looser)
    _require_no(difference, store)


def _difference(
    about: About, identity: Identity, looser: Mapping[str, float] | None = None
) -> str | None:
    return (
        _different_setting(about, identity)
        or _different_probe(about, identity, looser or {})
        or _different_contents(about, identity)
    )


def _require_no(difference: str | None, store: Store) -> None:
    if difference:
        raise another_job(store.name, difference)


def another_job(directory: FilePath, difference: str) -> ValueError:
    return AnotherJobError(
        f"The checkpoint in {directory} is of another job: {difference}. Build the job with "
        "the same arguments as the saved one, or use another directory."
    )


def _different_setting(about: About, identity: Identity) -> str | None:
    exact = dict(about["exact"])
    exact.setdefault("second_batch_size", exact.get("batch_size"))
    for name, saved in exact.items():
        if saved != identity.exact.get(name):
            return f"`{name}` was {saved} and is now {identity.exact.get(name)}"
    return None


def _different_array(about: About, state: Arrays) -> str | None:
    layout = _layout(state)
    for then, now in zip(about["arrays"], layout, strict=False):
        if then != now:
            return "it has {} of shape {} and dtype {}, where this job has {} {} {}".format(
                *then, *now
            )
    if len(about["arrays"]) != len(layout):
        return "its optimizer state or metrics have another structure"
    return None


def _different_probe(about: About, identity: Identity, looser: Mapping[str, float]) -> str | None:
    for name, measured in about["close"].items():
        if name == OPTIMIZER and REVISED_OPTIMIZER in identity.close:
            continue
        numbers, tolerance = identity.close.get(name, []), max(_TOLERANCE, looser.get(name, 0))
        if not _are_close(measured, numbers, tolerance):
            return f"it differs in {name}"
    return None


def _different_contents(about: About, identity: Identity) -> str | None:
    for name, by_form in about.get("contents", {}).items():
        for form, then in by_form.items():
            now = identity.contents.get(name, {}).get(form, then)
            if then != now and (isinstance(then[0], str) or not _are_close(then, now, _TOLERANCE)):
                return f"it differs in {name}"
    return None


def _are_close(then: Arrays, now: Arrays, tolerance: float) -> bool:
    return len(then) == len(now) and np.allclose(then, now, tolerance, 0, equal_nan=True)


def _proximal_rounding(state: State) -> float:
    """The first release rounded a proximal step otherwise, which shows in 16-bit params."""
    if not nodes_of_type(state.iterate.opt_state, ProximalState):
        return 0.0
    return 4 * max(float(jnp.finfo(x.dtype).eps) for x in jax.tree.leaves(state.iterate.params))
