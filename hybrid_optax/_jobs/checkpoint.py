"""Stores a job's state with Orbax. docs/checkpoints.md describes the format."""

import os
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from hybrid_optax._base.checks import import_extra
from hybrid_optax._engine.setup import State

FORMAT_VERSION = 1
_TOLERANCE = 1e-4  # Above the rounding that differs between devices and JAX releases.


class Identity(NamedTuple):
    """What makes a job the same job: values that must be equal, and numbers that must be close."""

    exact: dict[str, Any]
    close: dict[str, list[float]]


def _orbax() -> Any:
    return import_extra("orbax.checkpoint", "checkpoint")


def _manager(directory: str | os.PathLike[str], create: bool) -> Any:
    orbax = _orbax()
    options = orbax.CheckpointManagerOptions(
        max_to_keep=1, create=create, enable_async_checkpointing=False
    )
    return orbax.CheckpointManager(Path(directory).absolute(), options=options)


def _layout(state: State) -> list[list[Any]]:
    return [
        [jax.tree_util.keystr(path), list(leaf.shape), str(leaf.dtype)]
        for path, leaf in jax.tree.leaves_with_path(state)
    ]


def _arrays(state: State) -> dict[str, jax.Array]:
    """Orbax stores no empty arrays, and they hold nothing."""
    return {str(i): leaf for i, leaf in enumerate(jax.tree.leaves(state)) if leaf.size}


def save(
    directory: str | os.PathLike[str], state: State, records_done: int, identity: Identity
) -> None:
    args = _orbax().args
    with _manager(directory, create=True) as manager:
        latest = manager.latest_step()
        if latest is not None:
            _require_same_job(manager, latest, directory, state, identity)
            if latest > records_done:
                raise ValueError(
                    f"{directory} holds this job at record {latest}, later than {records_done}. "
                    "Call `restore` first, or save to another directory."
                )
        if latest != records_done:
            about = {"format_version": FORMAT_VERSION, "arrays": _layout(state)}
            contents = args.Composite(
                state=args.StandardSave(_arrays(state)),
                about=args.JsonSave(about | identity._asdict()),
            )
            manager.save(records_done, args=contents)


def restore(
    directory: str | os.PathLike[str], fresh: State, identity: Identity
) -> tuple[int, State] | None:
    args = _orbax().args
    if not Path(directory).exists():
        return None
    with _manager(directory, create=False) as manager:
        latest = manager.latest_step()
        if latest is None:
            return None
        _require_same_job(manager, latest, directory, fresh, identity)
        wanted = args.Composite(state=args.StandardRestore(_arrays(fresh)))
        arrays = manager.restore(latest, args=wanted)["state"]
    leaves, structure = jax.tree.flatten(fresh)
    restored = [arrays.get(str(i), leaf) for i, leaf in enumerate(leaves)]
    return latest, jax.tree.unflatten(structure, restored)


def _require_same_job(
    manager: Any, step: int, directory: str | os.PathLike[str], state: State, identity: Identity
) -> None:
    args = _orbax().args
    try:
        about = manager.restore(step, args=args.Composite(about=args.JsonRestore()))["about"]
    except (KeyError, FileNotFoundError, ValueError) as error:
        raise ValueError(
            f"{directory} holds a checkpoint that is damaged or was not saved by a Job. "
            "Use another directory."
        ) from error
    if about["format_version"] > FORMAT_VERSION:
        raise ValueError(
            f"{directory} has format {about['format_version']}, and this release reads up to "
            f"{FORMAT_VERSION}. Upgrade hybrid-optax."
        )
    if difference := _first_difference(about, state, identity):
        raise ValueError(
            f"The checkpoint in {directory} is of another job: {difference}. Build the job with "
            "the same arguments as the saved one, or use another directory."
        )


def _first_difference(about: dict[str, Any], state: State, identity: Identity) -> str | None:
    for name, saved in about["exact"].items():
        if saved != identity.exact.get(name):
            return f"`{name}` was {saved} and is now {identity.exact.get(name)}"
    layout = _layout(state)
    for saved, now in zip(about["arrays"], layout, strict=False):
        if saved != now:
            return "it has {} of shape {} and dtype {}, where this job has {} {} {}".format(
                *saved, *now
            )
    if len(about["arrays"]) != len(layout):
        return "its optimizer state or metrics have another structure"
    for name, saved in about["close"].items():
        numbers = identity.close.get(name, [])
        if len(saved) != len(numbers) or not np.allclose(
            saved, numbers, rtol=_TOLERANCE, atol=0, equal_nan=True
        ):
            return f"it differs in {name}"
    return None
