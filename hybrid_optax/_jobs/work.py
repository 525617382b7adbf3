"""What a driver runs."""

from collections.abc import Callable, Mapping
from typing import NamedTuple, Protocol

import jax
import optax
from jax.typing import ArrayLike

from hybrid_optax._base.types import Arrays, T
from hybrid_optax._engine.constants import Constants
from hybrid_optax._engine.results import Result
from hybrid_optax._engine.setup import Setup, State
from hybrid_optax._jobs.contents import Contents
from hybrid_optax._jobs.devices import Placement
from hybrid_optax._jobs.feeding import Feed


class Work(Protocol):
    """A pytree that applies the kernel: to one setup, or to each entry of a sweep."""

    @property
    def setup(self) -> Setup: ...

    @property
    def first_position(self) -> int:
        """Where `init` leaves the state."""

    def init(self, params: optax.Params) -> State: ...

    def advance(self, state: State, begin: jax.Array, end: jax.Array) -> State: ...

    def has_stopped(self, state: State) -> bool:
        """Whether it has ended before its last record. This is never traced."""

    def each(self, function: Callable[..., T], own: tuple[Arrays, ...], *shared: Arrays) -> T:
        """`function(setup, *own, *shared)` for each entry. `own` has the entries' axes."""

    def finish(self, result: Result) -> Result: ...

    def contents(self) -> Contents:
        """The numbers in its problem and its method."""


class Prepared(NamedTuple):
    """The work, with all that was found while it was captured.

    Attributes:
        work: What to run.
        params: The starting point.
        placement: The devices to run on.
        settings: The numbers that a checkpoint compares by name.
        constants: The estimate of the smoothness, if one was needed.
        feed: What supplies the rows, if they are out of core.
    """

    work: Work
    params: optax.Params
    placement: Placement
    settings: Mapping[str, ArrayLike]
    constants: Constants | None = None
    feed: Feed | None = None
