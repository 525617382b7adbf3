"""A pickle names each class by its module, so what has moved stays reachable from its old one."""

import importlib
import sys
from collections.abc import Callable
from types import ModuleType

# For each module of a release that has gone, the one that took its place.
_MODULES = {
    "_base.capture": "_tracing.capture",
    "_engine.result": "_engine.results",
    "_stages.stopping": "_stages.retired",
    "problems._linear_model": "problems._linear.model",
    **{
        f"problems._{name}": f"problems._linear.{name}"
        for name in ("families", "glm", "narrow", "paper", "sparse")
    },
    **{f"problems._{name}": f"problems._streamed.{name}" for name in ("out_of_core", "sources")},
}
# The names that went elsewhere than the rest of their module.
_RENAMED = {
    ("_engine.result", "Best"): ("_jobs.sweep_result", "Best"),
    ("_engine.result", "SweepResult"): ("_jobs.sweep_result", "SweepResult"),
    ("_engine.result", "MinimizeResult"): ("_minimize.result", "MinimizeResult"),
    ("problems._glm", "_GlmLoss"): ("problems._linear.glm_loss", "GlmLoss"),
    ("problems._glm", "_RidgeGlmLoss"): ("problems._linear.glm_loss", "RidgeGlmLoss"),
    ("problems._glm", "_Targets"): ("problems._linear.glm_loss", "Targets"),
}


def _finder_for(old: str) -> Callable[[str], object]:
    """A `__getattr__` for that module. It imports nothing until a name is asked for."""

    def find(name: str) -> object:
        if name.startswith("__"):
            raise AttributeError(name)
        new, name = _RENAMED.get((old, name), (_MODULES[old], name))
        return getattr(importlib.import_module(f"hybrid_optax.{new}"), name)

    return find


def register_old_modules() -> None:
    for old in _MODULES:
        module = sys.modules[f"hybrid_optax.{old}"] = ModuleType(f"hybrid_optax.{old}")
        vars(module)["__getattr__"] = _finder_for(old)
