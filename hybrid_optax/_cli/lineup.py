"""The methods that the command line knows by name, and the presets that group them."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from hybrid_optax import Method, Problem, methods
from hybrid_optax._base.types import Scalar
from hybrid_optax.methods._auto import untuned_sgd
from hybrid_optax.methods._budget import gradients_in


def _double_loop(snapshot_size: Callable[[int], float]) -> Callable[..., Method]:
    """Returns `hybrid_dl` with a snapshot of `snapshot_size(n)` samples."""

    @functools.wraps(methods.hybrid_dl)
    def make_method(problem: Problem, **options: Any) -> Method:
        size = max(1, round(snapshot_size(problem.size or 1)))
        return methods.hybrid_dl(problem, init_batch_size=size, **options)

    return make_method


def _untuned_hybrid(
    problem: Problem, *, epochs: float, batch_size: int | None, beta: Scalar | None = None
) -> Method:
    return untuned_sgd(max(1, gradients_in(epochs, problem.size or 1)), batch_size, beta)


METHODS: dict[str, Callable[..., Method]] = {
    "auto": methods.auto,
    "hybrid_sgd": _untuned_hybrid,
    "hybrid_sl": methods.hybrid_sl,
    "hybrid_asl": methods.hybrid_asl,
    "hybrid_dl": methods.hybrid_dl,
    "hybrid_dl1": _double_loop(lambda n: n ** (2 / 3)),
    "hybrid_dl2": _double_loop(lambda n: n / 10),
    "hybrid_dl3": _double_loop(lambda n: n),
    "hybrid_dl_no_sgd": functools.partial(methods.hybrid_dl, drop_sgd_term=True),
    "hybrid_svrg": methods.hybrid_svrg,
    "hybrid_saga": methods.hybrid_saga,
    "saga": methods.saga,
    "sgd": methods.sgd,
    "sgd_decay": methods.sgd_decay,
    "svrg": methods.svrg,
    "svrg_plus": methods.svrg_plus,
    "svrg_plus_large_step": functools.partial(methods.svrg_plus, large_step=True),
    "sarah": methods.sarah,
    "spider": methods.spider,
    "spiderboost": methods.spiderboost,
    "storm": methods.storm,
}
# These baselines cannot be expressed as a single `Method`, so only `compare` runs them.
COMPARE_ONLY = ("lbfgs", "adam_tuned")
# The step sizes of these methods are tied to their default batch sizes, so presets keep those.
_IGNORE_PRESET_BATCH_SIZE = ("auto", "hybrid_sgd", "spiderboost", "hybrid_svrg")


class Preset(NamedTuple):
    """A group of methods to compare, and the batch size that they run with."""

    batch_size: int
    methods: list[str]


_SINGLE_LOOPS = ["hybrid_sl", "hybrid_asl", "sgd", "sgd_decay"]
PRESETS = {
    "overview": Preset(1, ["auto", "hybrid_sgd", *COMPARE_ONLY, "spiderboost", "hybrid_sl"]),
    "single-sample": Preset(
        1, [*_SINGLE_LOOPS, "hybrid_dl", "svrg", "svrg_plus", "svrg_plus_large_step", "spider"]
    ),
    "minibatch-single-loop": Preset(300, _SINGLE_LOOPS),
    "minibatch-double-loop": Preset(
        300, ["hybrid_dl1", "hybrid_dl2", "hybrid_dl3", "svrg", "svrg_plus", "spiderboost"]
    ),
}


def build(
    name: str,
    problem: Problem,
    epochs: float,
    batch_size: int | None,
    preset_batch_size: int = 1,
    settings: Mapping[str, Scalar] | None = None,
) -> Method:
    """Returns the method called `name`, with a budget of `epochs` and any further `settings`.

    Without a `batch_size`, the preset's is used, capped at a tenth of the data. A method whose step
    size is tied to a particular batch size uses that one instead.
    """
    size = problem.size or 1
    if batch_size is None and name not in _IGNORE_PRESET_BATCH_SIZE:
        batch_size = min(preset_batch_size, max(1, size // 10))
        if name == "svrg" and batch_size > 1:
            batch_size = round(size ** (2 / 3))
    return METHODS[name](problem, epochs=epochs, batch_size=batch_size, **settings or {})


def describe(method: Method) -> dict[str, object]:
    """Returns a method's sizes and hyperparameters, for settings.json."""
    sizes = ("num_steps", "num_stages", "batch_size", "init_batch_size", "replace")
    return {name: getattr(method, name) for name in sizes} | method.settings
