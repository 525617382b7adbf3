"""The configurations of a sweep, and the function that turns one into a method."""

import itertools
from collections.abc import Callable, Mapping
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import optax
from numpy.typing import ArrayLike

from hybrid_optax._base.capture import Captured, capture
from hybrid_optax._base.checks import is_traced
from hybrid_optax._base.trees import abstract, real_dtype
from hybrid_optax._base.types import Scalar
from hybrid_optax._jobs.inputs import checked_method
from hybrid_optax.methods._method import Method
from hybrid_optax.methods._traced import CapturedMethod
from hybrid_optax.problems._problem import Problem

Configs: TypeAlias = dict[str, np.ndarray | jax.Array]


def _numbers(name: str, values: ArrayLike) -> np.ndarray | jax.Array:
    array = jnp.asarray(values) if is_traced(values) else np.array(values)
    if array.ndim == 0 or len(array) == 0 or array.dtype.kind not in "biuf":
        raise ValueError(f"`{name}` must be a non-empty sequence of numbers; got {values!r}.")
    return array


def grid(**axes: ArrayLike) -> dict[str, np.ndarray]:
    """The Cartesian product of the given values, with the last name varying fastest.

    Examples:
        >>> import hybrid_optax as hx
        >>> configs = hx.grid(c1=[1, 2], step_size=[0.1, 0.5])
        >>> configs["c1"].tolist(), configs["step_size"].tolist()
        ([1, 1, 2, 2], [0.1, 0.5, 0.1, 0.5])
    """
    if not axes:
        raise ValueError("`grid` needs at least one setting, such as grid(c1=[0.1, 1.0]).")
    columns = [_numbers(name, np.atleast_1d(values)) for name, values in axes.items()]
    rows = np.array(list(itertools.product(*(range(len(column)) for column in columns))))
    return {name: np.asarray(columns[i])[rows[:, i]] for i, name in enumerate(axes)}


def checked_configs(configs: Mapping[str, ArrayLike]) -> Configs:
    if not isinstance(configs, Mapping) or not configs:
        raise ValueError("`configs` must be a dict of arrays, such as hx.grid(c1=[0.1, 1.0]).")
    arrays = {name: _numbers(name, values) for name, values in configs.items()}
    lengths = {name: len(array) for name, array in arrays.items()}
    if len(set(lengths.values())) > 1:
        raise ValueError(
            f"The arrays in `configs` must be equally long; got {lengths}. For every "
            "combination of them, use hx.grid."
        )
    return arrays


def captured_maker(
    make_method: Callable[..., Method], configs: Configs, problem: Problem, params: optax.Params
) -> tuple[Captured[CapturedMethod], CapturedMethod, bool]:
    """`make_method` as a function of one configuration and an estimate of the smoothness.

    Returns that, its method with no numbers in it, and whether the estimate is used.
    """
    if not callable(make_method):
        raise ValueError(
            "`make_method` must be a function from one configuration to a Method, such as "
            "lambda c1: hx.methods.hybrid_sl(problem, epochs=20, c1=c1)."
        )
    needs_smoothness = []

    def make(config: dict[str, jax.Array], smoothness: Scalar) -> CapturedMethod:
        method = checked_method(make_method(**config), problem)
        needs_smoothness.append(method.recipe.needs_smoothness)
        return CapturedMethod.of(method, params, smoothness)

    config = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), abstract(configs))
    smoothness = jax.ShapeDtypeStruct((), real_dtype(params))
    try:
        maker = capture(jax.tree_util.Partial(make), [(config, smoothness)])
    except (
        jax.errors.ConcretizationTypeError,
        jax.errors.TracerArrayConversionError,
        jax.errors.TracerIntegerConversionError,
    ) as error:
        raise ValueError(
            f"`make_method` needed a concrete value of one of {list(configs)}. A setting "
            "that sets a shape or picks a branch cannot be swept: loop over it in Python."
        ) from error
    blank = jax.tree.map(lambda _: None, maker.output_shapes(config, smoothness))
    return maker, blank, needs_smoothness[0]
