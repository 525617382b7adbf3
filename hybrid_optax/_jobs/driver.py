"""The driver, which advances work in pieces, shows its progress, and saves and resumes it.

A piece takes a fraction of a second, so that Python can handle Ctrl-C between two of them.
"""

import abc
import contextlib
from collections.abc import Callable, Iterator

from hybrid_optax._base.checks import import_extra
from hybrid_optax._base.types import Arrays, FilePath
from hybrid_optax._jobs import checkpoint
from hybrid_optax._jobs.identity import Identity

PIECE_SECONDS = 0.3


class Work(abc.ABC):
    """A run, a sweep or a phase of `minimize`, with its state.

    Attributes:
        num_records: The most records that it takes, not counting the initial one.
    """

    num_records: int

    @property
    @abc.abstractmethod
    def records_done(self) -> int: ...

    @property
    @abc.abstractmethod
    def recorded(self) -> Arrays:
        """The state at the last record, which is what a checkpoint stores."""

    @property
    @abc.abstractmethod
    def identity(self) -> Identity:
        """The settings and measurements by which a checkpoint tells this work from another."""

    @property
    def is_traced(self) -> bool:
        """Whether it is inside a JAX transformation, where one piece goes all the way."""
        return False

    @abc.abstractmethod
    def has_reached(self, record: int) -> bool:
        """Returns whether it has taken that record, or has ended before."""

    @abc.abstractmethod
    def opened(self) -> contextlib.AbstractContextManager[None]:
        """Returns the context in which pieces are taken, which keeps a data source open."""

    @abc.abstractmethod
    def take_piece(self, record: int) -> None:
        """Works towards that record for about `PIECE_SECONDS`."""

    @abc.abstractmethod
    def continue_from(self, record: int, state: Arrays) -> None:
        """Sets the state to one that was saved under the number `record`."""


class Driver:
    """Advances, saves and restores one `Work`."""

    def __init__(
        self, work: Work, limits: Callable[[], Arrays] = lambda: None, format_version: int = 1
    ) -> None:
        """`limits()` and `format_version` go into each save, as `Identity` describes."""
        self._work, self._limits, self._format_version = work, limits, format_version

    def advance(
        self,
        target: int | None = None,
        progress: bool | str = False,
        after_record: Callable[[], object] = lambda: None,
    ) -> None:
        """Runs up to the record numbered `target`, by default the last.

        `after_record` is called after each piece that reaches a new record.
        """
        work, total = self._work, self._work.num_records
        target = total if target is None else min(target, total)
        if work.is_traced:
            refuse_under_trace(None, progress)
            work.take_piece(target)
            return
        with progress_bar(progress, total, max(work.records_done, 0)) as show, work.opened():
            while not work.has_reached(target):
                before = work.records_done
                work.take_piece(target)
                if work.records_done > before:
                    after_record()
                show(work.records_done)

    def save(self, directory: FilePath, superseded: int | None = None) -> int:
        """Saves the last record, in place of the save `superseded`. Returns the save's number."""
        work = self._work
        number = work.records_done if superseded is None else max(work.records_done, superseded + 1)
        identity = work.identity._replace(
            limits=self._limits(), format_version=self._format_version
        )
        checkpoint.save(directory, work.recorded, number, identity, superseded)
        return number

    def restore(self, directory: FilePath) -> bool:
        """Sets the work to the latest save, and returns whether there was one."""
        found = checkpoint.restore(directory, self._work.recorded, self._work.identity)
        if found is not None:
            self._work.continue_from(*found)
        return found is not None

    def finish(
        self, directory: FilePath | None, progress: bool | str, *, resumes: bool = True
    ) -> None:
        """Runs to the end from the latest save in `directory`, and saves there on the way.

        Unless it `resumes`, the latest save is of the phase before this work, and is replaced.
        """
        if self._work.is_traced:
            refuse_under_trace(directory, progress)
        if directory is None:
            self.advance(None, progress)
            return
        if resumes:
            self.restore(directory)
        checkpoint.tidy(directory)
        latest = checkpoint.latest_save(directory)
        number = None if latest is None else latest[0]

        def save() -> None:
            nonlocal number
            number = self.save(directory, number)

        self.advance(None, progress, save)


def refuse_under_trace(directory: FilePath | None, progress: bool | str) -> None:
    """Raises ValueError for the options that cannot work under a trace."""
    if directory is not None:
        raise ValueError("`checkpoint` cannot be saved inside jit, vmap or grad; leave it out.")
    if progress:
        raise ValueError("`progress` cannot be shown inside jit or vmap; leave it out there.")


@contextlib.contextmanager
def progress_bar(
    label: bool | str, total: int, done: int = 0, unit: str = "record"
) -> Iterator[Callable[[int], object]]:
    """Yields a function that sets the bar to a number of units. A false `label` shows no bar."""
    if not label:
        yield lambda _: None
        return
    with import_extra("tqdm.auto", "progress").tqdm(
        desc=label if isinstance(label, str) else None, initial=done, total=total, unit=unit
    ) as bar:
        yield lambda count: bar.update(count - bar.n)
