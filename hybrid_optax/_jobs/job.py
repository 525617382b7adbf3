"""A run or a sweep in progress."""

import contextlib
import dataclasses
import functools
import time
from collections.abc import Callable, Mapping
from typing import Generic, NamedTuple, Protocol, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.sharding import Mesh
from jax.typing import ArrayLike

from hybrid_optax._base.checks import import_extra, is_traced, whole_number
from hybrid_optax._base.trees import outline
from hybrid_optax._base.types import Arrays, FilePath, T
from hybrid_optax._engine.constants import Constants
from hybrid_optax._engine.divergence import blew_up, ended_higher
from hybrid_optax._engine.result import History, Result
from hybrid_optax._engine.setup import Setup, State
from hybrid_optax._jobs import checkpoint
from hybrid_optax._jobs.advice import warn_of_divergence
from hybrid_optax._jobs.compiling import CompiledCode, compiler_options
from hybrid_optax._jobs.contents import Contents
from hybrid_optax._jobs.devices import Placement, replicate
from hybrid_optax._jobs.feeding import Feed
from hybrid_optax._jobs.fingerprint import (
    PROBLEM,
    PROBLEM_AT_START,
    fingerprint,
    loss_and_norm,
    probe,
)
from hybrid_optax._jobs.models import Model
from hybrid_optax._jobs.pacing import Pacer
from hybrid_optax.methods._wrappers import evaluation_params, iterates_elsewhere

R_co = TypeVar("R_co", bound=Result, covariant=True)

_SURELY_NOT_COMPILING = 0.01  # Seconds.


class Work(Protocol[R_co]):
    """A pytree that applies the kernel: to one setup, or to each entry of a sweep."""

    @property
    def setup(self) -> Setup: ...

    @property
    def first_position(self) -> int:
        """Where `init` leaves the state."""

    def init(self, params: optax.Params) -> State: ...

    def advance(self, state: State, begin: jax.Array, end: jax.Array) -> State: ...

    def each(self, function: Callable[..., T], own: tuple[Arrays, ...], *shared: Arrays) -> T:
        """`function(setup, *own, *shared)` for each entry. `own` has the entries' axes."""

    def finish(self, result: Result) -> R_co: ...

    def contents(self) -> Contents:
        """The numbers in its problem and its method."""


class _Progress(NamedTuple):
    """One object, so that an interrupt finds it either updated or not.

    `recorded` is the state at the last record. `state` is ahead of it only after an interrupt.
    """

    records_done: int
    recorded: State
    position: int
    state: State


class Job(Generic[R_co]):
    """A run or sweep that advances in pieces, made by `start_run` or `start_sweep`.

    Pieces, saves and restores change none of the samples or steps of an unbroken call.

    Examples:
        >>> import jax, jax.numpy as jnp, hybrid_optax as hx
        >>> problem = hx.finite_sum(lambda x, a: jnp.mean((x - a) ** 2), jnp.arange(9.0), 2.0)
        >>> method = hx.methods.hybrid_sl(problem, epochs=20)
        >>> job = hx.start_run(method, problem, 0.0, jax.random.key(0), num_records=10)
        >>> job.advance(4).records_done, job.done, job.advance().done
        (4, False, True)
    """

    def __init__(
        self,
        work: Work[R_co],
        params: optax.Params,
        placement: Placement,
        constants: Constants | None,
        settings: Mapping[str, ArrayLike],
        feed: Feed | None = None,
        predecessor: Callable[[], Self | None] = lambda: None,
        model: Model | None = None,
    ) -> None:
        self._predecessor, self._model = predecessor, model
        self._work, self._params, self._placement = placement.put(work), params, placement
        self._constants, self._settings, self._feed = constants, settings, feed
        self._code = CompiledCode.of(work)
        self._positions = work.setup.record_positions
        self._warned = False
        with placement.tracing():
            state = self._code.jit(type(work).init)(self._work, params)
        self._options = () if is_traced(work, state) else compiler_options(work.setup, state)
        self._continue_from(0, state)

    @property
    def records_done(self) -> int:
        """The records taken so far, not counting the one at the start."""
        return self._progress.records_done

    @property
    def done(self) -> bool:
        """Whether the last record has been taken."""
        return self.records_done == self._work.setup.num_records

    def advance(self, num_records: int | None = None, *, progress: bool | str = False) -> Self:
        """Runs on for `num_records` more records, by default to the end, and returns the job."""
        target = total = self._work.setup.num_records
        if num_records is not None:
            target = min(total, self.records_done + whole_number("num_records", num_records))
        goal = int(self._positions[target])
        if self._is_traced():
            if progress:
                raise ValueError(
                    "`progress` cannot be shown inside jit or vmap; leave it out there."
                )
            self._continue_from(target, self._piece(goal))
        elif progress:
            with import_extra("tqdm.auto", "progress").tqdm(
                desc=progress if isinstance(progress, str) else None,
                initial=self.records_done,
                total=total,
                unit="record",
            ) as bar:
                self._take_pieces(goal, lambda: bar.update(self.records_done - bar.n))
        else:
            self._take_pieces(goal, lambda: None)
        return self

    def result(self) -> R_co:
        """The `Result` or `SweepResult` at the last record.

        Before the end, the history is shorter and `sampled_params` may still be the start.
        """
        state = self._progress.recorded
        with self._placement.tracing():
            history = History(*state.records, *state.grad_evals)
            if not self.done:
                position = self._position_of(self.records_done)
                taken = slice(np.searchsorted(self._positions, position, side="right"))
                entry_axes = (slice(None),) * state.succeeded.ndim
                history = jax.tree.map(lambda leaf: leaf[*entry_axes, taken], history)
            params, opt_state, sampled = state.iterate
            if iterates_elsewhere(opt_state):
                params = self._code.jit(_evaluation_params)(self._work, state)
            succeeded = self._succeeded(state, history)
            result = Result(params, sampled, opt_state, history, succeeded, self._constants)
            finished = self._work.finish(result)
        if not (self._warned or is_traced(succeeded) or np.asarray(succeeded).all()):
            self._warned = True
            warn_of_divergence(result)
        finished = self._placement.hand_back(finished)
        return finished if self._model is None else self._model.put_back(finished)

    def save(self, directory: FilePath) -> None:
        """Saves the job at its last record, to a path or a URL that Orbax takes.

        The previous save stays until this one is complete, and nothing else is removed.
        """
        checkpoint.save(directory, self._progress.recorded, self.records_done, self._identity)

    def restore(self, directory: FilePath, *, missing_ok: bool = False) -> Self:
        """Continues from the last save in `directory`, and returns the job.

        Args:
            directory: Where a job with the same shapes and settings was saved.
            missing_ok: Stay as it is when nothing has been saved there yet.
        """
        try:
            found = checkpoint.restore(directory, self._progress.recorded, self._identity)
        except checkpoint.AnotherJobError:
            if self._restore_predecessor(directory):
                return self
            raise
        if found is not None:
            self._continue_from(*found)
        elif not missing_ok:
            raise FileNotFoundError(
                f"No checkpoint in {directory}. Pass `missing_ok=True` to start afresh."
            )
        return self

    def _restore_predecessor(self, directory: FilePath) -> bool:
        """Becomes the job that the same call made in an earlier release, if the save is of that."""
        earlier = self._predecessor()
        if earlier is None:
            return False
        try:
            self.__dict__ = vars(earlier.restore(directory))
        except checkpoint.AnotherJobError:
            return False
        return True

    def _is_traced(self) -> bool:
        return is_traced(self._progress.state)

    def _has_stopped(self) -> bool:
        """Whether the optimizer has ended the run before its last record."""
        return False

    def _gives_up_its_state(self) -> bool:
        """Whether a piece may overwrite the state. An interrupt then leaves none to go on from."""
        return False

    def _succeeded(self, state: State, history: History) -> jax.Array:
        """Outside `jit`, the closer look is compiled only for a run that ended higher."""
        if self.records_done == 0:
            return state.succeeded
        as_array = jnp.asarray if is_traced(state) else np.asarray
        loss, norm = as_array(history.loss), as_array(history.grad_norm)
        with np.errstate(all="ignore"):
            higher = ended_higher(*((loss[..., i], norm[..., i]) for i in (0, -1)))
        suspect = (higher & as_array(state.succeeded)).any()

        def closer_look() -> jax.Array:
            compiled = self._code.jit(_not_blown_up, static_argnums=(4,))
            record = np.int32(self.records_done)
            work = self._with(self._feed.with_any_window()) if self._feed else self._work
            return compiled(work, state, self._params, record, self._placement.mesh)

        if is_traced(suspect):
            return jax.lax.cond(suspect, closer_look, lambda: state.succeeded)
        return closer_look() if suspect else state.succeeded

    def _position_of(self, record: int) -> int:
        return int(self._positions[record]) if record else self._work.first_position

    def _continue_from(self, record: int, state: State) -> None:
        self._progress = _Progress(record, state, self._position_of(record), state)

    def _with(self, setup: Setup) -> Work[R_co]:
        return dataclasses.replace(self._work, setup=setup)  # type: ignore[type-var]

    def _piece(self, end: int) -> State:
        donated = (1,) if self._gives_up_its_state() else ()

        def kernel_on(setup: Setup, state: State, begin: int, end: int) -> State:
            with self._placement.tracing():
                advance = self._code.jit(type(self._work).advance, self._options, (), donated)
                return advance(self._with(setup), state, np.int32(begin), np.int32(end))

        if self._feed is None:
            return kernel_on(self._work.setup, self._progress.state, self._progress.position, end)
        return self._feed.advance(kernel_on, self._progress.state, self._progress.position, end)

    def _timed_piece(self, end: int) -> tuple[State, float]:
        start = time.perf_counter()
        state = self._piece(end)
        jax.block_until_ready(state.succeeded)
        return state, self._placement.agree_on(time.perf_counter() - start)

    def _empty_piece(self) -> float:
        state, seconds = self._timed_piece(self._progress.position)
        if self._gives_up_its_state():
            self._continue_from(self.records_done, state)
        return seconds

    @functools.cached_property
    def _pacer(self) -> Pacer:
        """Jobs of one shape share it, so a short one that is repeated runs in one piece."""
        shape = (outline((self._work, self._params)), self._placement.mesh)
        if shape not in self._code.pacers:
            overhead = self._empty_piece()
            if overhead > _SURELY_NOT_COMPILING:
                overhead = self._empty_piece()
            num_params = optax.tree.size(self._params)
            self._code.pacers[shape] = Pacer(self._work.setup, overhead, num_params)
        return self._code.pacers[shape]

    def _take_pieces(self, goal: int, after_each: Callable[[], object]) -> None:
        with self._feed.reading() if self._feed else contextlib.nullcontext():
            while self._progress.position < goal and not self._has_stopped():
                self._take_piece(goal)
                after_each()

    def _take_piece(self, goal: int) -> None:
        begin = self._progress.position
        if self._feed is not None:  # A source can fail, and should then cost one record at most.
            goal = min(goal, int(self._positions[self.records_done + 1]))
        end = self._pacer.next_end(begin, goal)
        state, seconds = self._timed_piece(end)
        record = int(np.searchsorted(self._positions, end))
        if record and self._positions[record] == end:
            self._continue_from(record, state)
        else:
            self._progress = self._progress._replace(position=end, state=state)
        if not self._has_stopped():  # A piece that was cut short would seem fast.
            self._pacer.observe(begin, end, seconds)

    @functools.cached_property
    def _identity(self) -> checkpoint.Identity:
        setup = self._work.setup
        with self._placement.tracing():
            point = self._code.jit(probe)(self._params)
        measured = self._measured(fingerprint, point)
        # A probe where the loss is undefined would match any data.
        if not np.isfinite(measured[PROBLEM]).all():
            measured[PROBLEM_AT_START] = self._measured(_loss_at, self._params)
        exact = setup.method.sizes._asdict() | {
            "num_records": setup.num_records,
            "problem.size": setup.problem.size,
            "key": np.asarray(jax.random.key_data(setup.key)).tolist(),
        }
        close = {**self._settings, **measured}
        numbers = {name: np.ravel(own).tolist() for name, own in close.items()}
        return checkpoint.Identity(exact, numbers, self._work.contents())

    def _measured(self, function: Callable[[Setup, optax.Params], T], point: optax.Params) -> T:
        """Of each entry at the starting params. It may evaluate the problem at `point` alone."""
        work = self._work if self._feed is None else self._with(self._feed.evaluated_at(point))
        with self._placement.tracing():
            compiled = self._code.jit(_of_each_entry, static_argnums=(0, 3))
            return compiled(function, work, self._params, self._placement.mesh)


def _evaluation_params(work: Work[Result], state: State) -> optax.Params:
    return work.each(lambda _, *point: evaluation_params(*point), state.iterate[:2])


def _not_blown_up(
    work: Work[Result], state: State, start: optax.Params, record: jax.Array, mesh: Mesh | None
) -> jax.Array:
    return replicate(state.succeeded & ~work.each(blew_up, (state,), start, record), mesh)


def _of_each_entry(
    function: Callable[..., T], work: Work[Result], params: optax.Params, mesh: Mesh | None
) -> T:
    return replicate(work.each(function, (), params), mesh)


def _loss_at(setup: Setup, params: optax.Params) -> jax.Array:
    return loss_and_norm(setup.problem.evaluate(params))
