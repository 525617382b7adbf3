"""Keeps the pickles of earlier releases loadable.

A pickle refers to a class or function by its module and name, so one that has moved must stay
importable from its old module. It also holds an object's fields by name, as they were then.
"""

import importlib
import sys
from collections.abc import Callable
from types import ModuleType
from typing import Any

# For each module, the removed ones whose names it now holds. A name may have moved again since.
_ABSORBED = {
    "_base.checks": ["_base.errors"],
    "_base.trees": ["_base.functions", "_base.capture"],
    "_engine.results": ["_engine.result"],
    "_engine.smoothness": ["_engine.constants"],
    "_jobs.configs": ["_engine.configs"],
    "_jobs.inputs": ["_jobs.constants"],
    "_jobs.job": ["_engine.job"],
    "_jobs.run": ["_engine.run"],
    "_jobs.sweep": ["_engine.sweep"],
    "_minimize.minimize": ["_jobs.minimize"],
    "_minimize.result": ["_minimize.outcome"],
    "_stages.acceleration": ["_stages.pairs", "_stages.stepless"],
    "_stages.protocol": ["_stages.adapters"],
    "_stages.steps": ["_stages.averaging"],
    "_transforms.estimators": ["_transforms.saga", "_transforms.storm"],
    "_transforms.hybrid": ["_transforms.recursion"],
    "_transforms.penalties": ["_transforms.groups", "_transforms.shrinking"],
    "_transforms.sgd": ["_transforms.untuned"],
    "_compat.old_objects": ["_stages.stopping", "_stages.retired"],
    "datasets._libsvm": ["datasets._named"],
    "methods._chain": ["methods._parts"],
    "methods._hybrid": ["methods._planner"],
    "methods._method": ["_engine.method", "methods._recipe"],
    "problems._finite_sum": ["problems._data", "problems._shares"],
    "problems._problem": ["_engine.problem", "problems._batches", "problems._hints"],
    "problems._processes": ["problems._layout"],
    "problems._linear.families": ["problems._families"],
    "problems._linear.features": ["problems._sparse", "problems._linear.sparse"],
    "problems._linear.glm": ["problems._glm"],
    "problems._linear.margins": ["problems._paper", "problems._linear.paper"],
    "problems._linear.model": ["problems._linear_model", "problems._linear.derivatives"],
    "problems._linear.wide": ["problems._narrow", "problems._linear.narrow"],
    "problems._streamed.out_of_core": ["problems._out_of_core", "problems._streamed.window"],
    "problems._streamed.sources": ["problems._sources", "problems._streamed.batches"],
}
_MODULES = {old: new for new, olds in _ABSORBED.items() for old in olds}
_OLD = "_compat.old_objects"
# Maps (old module, old name) to (new module, new name), for the exceptions to `_MODULES`.
_RENAMED = {
    ("_engine.constants", "estimate_constants"): ("_jobs.inputs", "estimate_constants"),
    ("_engine.method", "Recipe"): (_OLD, "OldRecipe"),
    ("_engine.method", "Sizes"): (_OLD, "OldSizes"),
    ("_engine.problem", "Expectation"): ("problems._expectation", "Expectation"),
    ("_engine.problem", "FiniteSum"): ("problems._finite_sum", "FiniteSum"),
    ("_engine.problem", "expectation"): ("problems._expectation", "expectation"),
    ("_engine.problem", "finite_sum"): ("problems._finite_sum", "finite_sum"),
    ("_engine.result", "Best"): ("_jobs.sweep_result", "Best"),
    ("_engine.result", "SweepResult"): ("_jobs.sweep_result", "SweepResult"),
    ("_engine.result", "MinimizeResult"): ("_minimize.result", "MinimizeResult"),
    ("_stages.acceleration", "accelerate"): ("stages", "accelerate"),
    ("_stages.adapters", "_Update"): ("_stages.protocol", "_PartUpdate"),
    ("_stages.averaging", "average"): ("stages", "average"),
    ("_stages.retired", "StoppingState"): (_OLD, "OldStoppingState"),
    ("_stages.stopping", "StoppingState"): (_OLD, "OldStoppingState"),
    ("_stages.safeguard", "safeguard"): ("stages", "safeguard"),
    ("_stages.steps", "preconditioned_svrg"): ("stages", "preconditioned_svrg"),
    ("_transforms.estimators", "hybrid_sgd"): ("_transforms.sgd", "hybrid_sgd"),
    ("_transforms.estimators", "scale_by_hybrid"): ("_transforms.hybrid", "scale_by_hybrid"),
    ("_transforms.newton.step", "Means"): ("_transforms.newton.step", "NewtonMeans"),
    ("_transforms.proximal", "penalty"): ("prox", "penalty"),
    ("methods._baselines", "_EpochDecay"): ("methods._chain", "EpochDecay"),
    ("methods._baselines", "_plain"): (_OLD, "plain"),
    ("methods._baselines", "_spider"): (_OLD, "spider"),
    ("methods._baselines", "_storm"): (_OLD, "storm"),
    ("methods._baselines", "_svrg"): (_OLD, "svrg"),
    ("methods._hybrid", "_increasing"): (_OLD, "increasing"),
    ("methods._hybrid", "_svrg_into_hybrid"): (_OLD, "hybrid_svrg"),
    ("methods._hybrid", "hybrid_estimator"): (_OLD, "hybrid"),
    ("methods._hybrid", "sarah_estimator"): (_OLD, "sarah"),
    ("problems._glm", "_GlmLoss"): ("problems._linear.glm_loss", "GlmLoss"),
    ("problems._glm", "_RidgeGlmLoss"): ("problems._linear.glm_loss", "RidgeGlmLoss"),
    ("problems._glm", "_Targets"): ("problems._linear.glm_loss", "Targets"),
    ("problems._linear", "_RidgeMarginLoss"): ("problems._linear.margins", "_RidgeMarginLoss"),
    ("problems._paper", "_ridge"): ("problems._linear.margins", "ridge"),
    **{
        ("problems._linear", name): ("problems._linear.margins", name)
        for name in ("linear", "LinearProblem", "_MarginLoss", "_no_regularizer", "ridge")
    },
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
