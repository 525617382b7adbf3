"""Shows a progress bar that counts a job's records, or a fit's steps."""

import contextlib
from collections.abc import Callable, Iterator

from hybrid_optax._base.checks import import_extra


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


def require_no_progress_bar(label: bool | str) -> None:
    if label:
        raise ValueError("`progress` cannot be shown inside jit or vmap; leave it out there.")
