"""What `sweep` returns."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np

from hybrid_optax._base.trees import pytree
from hybrid_optax._engine.results import Result


class Best(NamedTuple):
    """The winner of a sweep.

    Attributes:
        position: Its place along the configuration axis.
        config: Its settings, ready for `make_method(**config)`.
        score: The median of its last records.
        result: Its runs, with a leading axis of seeds.
    """

    position: int
    config: dict[str, float | jax.Array]
    score: float
    result: Result


@pytree
class SweepResult(Result):
    """A `Result` whose arrays have the leading axes (configuration, seed).

    Attributes:
        configs: The settings of each entry.
    """

    configs: dict[str, np.ndarray | jax.Array]

    def scores(self, by: str = "loss") -> np.ndarray:
        """For each configuration, the median over seeds of the last record; NaN if a seed failed.

        Args:
            by: "loss", "grad_norm" or the name of a metric.
        """
        medians = np.median(self.last_records(by), axis=1)
        return np.where(np.all(np.asarray(self.succeeded), axis=1), medians, np.nan)

    def last_records(self, by: str) -> np.ndarray:
        """The last record of `by`, by configuration and seed."""
        history = self.history
        named = history.metrics if isinstance(history.metrics, dict) else {}
        columns = {"loss": history.loss, "grad_norm": history.grad_norm} | named
        if by not in columns:
            raise ValueError(f"`by` must be one of {list(columns)}; got {by!r}.")
        return np.asarray(columns[by], float)[:, :, -1]

    def best(self, by: str = "loss", *, maximize: bool = False) -> Best:
        """The configuration with the lowest of `scores(by)`, or with `maximize` the highest."""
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
