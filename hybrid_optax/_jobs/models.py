"""Separates the trained params from the rest of a pytree, such as an Equinox or NNX model."""

import copy
import dataclasses
import functools
import sys
from collections.abc import Callable, Mapping, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import optax

from hybrid_optax._base.checks import MAX_STEPS, is_traced, warn
from hybrid_optax._base.trees import as_pytree
from hybrid_optax._base.types import Arrays, T
from hybrid_optax._engine.results import Result
from hybrid_optax.problems._problem import Problem

R = TypeVar("R", bound=Result)

_CONTAINER_KEYS = jax.tree_util.DictKey, jax.tree_util.SequenceKey


@dataclasses.dataclass(frozen=True)
class PerSeed:
    """A function that makes each run's starting params, as `per_seed` returns it."""

    init: Callable[[jax.Array], optax.Params]

    def start(self, key: jax.Array) -> optax.Params:
        """The run folds numbers up to `MAX_STEPS` + 2 into its key, so this folds in the next."""
        return self.init(jax.random.fold_in(key, MAX_STEPS + 3))


def per_seed(init: Callable[[jax.Array], optax.Params]) -> PerSeed:
    """Gives each seed a start of its own. Pass it as `params` to `sweep` or `run`.

    The configurations of a sweep share a seed's start. Its key is derived from the seed's, and the
    samples are the same as with fixed params.

    Args:
        init: `init(key)`, which returns a pytree of params, or an Equinox or Flax NNX model. Its
            results may differ only in the values of their arrays.

    Returns:
        An object to pass in the place of the starting params.

    Examples:
        >>> import jax, jax.numpy as jnp, optax, hybrid_optax as hx
        >>> problem = hx.finite_sum(lambda x, a: jnp.mean((x - a) ** 2), jnp.arange(9.0))
        >>> starts, configs = hx.per_seed(jax.random.normal), hx.grid(step=[0.01, 0.1])
        >>> def make_method(step):
        ...     return hx.Method(optax.sgd(step), num_steps=5)
        >>> results = hx.sweep(make_method, problem, starts, jax.random.key(0), configs, 3)
        >>> len(set(results.history.loss[:, :, 0].ravel().tolist()))
        3
    """
    if not callable(init):
        raise ValueError(
            f"`init` must be a function from a key to params; got {type(init).__name__}. Pass "
            "fixed params without per_seed."
        )
    return PerSeed(init)


class SplitModel:
    """A user's pytree, split into the floats that are trained and the leaves that are held fixed.

    In an Equinox or NNX module, the params are what `eqx.filter_grad` or `nnx.grad` would train.

    Attributes:
        is_candidate: For each leaf, whether it is a float that is no module's setting.
        is_param: For each leaf, whether it is among the params.
        params: The tree with None in place of each leaf that is not a param.
        seed_params: The params of each seed, stacked, or None if the seeds share `params`.
        seed_constants: Likewise, the fixed arrays that differ between the seeds, by leaf index.
    """

    def __init__(self, tree: object) -> None:
        named = jax.tree.leaves_with_path(tree)
        if callable(tree) and jax.tree_util.all_leaves([tree]):
            raise ValueError(
                "`params` is a function. Pass its result, such as init(key), or for a start of its "
                "own in each seed, hx.per_seed(init)."
            )
        if not named:
            raise ValueError("`params` holds no arrays. Pass the starting point.")
        is_float = np.array([_is_float(leaf) for _, leaf in named])
        if not is_float.any():
            raise ValueError(f"{_not_floats_message(*named[0])} Convert it with .astype(float).")
        for path, leaf in named:
            if _dtype(leaf).kind in "iu" and not _is_in_module(path):
                warn(f"{_not_floats_message(path, leaf)} It is held fixed.")
        # Beside other settings in a module, a Python float is one too, like the rate of a dropout.
        is_setting = np.array([type(x) is float and _is_in_module(path) for path, x in named])
        is_candidate = is_float & ~(is_setting & ~is_float.all())
        is_nnx_param = _are_inside(tree, "flax.nnx", "Param")
        is_statistic = _are_inside(tree, "flax.nnx", "Variable") & ~is_nnx_param
        is_number = np.array([type(leaf) in (float, complex) for _, leaf in named])
        is_constant = is_statistic | _are_inside(tree, "flax.nnx", "Pytree")
        is_constant |= is_number & _are_inside(tree, "equinox", "Module")
        is_param = np.where(is_nnx_param, is_float, is_candidate & ~is_constant)
        if not is_param.any():
            raise ValueError(
                "`params` holds only constants. Wrap what is to be trained in nnx.Param, or in an "
                "Equinox module make it an array."
            )
        self._tree, self._is_statistic, self.is_candidate = tree, is_statistic, is_candidate
        self.split(is_param)
        self.seed_params: optax.Params = None
        self.seed_constants: dict[int, jax.Array] = {}

    @classmethod
    def of_seeds(cls, trees: Sequence[object]) -> "SplitModel":
        """Returns the model of the first seed's tree, with the arrays of all the seeds."""
        model, layouts = cls(trees[0]), list(map(_layout, trees))
        if any(layout != layouts[0] for layout in layouts):
            raise ValueError(
                "The starts from per_seed's `init` may differ only in the values of their arrays. "
                "Give them all one structure, and the same shapes and dtypes."
            )
        stacks = []
        for index, leaves in enumerate(zip(*map(jax.tree.leaves, trees), strict=True)):
            is_fixed = index in model._fixed
            stacks.append(None if is_fixed else jnp.stack(list(map(_as_array, leaves))))
            if is_fixed and not _are_same(leaves):
                model.seed_constants[index] = jnp.stack(leaves)
        model.seed_params = jax.tree.unflatten(model._structure, stacks)
        return model

    def with_constants(self, constants: dict[int, jax.Array]) -> "SplitModel":
        """Returns the model with one seed's entries of `seed_constants`."""
        model = copy.copy(self)
        vars(model)["_fixed"] = self._fixed | constants
        return model

    def split(self, is_param: np.ndarray) -> None:
        """Sets which leaves are the params. The loss sees a module's statistics as given."""
        leaves, self._structure = jax.tree.flatten(self._tree)
        self.is_param, is_fixed = is_param, self._is_statistic | ~is_param
        self._fixed = {i: leaf for i, leaf in enumerate(leaves) if is_fixed[i]}
        arrays = [_as_array(leaf) if is_param[i] else None for i, leaf in enumerate(leaves)]
        self.params = jax.tree.unflatten(self._structure, arrays)

    def with_params(self, params: optax.Params, axes: tuple[int, ...] = ()) -> Arrays:
        """Returns the whole tree, with `params` in place of its trained leaves.

        Its fixed arrays are broadcast to the leading `axes` that `params` have.
        """
        given, leaves = iter(jax.tree.leaves(params)), []
        for index, is_param in enumerate(self.is_param):
            leaf = next(given) if is_param else None
            if index in self._fixed:
                leaf = self._fixed[index]
                stacked = self.seed_constants.get(index, leaf)
                if axes and isinstance(stacked, jax.Array | np.ndarray):
                    leaf = jnp.broadcast_to(stacked, axes + np.shape(leaf))
            leaves.append(leaf)
        return jax.tree.unflatten(self._structure, leaves)

    def problem_of_params(self, problem: Problem) -> Problem:
        """Returns the problem with a loss that takes the params alone, not the whole tree."""
        if not self._fixed:
            return problem
        return dataclasses.replace(problem, loss=self._of_params("loss", problem.loss))

    def metrics_of_params(self, metrics: Arrays, name: str = "metrics") -> Arrays:
        """Returns the metrics as functions of the params alone, not of the whole tree."""
        if metrics is None or not self._fixed:
            return metrics
        return map_metrics(functools.partial(self._of_params, name), name, metrics)

    def with_whole_trees(self, result: R) -> R:
        """Returns the result with whole trees as its `params` and `sampled_params`."""
        if not self._fixed:
            return result
        last, sampled = (
            self.with_params(params, result.succeeded.shape)
            for params in (result.params, result.sampled_params)
        )
        return dataclasses.replace(result, params=last, sampled_params=sampled)

    def _of_params(self, name: str, function: Callable[..., T]) -> Callable[..., T]:
        """Converts a function of the whole tree to a function of the params."""
        function = as_pytree(name, function)
        return as_pytree(name, lambda params, *rest: function(self.with_params(params), *rest))


def map_metrics(function: Callable[[Arrays], Arrays], name: str, metrics: Arrays) -> Arrays:
    """Applies `function` to one metric, or to each of a dict. `name` is for error messages."""
    if metrics is not None and not isinstance(metrics, Mapping):
        return function(as_pytree(name, metrics))
    return {key: function(as_pytree(f"{name}[{key!r}]", x)) for key, x in (metrics or {}).items()}


def _dtype(leaf: object) -> np.dtype:
    """Returns a leaf's dtype, or `object` if it is not numeric, as for a function or random key."""
    dtype = (
        np.dtype(type(leaf))
        if isinstance(leaf, int | float | complex)
        else getattr(leaf, "dtype", None)
    )
    if dtype is None and hasattr(leaf, "__array__"):
        dtype = np.asarray(leaf).dtype
    return dtype if isinstance(dtype, np.dtype) else np.dtype(object)


def _layout(tree: object) -> list[object]:
    """Returns each leaf's path and shape. Structures cannot be compared if they hold closures."""
    return [
        (jax.tree_util.keystr(path), getattr(leaf, "shape", None), _dtype(leaf))
        for path, leaf in jax.tree.leaves_with_path(tree)
    ]


def _are_same(leaves: Sequence[Arrays]) -> bool:
    """Returns whether fixed leaves are known to be equal. Those that are no numbers count as so."""
    if is_traced(leaves):
        return False
    is_numeric = isinstance(leaves[0], jax.Array | np.ndarray | np.generic | int | float)
    return not is_numeric or all(np.all(leaf == leaves[0]) for leaf in leaves)


def _is_float(leaf: object) -> bool:
    return jnp.issubdtype(_dtype(leaf), jnp.inexact)


def _as_array(leaf: Arrays) -> np.ndarray | jax.Array:
    return leaf if isinstance(leaf, jax.Array) else np.array(leaf, _dtype(leaf).newbyteorder("="))


def _is_in_module(path: jax.tree_util.KeyPath) -> bool:
    """Returns whether a leaf is inside anything other than plain dicts, lists and tuples."""
    return not all(isinstance(key, _CONTAINER_KEYS) for key in path)


def _not_floats_message(path: jax.tree_util.KeyPath, leaf: object) -> str:
    return (
        f"`params{jax.tree_util.keystr(path)}` must hold floats to be trained; got {_dtype(leaf)}."
    )


def _are_inside(tree: object, module: str, name: str) -> np.ndarray:
    """Returns, for each leaf, whether it is in an instance of that class of an optional library."""
    kind = getattr(sys.modules.get(module), name, ())
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, kind))
    return np.array([isinstance(node, kind) for node in nodes for _ in jax.tree.leaves(node)], bool)
