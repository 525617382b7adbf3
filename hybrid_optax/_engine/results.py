"""The result of a run, with its history and its table."""

import dataclasses
import textwrap
from collections.abc import Iterator, Mapping

import jax
import jax.numpy as jnp
import numpy as np
import optax

from hybrid_optax._base.checks import is_traced
from hybrid_optax._base.trees import pytree, static
from hybrid_optax._base.types import Arrays
from hybrid_optax._engine.records import WORD
from hybrid_optax._engine.smoothness import Constants

_MAX_LINE = 100


@pytree
class History:
    """The records of a run, from the starting point to the last iterate.

    Records lie along the first axis, or in a sweep along the axis after configuration and seed.

    Attributes:
        loss: f, or f + ψ in a proximal run.
        grad_norm: ‖∇f‖, not squared. In a proximal run, it is the norm of the gradient mapping.
        metrics: The values of your `metrics`.
    """

    loss: jax.Array
    grad_norm: jax.Array
    metrics: Arrays
    # The gradient count is high·WORD + low, because JAX has no int64 unless x64 is on.
    _evals_high: jax.Array
    _evals_low: jax.Array
    # The counts of Hessian-vector products and of Hessian matrices. `_prices` holds the number of
    # single-sample products that one of each counts as.
    _products: jax.Array | None = None
    _matrices: jax.Array | None = None
    _prices: tuple[int, int] = static(default=(0, 0))

    @property
    def grad_evals(self) -> np.ndarray | jax.Array:
        """The number of single-sample gradients evaluated up to each record.

        The counts are exact NumPy int64, or floats under a trace.
        """
        if is_traced(self._evals_high, self._evals_low):
            return jnp.asarray(self._evals_high, float) * WORD + self._evals_low
        return np.asarray(self._evals_high, np.int64) * WORD + np.asarray(self._evals_low)

    @property
    def hessian_evals(self) -> np.ndarray | jax.Array:
        """The number of single-sample Hessian-vector products of `minimize`, up to each record.

        A Hessian matrix counts as one product for each param. The dtype is that of `grad_evals`.
        """
        if self._products is None or self._matrices is None:
            return 0 * self.grad_evals
        counts = self._products, self._matrices
        if is_traced(counts):
            return sum(float(cost) * n for cost, n in zip(self._prices, counts, strict=True))  # type: ignore[return-value]
        return np.tensordot(np.array(self._prices, np.int64), np.asarray(counts), 1)

    def __repr__(self) -> str:
        columns = {"loss": self.loss, "grad_norm": self.grad_norm, "metrics": self.metrics}
        return summary(self, {name: described(column) for name, column in columns.items()})


@pytree
class Result:
    """The result of `run`. It is a pytree.

    Attributes:
        params: The last iterate. For lookahead, schedule-free and SAM, these are the slow weights,
            the average and the last unperturbed iterate.
        sampled_params: The random iterate that the convergence theorems bound, drawn from all
            stages.
        opt_state: The optimizer's last state.
        history: The loss, gradient norm, metrics and cost at each record.
        succeeded: False if the run diverged: the params, a loss or a gradient norm became
            non-finite, or the loss ended well above its start, by more than noise explains.
        constants: The run's estimate of the smoothness L, with its cost, or None if it needed none.
    """

    params: optax.Params
    sampled_params: optax.Params
    opt_state: optax.OptState
    history: History
    succeeded: jax.Array
    constants: Constants | None

    def table(self) -> dict[str, np.ndarray]:
        """Returns the history in long form, ready for `pandas.DataFrame` or `polars.DataFrame`.

        Returns:
            Columns by name, with a row for each record of each run. They are a sweep's settings;
                the indices `config`, `seed` and `record`, as far as the result has those axes;
                `grad_evals`, `loss`, `grad_norm` and `succeeded`; and the metrics. A setting or
                metric of several numbers has a column for each, such as `error[0]`.

        Raises:
            ValueError: If a setting or a metric has the name of another column.

        Examples:
            >>> import jax, jax.numpy as jnp, optax, hybrid_optax as hx
            >>> problem = hx.finite_sum(lambda x, a: jnp.mean((x - a) ** 2), jnp.arange(9.0))
            >>> result = hx.run(hx.Method(optax.sgd(0.1), 10), problem, 0.0, jax.random.key(0), 2)
            >>> result.table()["grad_evals"].tolist()
            [0, 5, 10]
        """
        history = self.history
        names = "grad_evals", "loss", "grad_norm"
        records = {name: getattr(history, name) for name in names} | {"succeeded": self.succeeded}
        return _long_table(history.loss.shape, self._settings, records, history.metrics)

    @property
    def _settings(self) -> Arrays:
        return {}

    def __repr__(self) -> str:
        return summary(self, facts_of(self))


def with_hessian_counts(
    history: History, products: Arrays, matrices: Arrays, prices: tuple[int, int]
) -> History:
    """Returns the history with these counts, each of which stands for `prices` single products."""
    return dataclasses.replace(history, _products=products, _matrices=matrices, _prices=prices)


def facts_of(result: Result) -> dict[str, str]:
    """Returns the lines of a result's `repr`."""
    loss, succeeded = result.history.loss, result.succeeded
    facts = {"params": described(result.params), "history.loss": described(loss)}
    if _is_concrete(loss) and _is_concrete(succeeded) and np.ndim(loss) and np.size(loss):
        last = np.asarray(loss, float)[..., -1].ravel()
        ends = dict.fromkeys(f"{end.reduce(last):.6g}" for end in (np.fmin, np.fmax))
        facts["history.loss"] += f", ending at {' to '.join(ends)}"
        count = f"{np.count_nonzero(succeeded)} of {succeeded.size}"
        facts["succeeded"] = count if succeeded.ndim else str(succeeded)
    if jax.tree.leaves(metrics := result.history.metrics):
        facts["history.metrics"] = described(metrics)
    return facts


def summary(owner: object, facts: dict[str, str]) -> str:
    """Returns a `repr` with one short line for each fact."""
    lines = (textwrap.shorten(f"{name}: {fact}", _MAX_LINE) for name, fact in facts.items())
    return f"<{type(owner).__name__}" + "".join(f"\n  {line}" for line in lines) + ">"


def described(tree: Arrays) -> str:
    """Returns the names in a dict, the dtype and shape of an array, or the size of another tree."""
    if isinstance(tree, dict):
        return "{" + ", ".join(f"{name}: {described(x)}" for name, x in tree.items()) + "}"
    if hasattr(tree, "shape") and hasattr(tree, "dtype"):
        return f"{tree.dtype}{list(tree.shape)}"
    return f"{type(tree).__name__} of {len(jax.tree.leaves(tree))} leaves"


def _is_concrete(leaf: object) -> bool:
    """A result may also hold tracers, shapes, or arrays that lie in other processes."""
    if isinstance(leaf, jax.Array):
        return not is_traced(leaf) and (leaf.is_fully_addressable or leaf.is_fully_replicated)
    return isinstance(leaf, np.ndarray | np.generic)


def _long_table(
    shape: tuple[int, ...], settings: Arrays, records: Arrays, metrics: Arrays
) -> dict[str, np.ndarray]:
    """Returns a column for each number that is recorded, with a row for each entry of `shape`.

    Args:
        shape: The sizes of the axes of configurations and seeds, if any, and then of the records.
        settings: The settings by name, without the axis of records.
        records: The library's own columns by name. Each has some of the leading axes of `shape`.
        metrics: The user's metrics.
    """
    if len(shape) > 3:
        raise ValueError(
            f"A table has axes of configurations and seeds, and this result has {len(shape) - 1} "
            "leading axes. Take out one entry first, with jax.tree.map(lambda x: x[0], result)."
        )
    indices = zip(("config", "seed", "record")[-len(shape) :], np.indices(shape), strict=True)
    groups = [
        ("a setting", _numbers(settings, len(shape) - 1)),
        ("the table", [*indices, *records.items()]),
        ("a metric", _numbers(metrics, len(shape))),
    ]
    table: dict[str, np.ndarray] = {}
    sources: dict[str, str] = {}
    for source, columns in groups:
        for name, values in columns:
            if name in table:
                raise ValueError(
                    f"The column {name!r} would come from both {sources[name]} and {source}. "
                    "Give the setting or the metric another name."
                )
            column = np.asarray(values)
            if jnp.issubdtype(column.dtype, jnp.floating) and column.itemsize < 4:
                column = column.astype(np.float32)  # Data frames have no bfloat16.
            column = column.reshape(column.shape + (1,) * (len(shape) - column.ndim))
            table[name], sources[name] = np.broadcast_to(column, shape).flatten(), source
    return table


def _numbers(tree: Arrays, leading_axes: int) -> Iterator[tuple[str, np.ndarray]]:
    """Yields each number of each leaf, under a name such as "error" or "params.w[2]"."""
    for key, branch in tree.items() if isinstance(tree, Mapping) else [("metrics", tree)]:
        for path, leaf in jax.tree.leaves_with_path(branch):
            parts = [str(key), *(jax.tree_util.keystr((part,), simple=True) for part in path)]
            leaf = np.asarray(leaf)
            for index in np.ndindex(leaf.shape[leading_axes:]):
                yield ".".join(parts) + (str(list(index)) if index else ""), leaf[..., *index]
