"""Reads and writes a directory of numbered Orbax saves, which may also hold a user's files."""

import contextlib
import errno
import json
import os
import re
import shutil
import tempfile
import threading
import traceback
import urllib.parse
import urllib.request
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import jax

from hybrid_optax._base.checks import import_extra
from hybrid_optax._base.types import FilePath
from hybrid_optax._compat import old_saves
from hybrid_optax.problems._processes import call_on_all_processes

if TYPE_CHECKING:
    from etils import epath
    from orbax.checkpoint import Checkpointer

_URL = re.compile(r"[a-z][a-z0-9+.-]+://", re.I)
_NUMBER = re.compile(r"0|[1-9][0-9]*")
_UNFINISHED_SUFFIX = ".orbax-checkpoint-tmp"
_WORKING_FOLDER = ".hybrid-optax-unfinished"
# The files and folders of one save. "about" is its JSON description, and "state" holds its arrays.
_ENTRIES = ("about", "state", "_CHECKPOINT_METADATA", "commit_success.txt")
# Paths that are safe to pass to Orbax as they are.
_PLAIN_PATH = re.compile(r"([\w/ -]|\.(?!_))*", re.A)
# Orbax numbers its operations with one counter for the process, so they must not overlap.
_ORBAX_LOCK = threading.RLock()


def location(directory: FilePath) -> str:
    """Returns a remote URL unchanged, and a local path or `file://` URL as a resolved path.

    Links are resolved here, because Orbax would misread `..` after one.
    """
    text = os.fspath(directory)
    if text.lower().startswith("file://"):
        text = urllib.request.url2pathname(urllib.parse.urlparse(text).path)
    return text if _URL.match(text) else os.path.realpath(Path(text).expanduser())


class Store:
    """A checkpoint directory, in which only the folders that a job wrote are read or removed.

    A local save is written in a working folder and then renamed, and is moved back there to be
    removed. A killed process therefore leaves nothing that could be mistaken for an unfinished
    Orbax save of the user's.

    Attributes:
        name: The directory's resolved path, or its URL.
    """

    def __init__(self, directory: FilePath) -> None:
        self._orbax = import_extra("orbax.checkpoint", "checkpoint")
        self._path = import_extra("etils.epath", "checkpoint").Path
        self.name = location(directory)
        self._is_local = not _URL.match(self.name)
        self._root = Path(self.name) if self._is_local else self._path(self.name)

    def numbers(self) -> list[int]:
        """Returns the numbers of the complete saves, oldest first."""
        if not self._root.exists():
            return []
        if self._is_local and not self._root.is_dir():
            raise NotADirectoryError(f"{self.name} is a file. Name a directory for the checkpoint.")
        folders = (entry for entry in self._root.iterdir() if _NUMBER.fullmatch(entry.name))
        return sorted(int(folder.name) for folder in folders if self._is_save(folder))

    def read_about(self, number: int) -> object:
        """Returns the parsed JSON description of a save."""
        with self._damage_reported(number):
            return json.loads((self._root / str(number) / "about" / "metadata").read_text())

    def read_arrays(self, number: int, like: Mapping[str, jax.Array]) -> dict[str, jax.Array]:
        """Returns the arrays of a save, with the shapes, dtypes and shardings of `like`."""
        args = self._orbax.args
        with self._damage_reported(number), self._opened(str(number)) as (checkpointer, folder):
            wanted = args.Composite(state=args.StandardRestore(like))
            return checkpointer.restore(folder, args=wanted)["state"]

    def require_free_name(self, number: int) -> None:
        """Raises ValueError if something else already has the name that this save would get."""
        target = self._root / str(number)
        if target.exists() and (self._is_local or not _holds_only_entries(target)):
            raise ValueError(
                f"This save would be named {target}, which exists and is not this job's. Move "
                "that, or give the checkpoint a directory of its own."
            )

    def write(self, number: int, arrays: Mapping[str, jax.Array], about: object) -> None:
        """Writes a save of `arrays` with the description `about`. Raises OSError if that fails."""
        args = self._orbax.args
        contents = args.Composite(state=args.StandardSave(arrays), about=args.JsonSave(about))
        path = f"{_WORKING_FOLDER}/{number}" if self._is_local else str(number)

        def prepare() -> None:
            self.remove_unfinished()
            (self._root / path).parent.mkdir(parents=True, exist_ok=True)

        try:
            _in_first_process(prepare)
            with self._opened(path) as (checkpointer, folder):
                checkpointer.save(folder, args=contents)
            if self._is_local:
                _in_first_process(lambda: os.rename(self._root / path, self._root / str(number)))
        except Exception as error:  # Orbax passes on the errors of many libraries.
            raise _failed_write(self.name, error) from error
        finally:
            with contextlib.suppress(OSError):
                self.remove_unfinished()

    def remove(self, number: int) -> None:
        """Removes a save, but keeps any files that the user has put in its folder."""
        folder, working = self._root / str(number), self._root / _WORKING_FOLDER
        if self._is_local and _holds_only_entries(folder):
            working.mkdir(exist_ok=True)
            os.rename(folder, working / f"old-{number}")
            shutil.rmtree(working)
        else:
            self._remove_entries(folder)

    def remove_unfinished(self) -> None:
        """Removes what interrupted saves have left. Only the first process does so."""
        if jax.process_index() != 0 or not self._root.exists():
            return
        for folder in list(self._root.iterdir()):
            if folder.name == _WORKING_FOLDER:
                shutil.rmtree(folder)
            elif self._is_unfinished_save(folder):
                self._remove_entries(folder)

    def damaged(self, number: int, cause: str) -> ValueError:
        """Returns the error to raise for a damaged save."""
        return ValueError(
            f"The checkpoint {self._root / str(number)} is damaged ({cause}). Put a copy in its "
            "place, or move it away to go on without it."
        )

    def _is_save(self, folder: "Path | epath.Path") -> bool:
        """Returns whether a numbered folder is a save that a job has completed.

        Two of its three markers suffice, so that a damaged save is reported and not skipped.
        """
        if not self._is_local and not (folder / "commit_success.txt").exists():
            return False  # A bucket cannot rename, so Orbax writes in place and then marks it.
        about = _text_or_empty(folder / "about" / "metadata")
        metadata = _text_or_empty(folder / _ENTRIES[2])
        saved_number = re.search(r'"records_done": (\d+)', about)
        if saved_number and saved_number[1] != folder.name:
            return False  # This is a copy of a save that the user has renamed.
        has_state = (folder / "state" / "_METADATA").exists()
        return ('"format_version"' in about) + ('"about"' in metadata) + has_state >= 2

    def _is_unfinished_save(self, folder: "Path | epath.Path") -> bool:
        """Returns whether a folder is a save that a job began and did not finish.

        Such folders are left in buckets, and by 9b2319d. Only the description shows that one is
        a job's.
        """
        number = folder.name.removesuffix(_UNFINISHED_SUFFIX)
        if not _NUMBER.fullmatch(number):
            return False
        is_committed = number == folder.name
        if not self._is_local:
            is_committed = (folder / "commit_success.txt").exists()
        if is_committed or not _holds_only_entries(folder):
            return False
        about = "".join(
            _text_or_empty(folder / f"about{end}" / "metadata") for end in ("", _UNFINISHED_SUFFIX)
        )
        return '"format_version"' in about and '"arrays"' in about

    def _remove_entries(self, folder: "Path | epath.Path") -> None:
        """Removes the entries of a save, and then its folder unless that holds a user's file.

        The description is removed last, because it identifies what remains as a job's.
        """
        for name in reversed(_ENTRIES):
            for entry in (folder / name, folder / f"{name}{_UNFINISHED_SUFFIX}"):
                if entry.exists():
                    self._path(entry).rmtree() if entry.is_dir() else entry.unlink()
        with contextlib.suppress(OSError):
            folder.rmdir()

    @contextlib.contextmanager
    def _opened(self, path: str) -> Iterator[tuple["Checkpointer", "epath.Path"]]:
        """Yields an Orbax checkpointer, and the path to give it for the save at `path`.

        Orbax reads brackets and backslashes as patterns, so a directory with unusual characters is
        reached through a temporary link with a plain name.
        """
        with _ORBAX_LOCK, contextlib.ExitStack() as stack:
            folder = self._root / path
            if self._is_local and os.name == "posix":
                if old_saves.is_unmerged(folder / "state"):
                    scratch = Path(stack.enter_context(tempfile.TemporaryDirectory()))
                    folder = old_saves.merged_view(folder, scratch / folder.name)
                elif not _PLAIN_PATH.fullmatch(self.name):
                    link = Path(stack.enter_context(tempfile.TemporaryDirectory()), "saves")
                    link.symlink_to(self.name)
                    folder = link / path
            handler = self._orbax.CompositeCheckpointHandler()
            yield stack.enter_context(self._orbax.Checkpointer(handler)), self._path(folder)

    @contextlib.contextmanager
    def _damage_reported(self, number: int) -> Iterator[None]:
        """Reports any error in reading, other than of permissions or memory, as a damaged save."""
        try:
            yield
        except (PermissionError, MemoryError):
            raise
        except Exception as error:
            # This is how XLA reports a full device, and Orbax may wrap its error in another.
            if "RESOURCE_EXHAUSTED" in "".join(traceback.format_exception(error)):
                raise
            raise self.damaged(number, _short_message(error)) from error


def _in_first_process(action: Callable[[], object]) -> None:
    """Calls `action` in the first process, while the others wait for it."""
    call_on_all_processes(
        action if jax.process_index() == 0 else lambda: None, "change the directory"
    )


def _text_or_empty(file: "Path | epath.Path") -> str:
    """Returns the contents of a file, or "" if there is no such file."""
    try:
        return file.read_bytes().decode(errors="replace")
    except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
        return ""


def _holds_only_entries(folder: "Path | epath.Path") -> bool:
    names = (entry.name.removesuffix(_UNFINISHED_SUFFIX) for entry in folder.iterdir())
    return folder.is_dir() and all(name in _ENTRIES for name in names)


def _short_message(error: BaseException) -> str:
    """Returns an error's message on one line, cut to 200 characters."""
    return " ".join(str(error).split())[:200] or type(error).__name__


def _failed_write(name: str, error: Exception) -> OSError:
    """Returns the error to raise for a failed save, which says so if the disk is full."""
    report = "".join(traceback.format_exception(error))
    kept = "The last good save is kept"
    for code in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        if os.strerror(code) in report:
            cause = f"the disk is full ({os.strerror(code)})"
            return OSError(code, f"Could not save to {name}: {cause}. {kept}; free some space.")
    return OSError(
        f"Could not save to {name}: {_short_message(error)}. {kept}; try another directory."
    )
