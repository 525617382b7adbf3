"""The interface between a driver and the run or sweep that it advances."""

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
    """A pytree that applies the kernel to one setup, or to each entry of a sweep.

    An entry is one configuration with one seed. A single run has one entry, and no axes for it.
    """

    @property
    def setup(self) -> Setup: ...

    @property
    def first_position(self) -> int:
        """The position of the state that `init` returns."""

    def init(self, params: optax.Params) -> State: ...

    def advance(self, state: State, begin: jax.Array, end: jax.Array) -> State: ...

    def has_stopped(self, state: State) -> bool:
        """Returns whether the work has ended before its last record. This is never traced."""

    def map_entries(
        self, function: Callable[..., T], per_entry: tuple[Arrays, ...], *shared: Arrays
    ) -> T:
        """Returns `function(setup, *per_entry, *shared)` for each entry.

        The arrays of `per_entry` and of the result have the entries' axes in front.
        """

    def finish(self, result: Result) -> Result:
        """Converts the result to the form that the user gets."""

    def contents(self) -> Contents:
        """Returns the numbers in the problem and the method, for a checkpoint to compare."""


class Prepared(NamedTuple):
    """Everything that a driver is built from.

    Attributes:
        work: The run or sweep, with the user's functions captured.
        params: The starting point.
        placement: The devices to run on.
        settings: The numbers that a checkpoint compares by name.
        constants: The estimate of the smoothness, if one was needed.
        feed: Supplies the rows if they are out of core, and is None otherwise.
    """

    work: Work
    params: optax.Params
    placement: Placement
    settings: Mapping[str, ArrayLike]
    constants: Constants | None = None
    feed: Feed | None = None
