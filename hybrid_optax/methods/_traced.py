"""An optimizer captured as programs, which any oracle can be plugged into."""

import jax
import jax.numpy as jnp
import numpy as np
import optax

from hybrid_optax._base.capture import Captured, capture
from hybrid_optax._base.functions import Pure
from hybrid_optax._base.replay import Replay, planned_price
from hybrid_optax._base.trees import abstract, copy_like, pytree, static
from hybrid_optax._base.types import Arrays, Scalar
from hybrid_optax.methods._closures import PRICES, Oracle, open_closures
from hybrid_optax.methods._counters import passed_checks
from hybrid_optax.methods._method import Method, Sizes
from hybrid_optax.methods._recipe import Recipe
from hybrid_optax.problems._problem import ValueAndGrad

_Update = tuple[optax.Updates, optax.OptState]


@pytree
class TracedOptimizer:
    """Costs are passes over the first batch and the second, beside the gradient passed in."""

    _init: Captured[optax.OptState]
    _update: Captured[_Update]

    @classmethod
    def of(cls, recipe: Recipe, params: optax.Params) -> "TracedOptimizer":
        params = abstract(params)
        init = capture(Pure(_init, (recipe,)), [(params,)])

        def traced_with(state: optax.OptState) -> TracedOptimizer:
            examples = [_example(params, state, restart) for restart in (False, True)]
            return cls(init, capture(Pure(_update, (recipe,)), examples))

        first = abstract(init.output_shapes(params))
        optimizer = traced_with(first)
        settled = optimizer.settled(params, first)
        return optimizer if settled == first else traced_with(settled)

    def init(self, params: optax.Params) -> optax.OptState:
        """The state, in the dtypes that updates leave it with, as a loop's carry must be."""
        state = self._init(params)
        return jax.tree.map(
            lambda leaf, model: leaf if _is_key(model) else copy_like(leaf, model),
            state,
            self.settled(params, state),
        )

    def update(
        self,
        first: ValueAndGrad,
        state: optax.OptState,
        params: optax.Params,
        oracle: Oracle,
        restart: bool,
    ) -> tuple[optax.Updates, optax.OptState, jax.Array]:
        """The updates, the next state and the cost. `first` is the oracle's answer at params."""
        program, inputs = self._update.select(first, state, params, restart)
        replay = Replay(oracle._asdict(), PRICES, passed_checks(program.jaxpr))
        outputs, cost = replay.run(program.jaxpr, inputs)
        updates, state = jax.tree.unflatten(program.outputs, outputs)
        return updates, state, cost

    def planned_cost(
        self, params: optax.Params, state: optax.OptState, restart: bool
    ) -> np.ndarray:
        """The cost of an update, but for loops of unknown length and branches not taken."""
        program = self._update.program_for(*_example(params, state, restart))
        return planned_price(program.jaxpr, PRICES)

    def settled(self, params: optax.Params, state: optax.OptState) -> optax.OptState:
        """The shapes and dtypes of the state after an update."""
        return abstract(self._update.output_shapes(*_example(params, state, False))[1])


@pytree
class CapturedMethod:
    """A method that reads nothing outside itself."""

    _optimizer: Recipe | TracedOptimizer
    iterate_weights: jax.Array | None
    sizes: Sizes = static()

    @classmethod
    def of(
        cls, method: Method, params: optax.Params, smoothness: Scalar | None
    ) -> "CapturedMethod":
        """`smoothness` is for a method that waits for an estimate of it."""
        recipe = method.recipe if smoothness is None else method.recipe.with_smoothness(smoothness)
        # This library's own chains cannot change, so tracing them can wait for a compilation.
        optimizer = TracedOptimizer.of(recipe, params) if recipe.needs_capture else recipe
        return cls(optimizer, method.iterate_weights, method.sizes)

    def optimizer(self, params: optax.Params) -> TracedOptimizer:
        if isinstance(self._optimizer, Recipe):
            return TracedOptimizer.of(self._optimizer, params)
        return self._optimizer


def _example(params: optax.Params, state: optax.OptState, restart: bool) -> tuple[Arrays, ...]:
    return (abstract(0.0), params), state, params, restart


def _is_key(leaf: jax.ShapeDtypeStruct) -> bool:
    return jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _init(recipe: Recipe, params: optax.Params) -> optax.OptState:
    return recipe.build().init(params)


def _update(
    recipe: Recipe, first: ValueAndGrad, state: optax.OptState, params: optax.Params, restart: bool
) -> _Update:
    value, gradient = first
    offered = open_closures(params) | {"restart": restart, "value": value, "grad": gradient}
    return recipe.build().update(gradient, state, params, **offered)
