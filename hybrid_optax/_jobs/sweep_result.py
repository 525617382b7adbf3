"""The result of a sweep, and the choice of its best configuration."""

import dataclasses
from typing import NamedTuple, cast

import jax
import numpy as np

from hybrid_optax._base.trees import pytree
from hybrid_optax._base.types import Arrays
from hybrid_optax._engine.results import Result, described, facts_of, summary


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

    `results[i]` is the `Result` of configuration i, with its axis of seeds, and `results[i, s]` is
    one run. A slice, a list or a mask of configurations gives a smaller `SweepResult`.

    Attributes:
        configs: The settings of each entry, by name. For a data frame, use `table`.
    """

    configs: dict[str, np.ndarray | jax.Array]

    def __len__(self) -> int:
        return len(self.succeeded)

    def __bool__(self) -> bool:
        return True

    def __getitem__(self, index: Arrays) -> Result:
        try:  # JAX would clamp an index that is out of range.
            np.empty(self.succeeded.shape)[index]
        except IndexError:
            raise IndexError(
                f"Index a sweep by configuration and then seed, within {self.succeeded.shape}; got "
                f"{index!r}. To select by a setting, use `table` or a mask."
            ) from None
        parts = index if isinstance(index, tuple) else (index,)
        chosen = tuple(x if isinstance(x, int | slice) else np.asarray(x) for x in parts)
        part = jax.tree.map(lambda leaf: leaf[chosen] if np.ndim(leaf) else leaf, self)
        if part.succeeded.ndim == 2:
            return cast(Result, part)
        return Result(*(getattr(part, field.name) for field in dataclasses.fields(Result)))

    @property
    def _settings(self) -> Arrays:
        return self.configs

    def __repr__(self) -> str:
        return summary(self, {"configs": described(self.configs)} | facts_of(self))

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
        chosen = {name: values[position, 0] for name, values in self.configs.items()}
        config = {name: x if x.ndim else np.asarray(x).tolist() for name, x in chosen.items()}
        return Best(position, config, float(scores[position]), self[position])
