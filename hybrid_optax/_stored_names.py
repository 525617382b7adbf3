"""A pickle names each class by its module, so what has moved stays reachable from its old one."""

import importlib
import sys
from collections.abc import Callable
from types import ModuleType

# For each module of a release that has gone, the one that took its place.
_MODULES = {
    "_base.capture": "_tracing.capture",
    "_stages.stopping": "_stages.retired",
    "problems._linear_model": "problems._linear.model",
    **{
        f"problems._{name}": f"problems._linear.{name}"
        for name in ("families", "glm", "narrow", "paper", "sparse")
    },
    **{f"problems._{name}": f"problems._streamed.{name}" for name in ("out_of_core", "sources")},
}
# These modules remain, but what pickles name in them has moved.
_EMPTIED = {"_engine.result": "_jobs.sweep_result", "problems._linear": "problems._linear.margins"}
_RENAMED = {
    ("problems._glm", "_GlmLoss"): ("problems._linear.glm_loss", "GlmLoss"),
    ("problems._glm", "_RidgeGlmLoss"): ("problems._linear.glm_loss", "RidgeGlmLoss"),
    ("problems._glm", "_Targets"): ("problems._linear.glm_loss", "Targets"),
}


def moved_from(module: str) -> Callable[[str], object]:
    """A `__getattr__` for that module. It imports nothing until a name is asked for."""
    old = module.removeprefix("hybrid_optax.")

    def find(name: str) -> object:
        if name.startswith("__"):
            raise AttributeError(name)
        new, name = _RENAMED.get((old, name), ((_MODULES | _EMPTIED)[old], name))
        return getattr(importlib.import_module(f"hybrid_optax.{new}"), name)

    return find


def register_old_modules() -> None:
    for old in _MODULES:
        module = sys.modules[f"hybrid_optax.{old}"] = ModuleType(f"hybrid_optax.{old}")
        vars(module)["__getattr__"] = moved_from(old)
