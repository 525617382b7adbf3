"""The result of a run, and its history."""

import dataclasses
import textwrap

import jax
import jax.numpy as jnp
import numpy as np
import optax

from hybrid_optax._base.checks import is_traced
from hybrid_optax._base.trees import pytree, static
from hybrid_optax._base.types import Arrays
from hybrid_optax._engine.constants import Constants
from hybrid_optax._engine.cost import WORD
from hybrid_optax._engine.tables import long_table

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
        return long_table(history.loss.shape, self._settings, records, history.metrics)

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
