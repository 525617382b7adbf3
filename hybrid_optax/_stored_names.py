"""Keeps the pickles of earlier releases loadable.

A pickle refers to a class by its module and name, so a class that has moved must stay importable
from its old module.
"""

import importlib
import sys
from collections.abc import Callable
from types import ModuleType

# Maps each removed module of an earlier release to the module that replaced it.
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
# Maps (old module, old name) to (new module, new name), for the exceptions to `_MODULES`.
_RENAMED = {
    ("_engine.result", "Best"): ("_jobs.sweep_result", "Best"),
    ("_engine.result", "SweepResult"): ("_jobs.sweep_result", "SweepResult"),
    ("_engine.result", "MinimizeResult"): ("_minimize.result", "MinimizeResult"),
    ("problems._glm", "_GlmLoss"): ("problems._linear.glm_loss", "GlmLoss"),
    ("problems._glm", "_RidgeGlmLoss"): ("problems._linear.glm_loss", "RidgeGlmLoss"),
    ("problems._glm", "_Targets"): ("problems._linear.glm_loss", "Targets"),
}


def _forwarding_getattr(old: str) -> Callable[[str], object]:
    """Returns a `__getattr__` for the module `old`, which imports its replacement on demand."""

    def find(name: str) -> object:
        if name.startswith("__"):
            raise AttributeError(name)
        new, name = _RENAMED.get((old, name), (_MODULES[old], name))
        return getattr(importlib.import_module(f"hybrid_optax.{new}"), name)

    return find


def register_old_modules() -> None:
    """Adds a forwarding module to `sys.modules` for each removed module."""
    for old in _MODULES:
        module = sys.modules[f"hybrid_optax.{old}"] = ModuleType(f"hybrid_optax.{old}")
        vars(module)["__getattr__"] = _forwarding_getattr(old)
