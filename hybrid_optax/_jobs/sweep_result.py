"""The result of a sweep, and the choice of its best configuration."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np

from hybrid_optax._base.trees import pytree
from hybrid_optax._engine.results import Result


class Best(NamedTuple):
    """The best configuration of a sweep.

    Attributes:
        position: Its index along the configuration axis.
        config: Its settings, ready for `make_method(**config)`.
        score: The median over seeds of its last record.
        result: Its runs, with a leading axis of seeds.
    """

    position: int
    config: dict[str, float | jax.Array]
    score: float
    result: Result


@pytree
class SweepResult(Result):
    """The result of `sweep`: a `Result` whose arrays have the leading axes (configuration, seed).

    Attributes:
        configs: The settings of each entry, by name.
    """

    configs: dict[str, np.ndarray | jax.Array]

    def scores(self, by: str = "loss") -> np.ndarray:
        """Returns each configuration's last record of `by`, as the median over seeds.

        Args:
            by: "loss", "grad_norm" or the name of a metric.

        Returns:
            One score for each configuration, which is NaN if any of its seeds failed.

        Examples:
            >>> import jax, jax.numpy as jnp, hybrid_optax as hx
            >>> data = jnp.linspace(3, 5, 99)
            >>> problem = hx.finite_sum(lambda x, a: jnp.mean((x - a) ** 2), data)
            >>> def make_method(step):
            ...     return hx.Method(hx.hybrid_sgd(step, 0.99), num_steps=200, init_batch_size=99)
            >>> configs = hx.grid(step=[1e-4, 0.1, 1e-3])
            >>> results = hx.sweep(make_method, problem, 0.0, jax.random.key(0), configs)
            >>> results.scores().argsort().tolist()
            [1, 2, 0]
        """
        medians = np.median(self.last_records(by), axis=1)
        return np.where(np.all(np.asarray(self.succeeded), axis=1), medians, np.nan)

    def last_records(self, by: str) -> np.ndarray:
        """Returns the last record of `by`, with the axes (configuration, seed)."""
        history = self.history
        named = history.metrics if isinstance(history.metrics, dict) else {}
        columns = {"loss": history.loss, "grad_norm": history.grad_norm} | named
        if by not in columns:
            raise ValueError(f"`by` must be one of {list(columns)}; got {by!r}.")
        return np.asarray(columns[by], float)[:, :, -1]

    def best(self, by: str = "loss", *, maximize: bool = False) -> Best:
        """Returns the configuration with the best of `scores(by)`, skipping those that failed.

        Args:
            by: "loss", "grad_norm" or the name of a metric.
            maximize: Whether the highest score is the best, as for an accuracy, and not the lowest.

        Returns:
            A named tuple of the configuration's index `position`, its settings `config`, its
            `score`, and its runs `result`, which have a leading axis of seeds.

        Raises:
            ValueError: If every configuration failed.

        Examples:
            >>> import jax, jax.numpy as jnp, hybrid_optax as hx
            >>> data = jnp.linspace(3, 5, 99)
            >>> problem = hx.finite_sum(lambda x, a: jnp.mean((x - a) ** 2), data)
            >>> def make_method(step):
            ...     return hx.Method(hx.hybrid_sgd(step, 0.99), num_steps=200, init_batch_size=99)
            >>> configs = hx.grid(step=[1e-4, 0.1, 1e-3])
            >>> best = hx.sweep(make_method, problem, 0.0, jax.random.key(0), configs).best()
            >>> best.position, best.config
            (1, {'step': 0.1})
        """
        scores = self.scores(by)
        if np.isnan(scores).all():
            raise ValueError(
                "Every configuration diverged or was out of range. Try smaller steps, or pass "
                "one configuration to hx.run to see its error."
            )
        position = int(np.nanargmax(scores) if maximize else np.nanargmin(scores))
        chosen = jax.tree.map(lambda leaf: leaf[position] if np.ndim(leaf) else leaf, self)
        config = {
            name: np.asarray(values[0]).tolist() if values.ndim == 1 else values[0]
            for name, values in chosen.configs.items()
        }
        result = Result(*(getattr(chosen, field.name) for field in dataclasses.fields(Result)))
        return Best(position, config, float(scores[position]), result)
