"""Separates the trained params from the rest of a pytree, such as an Equinox or NNX model."""

import contextlib
import copy
import dataclasses
import sys
from collections.abc import Callable, Mapping
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import optax

from hybrid_optax._base.checks import warn
from hybrid_optax._base.functions import as_pytree
from hybrid_optax._base.types import Arrays, T
from hybrid_optax._engine.results import Result
from hybrid_optax._engine.setup import Metrics
from hybrid_optax._jobs.checkpoint import AnotherJobError
from hybrid_optax.problems._problem import Problem

R = TypeVar("R", bound=Result)

_CONTAINER_KEYS = jax.tree_util.DictKey, jax.tree_util.SequenceKey


class Model:
    """A user's pytree, split into the floats that are trained and the leaves that are held fixed.

    In an Equinox or NNX module, the params are what `eqx.filter_grad` or `nnx.grad` would train.

    Attributes:
        params: The tree with None in place of each leaf that is not a param.
    """

    def __init__(self, tree: object) -> None:
        named = jax.tree.leaves_with_path(tree)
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
        self._tree, self._older_split = tree, (is_candidate, is_statistic)
        self._split(is_param, is_statistic)

    def _split(self, is_param: np.ndarray, is_fixed: np.ndarray) -> None:
        """Sets the params. One that `is_fixed` is optimized, but the loss never sees the result."""
        leaves, self._structure = jax.tree.flatten(self._tree)
        self._is_param = is_param
        self._fixed = {i: leaf for i, leaf in enumerate(leaves) if is_fixed[i] or not is_param[i]}
        arrays = [_as_array(leaf) if is_param[i] else None for i, leaf in enumerate(leaves)]
        self.params = jax.tree.unflatten(self._structure, arrays)

    @property
    def predecessor(self) -> "Model | None":
        """The model as 4e4f6e9 split it, with constants among the params, if that differs."""
        if np.array_equal(self._older_split[0], self._is_param):
            return None
        older = copy.copy(self)
        older._split(*self._older_split)  # noqa: SLF001
        return older

    def with_params(self, params: optax.Params, axes: tuple[int, ...] = ()) -> Arrays:
        """Returns the whole tree, with `params` in place of its trained leaves.

        Its fixed arrays are broadcast to the leading `axes` that `params` have.
        """
        given, leaves = iter(jax.tree.leaves(params)), []
        for index, is_param in enumerate(self._is_param):
            leaf = next(given) if is_param else None
            if index in self._fixed:
                leaf = self._fixed[index]
                if axes and isinstance(leaf, jax.Array | np.ndarray):
                    leaf = jnp.broadcast_to(leaf, axes + leaf.shape)
            leaves.append(leaf)
        return jax.tree.unflatten(self._structure, leaves)

    def problem_of_params(self, problem: Problem) -> Problem:
        """Returns the problem with a loss that takes the params alone, not the whole tree."""
        if not self._fixed:
            return problem
        return dataclasses.replace(problem, loss=self._of_params("loss", problem.loss))

    def metrics_of_params(self, metrics: Metrics | None) -> Metrics | None:
        """Returns the metrics as functions of the params alone, not of the whole tree."""
        if metrics is None or not self._fixed:
            return metrics
        if not isinstance(metrics, Mapping):
            return self._of_params("metrics", metrics)
        return {
            name: self._of_params(f"metrics[{name!r}]", metric) for name, metric in metrics.items()
        }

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


def resuming_older_saves(resume: Callable[[Model], T], model: Model) -> T:
    """Returns `resume(model)`, or `resume(model.predecessor)` if the checkpoint is of that."""
    try:
        return resume(model)
    except AnotherJobError:
        if (older := model.predecessor) is not None:
            with contextlib.suppress(AnotherJobError):
                resumed = resume(older)
                warn(
                    "This checkpoint is from a release that kept a model's constants among its "
                    "params, so the job goes on as it began. To hold them fixed, start afresh."
                )
                return resumed
        raise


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
