"""A directory of numbered Orbax saves, which may hold a user's own files too."""

import contextlib
import errno
import json
import os
import re
import shutil
import tempfile
import traceback
import urllib.parse
import urllib.request
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import jax

from hybrid_optax._base.checks import import_extra
from hybrid_optax._base.types import FilePath
from hybrid_optax.problems._processes import together

if TYPE_CHECKING:
    from etils import epath
    from orbax.checkpoint import Checkpointer

_URL = re.compile(r"[a-z][a-z0-9+.-]+://", re.I)
_NUMBER = re.compile(r"0|[1-9][0-9]*")
_UNFINISHED = ".orbax-checkpoint-tmp"
_WORKING_FOLDER = ".hybrid-optax-unfinished"
_ENTRIES = ("about", "state", "_CHECKPOINT_METADATA", "commit_success.txt")
_PLAIN_PATH = re.compile(r"([\w/ -]|\.(?!_))*", re.A)


def location(directory: FilePath) -> str:
    """A URL as it is, and a local path in full. Orbax would misread `..` after a link."""
    text = os.fspath(directory)
    if text.lower().startswith("file://"):
        text = urllib.request.url2pathname(urllib.parse.urlparse(text).path)
    return text if _URL.match(text) else os.path.realpath(Path(text).expanduser())


class Store:
    """It reads and removes only the folders that a job has written.

    A local save is written in a working folder, and goes back there to be removed. So a kill leaves
    nothing that could be mistaken for a user's own unfinished save.
    """

    def __init__(self, directory: FilePath) -> None:
        self._orbax = import_extra("orbax.checkpoint", "checkpoint")
        self._path = import_extra("etils.epath", "checkpoint").Path
        self.name = location(directory)
        self._is_local = not _URL.match(self.name)
        self._root = Path(self.name) if self._is_local else self._path(self.name)

    def numbers(self) -> list[int]:
        """The saves, oldest first."""
        if not self._root.exists():
            return []
        if self._is_local and not self._root.is_dir():
            raise NotADirectoryError(f"{self.name} is a file. Name a directory for the checkpoint.")
        folders = (own for own in self._root.iterdir() if _NUMBER.fullmatch(own.name))
        return sorted(int(folder.name) for folder in folders if self._is_save(folder))

    def read_about(self, number: int) -> object:
        with self._damage_reported(number):
            return json.loads((self._root / str(number) / "about" / "metadata").read_text())

    def read_arrays(self, number: int, like: Mapping[str, jax.Array]) -> dict[str, jax.Array]:
        args = self._orbax.args
        with self._damage_reported(number), self._opened(str(number)) as (checkpointer, folder):
            wanted = args.Composite(state=args.StandardRestore(like))
            return checkpointer.restore(folder, args=wanted)["state"]

    def require_room(self, number: int) -> None:
        target = self._root / str(number)
        if target.exists() and (self._is_local or not _holds_only_entries(target)):
            raise ValueError(
                f"This save would be named {target}, which exists and is not this job's. Move "
                "that, or give the checkpoint a directory of its own."
            )

    def write(self, number: int, arrays: Mapping[str, jax.Array], about: object) -> None:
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
        folder, working = self._root / str(number), self._root / _WORKING_FOLDER
        if self._is_local and _holds_only_entries(folder):
            working.mkdir(exist_ok=True)
            os.rename(folder, working / f"old-{number}")
            shutil.rmtree(working)
        else:
            self._remove_entries(folder)

    def remove_unfinished(self) -> None:
        if jax.process_index() != 0 or not self._root.exists():
            return
        for folder in list(self._root.iterdir()):
            if folder.name == _WORKING_FOLDER:
                shutil.rmtree(folder)
            elif self._is_unfinished_save(folder):
                self._remove_entries(folder)

    def damaged(self, number: int, cause: str) -> ValueError:
        return ValueError(
            f"The checkpoint {self._root / str(number)} is damaged ({cause}). Put a copy in its "
            "place, or move it away to go on without it."
        )

    def _is_save(self, folder: "Path | epath.Path") -> bool:
        """Two signs of three suffice, so that a damaged save is reported and not passed over."""
        if not self._is_local and not (folder / "commit_success.txt").exists():
            return False  # A bucket cannot rename, so Orbax writes in place and then marks it.
        about, summary = _text(folder / "about" / "metadata"), _text(folder / _ENTRIES[2])
        own_number = re.search(r'"records_done": (\d+)', about)
        if own_number and own_number[1] != folder.name:
            return False  # The user's copy of a save.
        has_state = (folder / "state" / "_METADATA").exists()
        return ('"format_version"' in about) + ('"about"' in summary) + has_state >= 2

    def _is_unfinished_save(self, folder: "Path | epath.Path") -> bool:
        """In a bucket, or from an earlier release. Only its description shows it to be a job's."""
        number = folder.name.removesuffix(_UNFINISHED)
        if not _NUMBER.fullmatch(number):
            return False
        is_committed = number == folder.name
        if not self._is_local:
            is_committed = (folder / "commit_success.txt").exists()
        if is_committed or not _holds_only_entries(folder):
            return False
        about = "".join(_text(folder / f"about{end}" / "metadata") for end in ("", _UNFINISHED))
        return '"format_version"' in about and '"arrays"' in about

    def _remove_entries(self, folder: "Path | epath.Path") -> None:
        """The description goes last. The folder stays if the user has put a file in it."""
        for name in reversed(_ENTRIES):
            for entry in (folder / name, folder / f"{name}{_UNFINISHED}"):
                if entry.exists():
                    self._path(entry).rmtree() if entry.is_dir() else entry.unlink()
        with contextlib.suppress(OSError):
            folder.rmdir()

    @contextlib.contextmanager
    def _opened(self, path: str) -> Iterator[tuple["Checkpointer", "epath.Path"]]:
        """Orbax reads brackets and backslashes as patterns, so it gets a plainly named link."""
        with contextlib.ExitStack() as stack:
            folder = self._root / path
            if self._is_local and os.name == "posix":
                if _is_unmerged(folder / "state"):
                    scratch = Path(stack.enter_context(tempfile.TemporaryDirectory()))
                    folder = _merged_view(folder, scratch / folder.name)
                elif not _PLAIN_PATH.fullmatch(self.name):
                    link = Path(stack.enter_context(tempfile.TemporaryDirectory()), "saves")
                    link.symlink_to(self.name)
                    folder = link / path
            handler = self._orbax.CompositeCheckpointHandler()
            yield stack.enter_context(self._orbax.Checkpointer(handler)), self._path(folder)

    @contextlib.contextmanager
    def _damage_reported(self, number: int) -> Iterator[None]:
        try:
            yield
        except (PermissionError, MemoryError):
            raise
        except Exception as error:
            raise self.damaged(number, _gist(error)) from error


def _in_first_process(act: Callable[[], object]) -> None:
    """The others wait for it."""
    together(act if jax.process_index() == 0 else lambda: None, "change the directory")


def _is_unmerged(state: Path) -> bool:
    """Under a path with brackets, the first release left the arrays where the process put them."""
    return (state / "ocdbt.process_0").is_dir() and not (state / "manifest.ocdbt").exists()


def _merged_view(folder: Path, view: Path) -> Path:
    (view / "state").mkdir(parents=True)
    (view / "commit_success.txt").touch()
    for entry in [*(folder / "state").iterdir(), *(folder / "state" / "ocdbt.process_0").iterdir()]:
        if not (link := view / "state" / entry.name).exists():
            link.symlink_to(entry)
    return view


def _text(file: "Path | epath.Path") -> str:
    try:
        return file.read_bytes().decode(errors="replace")
    except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
        return ""


def _holds_only_entries(folder: "Path | epath.Path") -> bool:
    names = (entry.name.removesuffix(_UNFINISHED) for entry in folder.iterdir())
    return folder.is_dir() and all(name in _ENTRIES for name in names)


def _gist(error: BaseException) -> str:
    return " ".join(str(error).split())[:200] or type(error).__name__


def _failed_write(name: str, error: Exception) -> OSError:
    report = "".join(traceback.format_exception(error))
    kept = "The last good save is kept"
    for code in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        if os.strerror(code) in report:
            cause = f"the disk is full ({os.strerror(code)})"
            return OSError(code, f"Could not save to {name}: {cause}. {kept}; free some space.")
    return OSError(f"Could not save to {name}: {_gist(error)}. {kept}; try another directory.")
