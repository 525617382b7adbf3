"""Variance-reduced stochastic optimization for JAX and Optax."""

from hybrid_optax import _start_up  # noqa: F401

# isort: split
import importlib
from typing import TYPE_CHECKING

from hybrid_optax import integrations, prox, stages, theory
from hybrid_optax._base.types import VERSION
from hybrid_optax._compat import stored_names as _stored_names
from hybrid_optax._transforms.estimators import (
    scale_by_saga,
    scale_by_sarah,
    scale_by_storm,
    scale_by_svrg,
    storm,
)
from hybrid_optax._transforms.hybrid import HybridState, scale_by_hybrid
from hybrid_optax._transforms.mars import mars
from hybrid_optax._transforms.newton.transformation import hybrid_newton
from hybrid_optax._transforms.sgd import hybrid_sgd
from hybrid_optax._transforms.soap import hybrid_soap

__version__ = VERSION
_stored_names.keep_old_names()

# The remaining names are imported on first use. They depend on JAX's less stable interfaces, and a
# change in those interfaces must not break the transformations above.
_LAZY_MODULES = ("datasets", "methods", "plots", "problems")
_MODULE_OF_LAZY_NAME = {
    "MinimizeResult": "_minimize.result",
    "Result": "_engine.results",
    "grid": "_jobs.configs",
    "estimate_constants": "_jobs.inputs",
    "Job": "_jobs.job",
    "per_seed": "_jobs.models",
    "run": "_jobs.run",
    "start_run": "_jobs.run",
    "start_sweep": "_jobs.sweep",
    "sweep": "_jobs.sweep",
    "SweepResult": "_jobs.sweep_result",
    "minimize": "_minimize.minimize",
    "Method": "methods._method",
    "expectation": "problems._expectation",
    "finite_sum": "problems._finite_sum",
    "out_of_core": "problems._streamed.out_of_core",
    "Problem": "problems._problem",
}

if TYPE_CHECKING:
    from hybrid_optax import datasets, methods, plots, problems
    from hybrid_optax._engine.results import Result
    from hybrid_optax._jobs.configs import grid
    from hybrid_optax._jobs.inputs import estimate_constants
    from hybrid_optax._jobs.job import Job
    from hybrid_optax._jobs.models import per_seed
    from hybrid_optax._jobs.run import run, start_run
    from hybrid_optax._jobs.sweep import start_sweep, sweep
    from hybrid_optax._jobs.sweep_result import SweepResult
    from hybrid_optax._minimize.minimize import minimize
    from hybrid_optax._minimize.result import MinimizeResult
    from hybrid_optax.methods._method import Method
    from hybrid_optax.problems._expectation import expectation
    from hybrid_optax.problems._finite_sum import finite_sum
    from hybrid_optax.problems._problem import Problem
    from hybrid_optax.problems._streamed.out_of_core import out_of_core
else:

    def __getattr__(name: str) -> object:
        if name in _LAZY_MODULES:
            return importlib.import_module(f"{__name__}.{name}")
        if name in _MODULE_OF_LAZY_NAME:
            return getattr(
                importlib.import_module(f"{__name__}.{_MODULE_OF_LAZY_NAME[name]}"), name
            )
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


__all__ = [
    "HybridState",
    "Job",
    "Method",
    "MinimizeResult",
    "Problem",
    "Result",
    "SweepResult",
    "datasets",
    "estimate_constants",
    "expectation",
    "finite_sum",
    "grid",
    "hybrid_newton",
    "hybrid_sgd",
    "hybrid_soap",
    "mars",
    "integrations",
    "methods",
    "minimize",
    "out_of_core",
    "per_seed",
    "plots",
    "problems",
    "prox",
    "run",
    "scale_by_hybrid",
    "scale_by_saga",
    "scale_by_sarah",
    "scale_by_storm",
    "scale_by_svrg",
    "stages",
    "start_run",
    "start_sweep",
    "storm",
    "sweep",
    "theory",
]
