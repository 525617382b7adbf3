"""Traces an optimizer into programs whose closure calls any `Oracle` can answer.

The optimizer is traced before its batches exist. Each call of a closure therefore leaves a
placeholder, called a hole, in the traced program. When a step runs, an `Oracle` fills the holes.
"""

import dataclasses
import functools
import re
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.typing import ArrayLike

from hybrid_optax._base.checks import warn
from hybrid_optax._base.trees import (
    Pure,
    abstract,
    copy_like,
    nodes_of_type,
    pytree,
    static,
    structure_and_shapes,
    widen,
)
from hybrid_optax._base.types import Arrays, Scalar
from hybrid_optax._compat import old_saves
from hybrid_optax._tracing.capture import Captured, capture
from hybrid_optax._tracing.holes import call_hole, has_fixed_cost, planned_cost, replay
from hybrid_optax._transforms.estimators import SagaState, Table
from hybrid_optax._transforms.proximal import ProximalState
from hybrid_optax.methods._method import Method, Recipe, Sizes, Update, within_budget
from hybrid_optax.methods._wrappers import adapt_to_wrappers, holds_estimator
from hybrid_optax.problems._problem import Problem, ValueAndGrad

ORACLE_COSTS = {
    "value_and_grad": np.array([1, 0], np.int32),
    "second_grad": np.array([0, 1], np.int32),
    "second_grad_diff": np.array([0, 2], np.int32),
    # These are free, because the step's gradient is computed from the same per-row terms.
    "rows": np.array([0, 0], np.int32),
    "sum_rows": np.array([0, 0], np.int32),
}
"""The cost of each function of an `Oracle`, in passes over the first and the second batch."""

_UNEXPECTED_KEYWORD = re.compile(r"unexpected keyword argument '(\w+)'")


class Oracle(NamedTuple):
    """The objective on the two batches of one step.

    The last two functions serve SAGA. Their defaults return zeros, for a synthetic objective that
    has no rows.

    Attributes:
        value_and_grad: Returns the loss and its gradient on the first batch.
        second_grad: Returns the gradient on the second batch.
        second_grad_diff: Returns the second batch's gradient at one point minus that at another.
        rows: Returns the first batch's row indices, with each row's gradient or slopes
            (∂loss/∂prediction). Its second argument is zeros in the shape of the result.
        sum_rows: Returns the sum of the gradients that the first batch's rows have for the given
            slopes. Its first argument is zeros in the shape of the result.
    """

    value_and_grad: Callable[[optax.Params], ValueAndGrad]
    second_grad: Callable[[optax.Params], optax.Updates]
    second_grad_diff: Callable[[optax.Params, optax.Params], optax.Updates]
    rows: Callable[[optax.Params, Arrays], Arrays] = lambda _, zeros: zeros
    sum_rows: Callable[[optax.Updates, jax.Array], optax.Updates] = lambda zeros, _: zeros

    @classmethod
    def of_one_batch(cls, value_and_grad: Callable[[optax.Params], ValueAndGrad]) -> "Oracle":
        """Returns an oracle whose first and second batches are the same."""

        def grad(point: optax.Params) -> optax.Updates:
            return value_and_grad(point)[1]

        return cls(
            value_and_grad, grad, lambda a, b: optax.tree.sub(widen(grad(a)), widen(grad(b)))
        )


def saga_keywords(params: optax.Params, saga: SagaState, batch_size: int) -> dict[str, object]:
    """Returns the keyword arguments of `scale_by_saga`, as holes for an oracle to fill."""
    stored = jax.tree.map(
        lambda leaf: jnp.zeros((batch_size, *leaf.shape[1:]), leaf.dtype), saga.stored
    )
    templates = jnp.zeros(batch_size, jnp.int32), stored
    rows, terms = call_hole("rows", (params, templates), templates)

    def sum_rows_fn(slopes: jax.Array) -> optax.Updates:
        zeros = optax.tree.zeros_like(widen(params))
        return call_hole("sum_rows", (zeros, slopes), zeros)

    if saga.slopes is None:
        return {"rows": rows, "row_grads": terms}
    return {"rows": rows, "slopes": terms, "sum_rows_fn": sum_rows_fn}


def closure_keywords(params: optax.Params) -> dict[str, Callable[..., optax.Updates]]:
    """Returns the closures for `update`. Each call of one leaves a hole for an oracle to fill."""

    def checked(*points: optax.Params) -> tuple[optax.Params, ...]:
        if any(structure_and_shapes(point) != structure_and_shapes(params) for point in points):
            raise ValueError(
                "The optimizer called a closure at a point that is not shaped like params. Put "
                "the link that calls it outside optax.flatten, optax.masked and the like."
            )
        return points

    def value_and_grad(point: optax.Params) -> ValueAndGrad:
        return call_hole("value_and_grad", checked(point), (jnp.zeros([]), point))

    def same_batch_grad_fn(point: optax.Params) -> optax.Updates:
        return value_and_grad(point)[1]

    def grad_fn(point: optax.Params, *sam_step: int) -> optax.Updates:
        # Optax's SAM passes a step index too, and needs the gradient on the first batch.
        if sam_step:
            return same_batch_grad_fn(point)
        return call_hole("second_grad", checked(point), point)

    def grad_diff_fn(point: optax.Params, prev_point: optax.Params) -> optax.Updates:
        return call_hole("second_grad_diff", checked(point, prev_point), widen(point))

    @jax.custom_jvp
    def value(point: optax.Params) -> jax.Array:
        return value_and_grad(point)[0]

    @value.defjvp
    def value_jvp(points: optax.Params, tangents: optax.Params) -> tuple[jax.Array, jax.Array]:
        """Differentiates the loss with the gradient that the problem computes.

        That costs one pass, and on sparse rows it is the only gradient available in reverse mode.
        """
        loss, gradient = value_and_grad(*points)
        return loss, jnp.real(optax.tree.vdot(widen(gradient), widen(*tangents))).astype(loss.dtype)

    # Optax's line searches refuse any keyword that `value_fn` does not name.
    def value_fn(
        point: optax.Params,
        grad_fn: object = None,
        same_batch_grad_fn: object = None,
        grad_diff_fn: object = None,
        same_batch_diff_fn: object = None,
        obj_fn: object = None,
        restart: object = None,
        ends_stage: object = None,
        rows: object = None,
        row_grads: object = None,
        slopes: object = None,
        sum_rows_fn: object = None,
    ) -> jax.Array:
        return value(point)

    return {
        "grad_fn": grad_fn,
        "same_batch_grad_fn": same_batch_grad_fn,
        "grad_diff_fn": grad_diff_fn,
        "value_fn": value_fn,
        "obj_fn": value,
    }


@pytree
class TracedOptimizer:
    """An optimizer whose `init` and `update` are traced programs.

    The cost of an update is a pair: its passes over the first batch and over the second. It does
    not include the gradient that is passed in.

    Attributes:
        _init: The traced `init`.
        _update: The traced `update`, with and without a restart.
        is_corrected: See `old_saves.was_corrected`.
        table: The shape of the SAGA table in the state, or None if there is none.
    """

    _init: Captured[optax.OptState]
    _update: Captured[Update]
    is_corrected: bool = static()
    table: Table | None = static()

    @classmethod
    def of(cls, recipe: Recipe, params: optax.Params, batch_size: int) -> "TracedOptimizer":
        """Traces the recipe's optimizer for params of this shape.

        If an update changes the shapes or dtypes of the state, `update` is traced again for the new
        ones.
        """
        params = abstract(params)
        init = capture(Pure(_init, (recipe,)), [(params,)])
        if (wrapped := adapt_to_wrappers(recipe, init.output_shapes(params))) is not recipe:
            init = capture(Pure(_init, (wrapped,)), [(params,)])
        initial_state = abstract(init.output_shapes(params))
        trace_update = functools.partial(_captured_update, wrapped, params, batch_size)
        tables = [saga.table for saga in nodes_of_type(initial_state, SagaState)]
        optimizer = cls(
            init,
            trace_update(initial_state),
            old_saves.was_corrected(wrapped),
            next(iter(tables), None),
        )
        updated_state = optimizer.state_after_update(params, initial_state)
        if updated_state == initial_state:
            return optimizer
        return dataclasses.replace(optimizer, _update=trace_update(updated_state))

    def init(self, params: optax.Params) -> optax.OptState:
        """Returns the initial state in the dtypes that an update gives it, as a loop requires."""
        state = self._init(params)
        return jax.tree.map(
            lambda leaf, template: leaf if _is_key(template) else copy_like(leaf, template),
            state,
            self.state_after_update(params, state),
        )

    def update(
        self,
        first: ValueAndGrad,
        state: optax.OptState,
        params: optax.Params,
        oracle: Oracle,
        restart: bool,
        ends_stage: ArrayLike = False,
    ) -> tuple[optax.Updates, optax.OptState, jax.Array]:
        """Returns the updates, the next state and the cost of the closure calls.

        `first` is the loss and the gradient on the first batch at `params`.
        """
        program, inputs = self._update.select(
            first, state, params, restart, jnp.asarray(ends_stage)
        )
        (updates, state), cost = replay(program, inputs, oracle._asdict(), ORACLE_COSTS)
        return updates, state, cost

    @property
    def has_fixed_cost(self) -> bool:
        """Whether `planned_cost` is exact for every update."""
        return all(map(has_fixed_cost, self._update.programs))

    def planned_cost(
        self, params: optax.Params, state: optax.OptState, restart: bool
    ) -> np.ndarray:
        """Returns the cost of an update, as far as it is known before running it.

        A loop of unknown length counts as zero, and a conditional as its most expensive branch.
        """
        program = self._update.program_for(*_example_arguments(params, state, restart))
        return planned_cost(program, ORACLE_COSTS)

    def planned_gradients(
        self, params: optax.Params, state: optax.OptState, batch_sizes: np.ndarray
    ) -> list[int]:
        """Returns the single-sample gradients of a snapshot step, and of a plain step."""
        passes = np.array([self.planned_cost(params, state, restart) for restart in (True, False)])
        # The added pass over the first batch is for the gradient that the optimizer is given.
        return ((passes + [1, 0]) * batch_sizes).sum(axis=1).tolist()

    def state_after_update(self, params: optax.Params, state: optax.OptState) -> optax.OptState:
        """Returns the shapes and dtypes of the state after an update."""
        return abstract(self._update.output_shapes(*_example_arguments(params, state, False))[1])


@pytree
class CapturedMethod:
    """A method in which any user's code has been traced, so that it depends only on its fields.

    Attributes:
        _optimizer: The traced optimizer, or the recipe if it holds only this library's code.
        iterate_weights: The weights for drawing `sampled_params`, or None for equal weights.
        sizes: The method's sizes.
        table: The shape of the SAGA table, or None if there is none.
    """

    _optimizer: Recipe | TracedOptimizer
    iterate_weights: jax.Array | None
    sizes: Sizes = static()
    table: Table | None = static()

    @classmethod
    def of(
        cls, method: Method, problem: Problem, params: optax.Params, smoothness: Scalar | None
    ) -> "CapturedMethod":
        """Captures `method`. `smoothness` is used if its step size awaits an estimate of L."""
        recipe = method.recipe if smoothness is None else method.recipe.with_smoothness(smoothness)
        # This library's recipes read no outside variables, so they are traced only when compiling.
        optimizer = (
            TracedOptimizer.of(recipe, params, method.batch_size)
            if recipe.needs_capture
            else recipe
        )
        captured = cls(optimizer, method.iterate_weights, method.sizes, optimizer.table)
        if method.budget is None:
            return captured
        traced = captured.optimizer(params)
        if not traced.has_fixed_cost:
            warn(
                f"The cost of this optimizer's steps varies, so the run cannot keep to its "
                f"`{method.budget.name}`. A cond is counted at its dearest branch, and a loop as "
                "free. See history.grad_evals for the true cost, or give `num_steps`."
            )
        state = jax.eval_shape(traced.init, params)
        costs = traced.planned_gradients(params, state, captured.batch_sizes(problem))
        sizes = within_budget(method.budget, method.sizes, problem, *costs)
        return dataclasses.replace(captured, sizes=sizes)

    def batch_sizes(self, problem: Problem) -> np.ndarray:
        """Returns the first and second batch size, for a snapshot step (row 0) and a plain step."""
        (first, second), snapshot = self.sizes.batches, self.sizes.init_batch_size
        return np.array([[problem.snapshot_size(snapshot), second], [first, second]], np.int64)

    @property
    def is_linear(self) -> bool:
        """Whether `Recipe.is_linear` holds. If so, `optimizer` accepts params of any shape."""
        return isinstance(self._optimizer, Recipe) and self._optimizer.is_linear

    @property
    def reads_second_batch(self) -> bool:
        return not isinstance(self._optimizer, Recipe) or self._optimizer.reads_second_batch

    def optimizer(self, params: optax.Params) -> TracedOptimizer:
        """Returns the traced optimizer, tracing the recipe for `params` if necessary."""
        if isinstance(self._optimizer, Recipe):
            return _traced_once(self._optimizer, params, self.sizes.batch_size)
        return self._optimizer


@functools.partial(jax.jit, static_argnums=2, inline=True)
def _traced_once(recipe: Recipe, params: optax.Params, batch_size: int) -> TracedOptimizer:
    """Traces a recipe under `jit`, so that a run's `init` and `advance` share the cached trace."""
    return TracedOptimizer.of(recipe, params, batch_size)


def _example_arguments(
    params: optax.Params, state: optax.OptState, restart: bool
) -> tuple[Arrays, ...]:
    """Returns example arguments with which to trace `update` or to look up its program."""
    return (abstract(0.0), params), state, params, restart, abstract(False)


def _is_key(leaf: jax.ShapeDtypeStruct) -> bool:
    return jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _init(recipe: Recipe, params: optax.Params) -> optax.OptState:
    return recipe.build().init(params)


def _captured_update(
    recipe: Recipe, params: optax.Params, batch_size: int, state: optax.OptState
) -> Captured[Update]:
    """Traces the recipe's `update`, with and without a restart.

    `optax.chain` passes every keyword argument to every transformation in it. If one of them
    rejects a keyword, tracing is repeated without that keyword.
    """
    examples = [_example_arguments(params, state, restart) for restart in (False, True)]
    withheld: set[str] = set()

    def update(
        recipe: Recipe,
        first: ValueAndGrad,
        state: optax.OptState,
        params: optax.Params,
        restart: bool,
        ends_stage: jax.Array,
    ) -> Update:
        offered = closure_keywords(params) | {"value": first[0], "grad": first[1]}
        offered |= {"restart": restart, "ends_stage": ends_stage}
        if not restart and (sagas := nodes_of_type(state, SagaState)):
            offered |= saga_keywords(params, sagas[0], batch_size)
        extra_args = {name: value for name, value in offered.items() if name not in withheld}
        return recipe.build().update(first[1], state, params, **extra_args)

    while True:
        try:
            captured = capture(Pure(update, (recipe,)), examples)
            break
        except TypeError as error:
            rejected = _UNEXPECTED_KEYWORD.search(str(error))
            if rejected is None or rejected[1] in withheld:
                raise
            withheld.add(rejected[1])
    if "restart" in withheld and (holds_estimator(state) or nodes_of_type(state, ProximalState)):
        raise ValueError(
            "A link of this chain, such as optax.contrib.sam, refuses the keyword `restart`, which "
            "another link needs. Wrap it as optax.GradientTransformation(link.init, link.update)."
        )
    return captured
