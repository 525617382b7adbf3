"""The configurations of a sweep, and the functions that make a method and a problem from one."""

import inspect
import itertools
from collections.abc import Callable, Mapping
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import optax
from numpy.typing import ArrayLike

from hybrid_optax._base.checks import is_traced, warn_if_integers_overflow
from hybrid_optax._base.trees import abstract, real_dtype
from hybrid_optax._base.types import Scalar, T
from hybrid_optax._engine.setup import Metrics, StateMetrics
from hybrid_optax._jobs.inputs import (
    captured_metrics,
    captured_problem,
    captured_state_metrics,
    checked_method,
)
from hybrid_optax._jobs.models import SplitModel
from hybrid_optax._tracing.capture import Captured, capture
from hybrid_optax.methods._method import Method
from hybrid_optax.methods._traced import CapturedMethod
from hybrid_optax.problems._problem import Problem, checked_problem

Configs: TypeAlias = dict[str, np.ndarray | jax.Array]
_Config: TypeAlias = dict[str, jax.Array]


def _checked_numbers(name: str, values: ArrayLike) -> np.ndarray | jax.Array:
    """Returns `values` as an array, after checking that they are a non-empty numeric sequence."""
    array = jnp.asarray(values) if is_traced(values) else np.array(values)
    if array.ndim == 0 or len(array) == 0 or array.dtype.kind not in "biuf":
        raise ValueError(f"`{name}` must be a non-empty sequence of numbers; got {values!r}.")
    return array


def grid(**axes: ArrayLike) -> dict[str, np.ndarray]:
    """Returns every combination of the given values, as configurations for `sweep`.

    Args:
        **axes: For each setting, the values to try, or a single value.

    Returns:
        A dict of equally long arrays that hold the Cartesian product, with the last setting varying
        fastest.

    Examples:
        >>> import hybrid_optax as hx
        >>> configs = hx.grid(c1=[1, 2], step_size=[0.1, 0.5])
        >>> configs["c1"].tolist(), configs["step_size"].tolist()
        ([1, 1, 2, 2], [0.1, 0.5, 0.1, 0.5])
    """
    if not axes:
        raise ValueError("`grid` needs at least one setting, such as grid(c1=[0.1, 1.0]).")
    columns = [_checked_numbers(name, np.atleast_1d(values)) for name, values in axes.items()]
    rows = np.array(list(itertools.product(*(range(len(column)) for column in columns))))
    return {name: np.asarray(columns[i])[rows[:, i]] for i, name in enumerate(axes)}


def checked_configs(configs: Mapping[str, ArrayLike]) -> Configs:
    """Returns the configurations as arrays, after checking that they are equally long."""
    if not isinstance(configs, Mapping) or not configs:
        raise ValueError("`configs` must be a dict of arrays, such as hx.grid(c1=[0.1, 1.0]).")
    arrays = {name: _checked_numbers(name, values) for name, values in configs.items()}
    for name, array in arrays.items():
        if isinstance(array, np.ndarray):
            warn_if_integers_overflow(name, array)
    lengths = {name: len(array) for name, array in arrays.items()}
    if len(set(lengths.values())) > 1:
        raise ValueError(
            f"The arrays in `configs` must be equally long; got {lengths}. For every "
            "combination of them, use hx.grid."
        )
    return arrays


class Makers(NamedTuple):
    """The user's functions that build the method and the problem of one configuration.

    Attributes:
        method: The `make_method` of `sweep`.
        problem: A function that makes the problem, or one problem for all configurations.
        model: Separates the trained params from the rest of the user's model.
        metrics: The user's metrics.
        state_metrics: The user's metrics of the optimizer's state.
    """

    method: Callable[..., Method]
    problem: Problem | Callable[..., Problem]
    model: SplitModel
    metrics: Metrics | None
    state_metrics: StateMetrics | None

    @property
    def makes_metrics(self) -> bool:
        """Whether the metrics depend on a seed's constants, or on the optimizer that is made."""
        return bool(self.model.seed_constants) or self.state_metrics is not None

    def check(self, configs: Configs) -> None:
        """Raises ValueError if `method` is not callable, or if neither function takes a setting.

        The settings are checked only if `problem` is a function too.
        """
        if not callable(self.method):
            raise ValueError(
                "`make_method` must be a function from one configuration to a Method, such as "
                "lambda c1: hx.methods.hybrid_sl(problem, epochs=20, c1=c1)."
            )
        if callable(self.problem):
            used = _settings_for(self.method, configs) | _settings_for(self.problem, configs)
            if unused := [name for name in configs if name not in used or name == "problem"]:
                raise ValueError(
                    f"`configs` has {unused}, which neither `make_method` nor `problem` takes as a "
                    "setting. Make each the name of an argument other than `problem`."
                )

    def problem_for(self, config: _Config) -> Problem:
        problem = self.problem
        if callable(problem):
            problem = checked_problem(problem(**_settings_for(problem, config)))
        return self.model.problem_of_params(problem)

    def method_for(self, config: _Config, problem: Problem) -> Method:
        given: dict[str, object] = dict(config)
        if callable(self.problem):
            given = dict(_settings_for(self.method, config))
            if "problem" in inspect.signature(self.method).parameters:
                given["problem"] = problem
        return checked_method(self.method(**given), problem)


def _settings_for(function: Callable[..., object], settings: Mapping[str, T]) -> dict[str, T]:
    """Returns the settings that `function` accepts as keyword arguments."""
    parameters = inspect.signature(function).parameters
    takes_all = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values())
    return {name: value for name, value in settings.items() if takes_all or name in parameters}


class Made(NamedTuple):
    """The parts of a setup that are made for one entry of a sweep, captured.

    Attributes:
        method: The method.
        problem: The problem, or None if all configurations share one.
        metrics: The metrics and the state metrics, or None if the common setup has them.
    """

    method: CapturedMethod
    problem: Problem | None
    metrics: tuple[Metrics, StateMetrics] | None


def captured_maker(
    makers: Makers, configs: Configs, params: optax.Params, key: jax.Array
) -> tuple[Captured[Made], Made, bool]:
    """Captures the makers as one function of a configuration, L and a seed's constants.

    Returns:
        The captured function, its output with None for every leaf, and whether the method uses the
        smoothness estimate.
    """
    makers.check(configs)
    needs_smoothness: list[bool] = []

    def make(config: _Config, smoothness: Scalar, constants: dict[int, jax.Array]) -> Made:
        model = makers.model.with_constants(constants)
        problem = makers._replace(model=model).problem_for(config)
        problem.check_params(params)
        method = makers.method_for(config, problem)
        needs_smoothness.append(method.recipe.needs_smoothness)
        made = Made(CapturedMethod.of(method, problem, params, smoothness), None, None)
        if callable(makers.problem) or constants:
            made = made._replace(problem=captured_problem(made.method, problem, params, key))
        if makers.makes_metrics:
            metrics = captured_metrics(model.metrics_of_params(makers.metrics), abstract(params))
            of_state = model.metrics_of_params(makers.state_metrics, "state_metrics")
            of_state = captured_state_metrics(of_state, made.method, params)
            made = made._replace(metrics=(metrics, of_state))
        return made

    config, constants = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype),
        abstract((configs, makers.model.seed_constants)),
    )
    arguments = config, jax.ShapeDtypeStruct((), real_dtype(params)), constants
    try:
        maker = capture(jax.tree_util.Partial(make), [arguments])
    except (
        jax.errors.ConcretizationTypeError,
        jax.errors.TracerArrayConversionError,
        jax.errors.TracerIntegerConversionError,
    ) as error:
        who = "`make_method`" + " or `problem`" * callable(makers.problem)
        who += " or a metric" * makers.makes_metrics
        raise ValueError(
            f"{who} needed a concrete value of one of {list(configs)}. A setting that sets a shape "
            "or picks a branch cannot be swept: loop over it in Python. One that indexes an array "
            "needs a JAX array. To sweep the peak of an Optax schedule, build the schedule with a "
            "peak of 1, and pass `lambda t: rate * schedule(t)`."
        ) from error
    template = jax.tree.map(lambda _: None, maker.output_shapes(*arguments))
    return maker, template, needs_smoothness[0]
