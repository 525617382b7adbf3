"""Keeps the pickles of earlier releases loadable.

A pickle refers to a class or function by its module and name, so one that has moved must stay
importable from its old module. It also holds an object's fields by name, as they were then.
"""

import importlib
import sys
from collections.abc import Callable
from types import ModuleType
from typing import Any

# Maps each removed module of an earlier release to the module that replaced it.
_MODULES = {
    "_base.capture": "_tracing.capture",
    "_engine.configs": "_jobs.configs",
    "_engine.job": "_jobs.job",
    "_engine.method": "methods._method",
    "_engine.problem": "problems._problem",
    "_engine.result": "_engine.results",
    "_engine.run": "_jobs.run",
    "_engine.sweep": "_jobs.sweep",
    "_jobs.minimize": "_minimize.minimize",
    "_stages.stopping": "_stages.retired",
    "problems._linear_model": "problems._linear.model",
    **{
        f"problems._{name}": f"problems._linear.{name}"
        for name in ("families", "glm", "narrow", "paper", "sparse")
    },
    **{f"problems._{name}": f"problems._streamed.{name}" for name in ("out_of_core", "sources")},
}
_OLD = "_compat.old_objects"
# Maps (old module, old name) to (new module, new name), for the exceptions to `_MODULES`.
_RENAMED = {
    ("_engine.constants", "estimate_constants"): ("_jobs.constants", "estimate_constants"),
    ("_engine.method", "GivenOptimizer"): ("methods._recipe", "GivenOptimizer"),
    ("_engine.method", "Recipe"): (_OLD, "OldRecipe"),
    ("_engine.method", "Sizes"): (_OLD, "OldSizes"),
    ("_engine.problem", "Expectation"): ("problems._expectation", "Expectation"),
    ("_engine.problem", "FiniteSum"): ("problems._finite_sum", "FiniteSum"),
    ("_engine.problem", "expectation"): ("problems._expectation", "expectation"),
    ("_engine.problem", "finite_sum"): ("problems._data", "finite_sum"),
    ("_engine.result", "Best"): ("_jobs.sweep_result", "Best"),
    ("_engine.result", "SweepResult"): ("_jobs.sweep_result", "SweepResult"),
    ("_engine.result", "MinimizeResult"): ("_minimize.result", "MinimizeResult"),
    ("_stages.acceleration", "accelerate"): ("stages", "accelerate"),
    ("_stages.averaging", "average"): ("stages", "average"),
    ("_stages.safeguard", "safeguard"): ("stages", "safeguard"),
    ("_stages.steps", "preconditioned_svrg"): ("stages", "preconditioned_svrg"),
    ("_transforms.proximal", "penalty"): ("prox", "penalty"),
    ("methods._baselines", "_EpochDecay"): ("methods._parts", "EpochDecay"),
    ("methods._baselines", "_plain"): (_OLD, "plain"),
    ("methods._baselines", "_spider"): (_OLD, "spider"),
    ("methods._baselines", "_storm"): (_OLD, "storm"),
    ("methods._baselines", "_svrg"): (_OLD, "svrg"),
    ("methods._hybrid", "_increasing"): (_OLD, "increasing"),
    ("methods._hybrid", "_svrg_into_hybrid"): (_OLD, "hybrid_svrg"),
    ("methods._hybrid", "hybrid_estimator"): (_OLD, "hybrid"),
    ("methods._hybrid", "sarah_estimator"): (_OLD, "sarah"),
    ("problems._finite_sum", "finite_sum"): ("problems._data", "finite_sum"),
    ("problems._glm", "_GlmLoss"): ("problems._linear.glm_loss", "GlmLoss"),
    ("problems._glm", "_RidgeGlmLoss"): ("problems._linear.glm_loss", "RidgeGlmLoss"),
    ("problems._glm", "_Targets"): ("problems._linear.glm_loss", "Targets"),
    ("problems._linear", "linear"): ("problems._linear.margins", "linear"),
    ("prox", "_elastic_value"): (_OLD, "unmasked_value"),
    ("prox", "_shrink"): (_OLD, "unmasked_shrink"),
}


def lookup(module: str, name: str) -> Any:
    """Returns a name from a module of this package, which is imported only now."""
    return getattr(importlib.import_module(f"hybrid_optax.{module}"), name)


def _forwarding_getattr(old: str) -> Callable[[str], object]:
    """Returns a `__getattr__` for the module `old`, which imports its replacement on demand."""

    def find(name: str) -> object:
        if (old, name) in _RENAMED:
            return lookup(*_RENAMED[old, name])
        if old in _MODULES and not name.startswith("__"):
            return lookup(_MODULES[old], name)
        raise AttributeError(f"module 'hybrid_optax.{old}' has no attribute {name!r}")

    return find


def keep_old_names() -> None:
    """Makes the removed modules, and those imported so far, forward the names that left them.

    A module that is imported on first use must call it again, or its package must.
    """
    for old in _MODULES:
        sys.modules.setdefault(f"hybrid_optax.{old}", ModuleType(f"hybrid_optax.{old}"))
    for old in {*_MODULES, *(module for module, _ in _RENAMED)}:
        if module := sys.modules.get(f"hybrid_optax.{old}"):
            vars(module)["__getattr__"] = _forwarding_getattr(old)


class ReadsOldPickles:
    """A base for a class whose fields were different in an earlier release."""

    def __setstate__(self, fields: dict[str, Any]) -> None:
        vars(self).update(lookup(_OLD, "current_fields")(self, fields))
