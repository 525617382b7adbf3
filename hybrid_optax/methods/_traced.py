"""An optimizer captured as programs, which any oracle can be plugged into."""

import dataclasses
import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.typing import ArrayLike

from hybrid_optax._base.functions import Pure
from hybrid_optax._base.trees import abstract, copy_like, nodes_of_type, pytree, static
from hybrid_optax._base.types import Arrays, Scalar
from hybrid_optax._tracing.capture import Captured, capture
from hybrid_optax._tracing.replay import has_fixed_price, planned_price, replay
from hybrid_optax._transforms.proximal import ProximalState
from hybrid_optax._transforms.saga import SagaState, Table
from hybrid_optax.methods._closures import PRICES, Oracle, open_closures, open_rows
from hybrid_optax.methods._method import Method, Sizes
from hybrid_optax.methods._recipe import Recipe, Update
from hybrid_optax.methods._wrappers import adapted, holds_estimator
from hybrid_optax.problems._batches import ValueAndGrad

_REFUSAL = re.compile(r"unexpected keyword argument '(\w+)'")


@pytree
class TracedOptimizer:
    """Costs are passes over the first batch and the second, beside the gradient passed in."""

    _init: Captured[optax.OptState]
    _update: Captured[Update]
    revised: bool = static()
    table: Table | None = static()

    @classmethod
    def of(cls, recipe: Recipe, params: optax.Params, batch_size: int) -> "TracedOptimizer":
        params = abstract(params)
        init = capture(Pure(_init, (recipe,)), [(params,)])
        if (wrapped := adapted(recipe, init.output_shapes(params))) is not recipe:
            init = capture(Pure(_init, (wrapped,)), [(params,)])
        first = abstract(init.output_shapes(params))
        update = functools.partial(_captured_update, wrapped, params, batch_size)
        tables = [saga.table for saga in nodes_of_type(first, SagaState)]
        optimizer = cls(init, update(first), wrapped.revised, next(iter(tables), None))
        settled = optimizer.settled(params, first)
        if settled == first:
            return optimizer
        return dataclasses.replace(optimizer, _update=update(settled))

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
        ends_stage: ArrayLike = False,
    ) -> tuple[optax.Updates, optax.OptState, jax.Array]:
        """The updates, the next state and the cost. `first` is the oracle's answer at params."""
        program, inputs = self._update.select(
            first, state, params, restart, jnp.asarray(ends_stage)
        )
        (updates, state), cost = replay(program, inputs, oracle._asdict(), PRICES)
        return updates, state, cost

    @property
    def has_fixed_cost(self) -> bool:
        """Whether `planned_cost` is always right."""
        return all(map(has_fixed_price, self._update.programs))

    def planned_cost(
        self, params: optax.Params, state: optax.OptState, restart: bool
    ) -> np.ndarray:
        """The cost of an update, but for loops of unknown length and branches not taken."""
        program = self._update.program_for(*_example(params, state, restart))
        return planned_price(program, PRICES)

    def settled(self, params: optax.Params, state: optax.OptState) -> optax.OptState:
        """The shapes and dtypes of the state after an update."""
        return abstract(self._update.output_shapes(*_example(params, state, False))[1])


@pytree
class CapturedMethod:
    """A method that reads nothing outside itself."""

    _optimizer: Recipe | TracedOptimizer
    iterate_weights: jax.Array | None
    sizes: Sizes = static()
    table: Table | None = static()

    @classmethod
    def of(
        cls, method: Method, params: optax.Params, smoothness: Scalar | None
    ) -> "CapturedMethod":
        """`smoothness` is for a method that waits for an estimate of it."""
        recipe = method.recipe if smoothness is None else method.recipe.with_smoothness(smoothness)
        # This library's own chains cannot change, so tracing them can wait for a compilation.
        optimizer = (
            TracedOptimizer.of(recipe, params, method.batch_size)
            if recipe.needs_capture
            else recipe
        )
        return cls(optimizer, method.iterate_weights, method.sizes, optimizer.table)

    @property
    def is_linear(self) -> bool:
        """As `Recipe.is_linear`. `optimizer` then takes params of any shape."""
        return isinstance(self._optimizer, Recipe) and self._optimizer.is_linear

    @property
    def reads_second_batch(self) -> bool:
        return not isinstance(self._optimizer, Recipe) or self._optimizer.reads_second_batch

    def optimizer(self, params: optax.Params) -> TracedOptimizer:
        if isinstance(self._optimizer, Recipe):
            return _traced_once(self._optimizer, params, self.sizes.batch_size)
        return self._optimizer


@functools.partial(jax.jit, static_argnums=2, inline=True)
def _traced_once(recipe: Recipe, params: optax.Params, batch_size: int) -> TracedOptimizer:
    """`init` and `advance` both need it, and JAX remembers the trace."""
    return TracedOptimizer.of(recipe, params, batch_size)


def _example(params: optax.Params, state: optax.OptState, restart: bool) -> tuple[Arrays, ...]:
    return (abstract(0.0), params), state, params, restart, abstract(False)


def _is_key(leaf: jax.ShapeDtypeStruct) -> bool:
    return jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _init(recipe: Recipe, params: optax.Params) -> optax.OptState:
    return recipe.build().init(params)


def _captured_update(
    recipe: Recipe, params: optax.Params, batch_size: int, state: optax.OptState
) -> Captured[Update]:
    """A chain hands every keyword to every link, so one that a link refuses is withheld."""
    examples = [_example(params, state, restart) for restart in (False, True)]
    withheld: set[str] = set()

    def update(
        recipe: Recipe,
        first: ValueAndGrad,
        state: optax.OptState,
        params: optax.Params,
        restart: bool,
        ends_stage: jax.Array,
    ) -> Update:
        offered = open_closures(params) | {"value": first[0], "grad": first[1]}
        offered |= {"restart": restart, "ends_stage": ends_stage}
        if not restart and (sagas := nodes_of_type(state, SagaState)):
            offered |= open_rows(params, sagas[0], batch_size)
        extra_args = {name: value for name, value in offered.items() if name not in withheld}
        return recipe.build().update(first[1], state, params, **extra_args)

    while True:
        try:
            captured = capture(Pure(update, (recipe,)), examples)
            break
        except TypeError as error:
            refusal = _REFUSAL.search(str(error))
            if refusal is None or refusal[1] in withheld:
                raise
            withheld.add(refusal[1])
    if "restart" in withheld and (holds_estimator(state) or nodes_of_type(state, ProximalState)):
        raise ValueError(
            "A link of this chain, such as optax.contrib.sam, refuses the keyword `restart`, which "
            "another link needs. Wrap it as optax.GradientTransformation(link.init, link.update)."
        )
    return captured
