"""Variance-reduced stochastic optimization for JAX and Optax."""

from hybrid_optax import _start_up  # noqa: F401

# isort: split
from hybrid_optax import (  # noqa: F401
    _stored_names,
    datasets,
    integrations,
    methods,
    plots,
    problems,
    prox,
    stages,
    theory,
)
from hybrid_optax._engine.result import MinimizeResult, Result
from hybrid_optax._jobs.configs import grid
from hybrid_optax._jobs.constants import estimate_constants
from hybrid_optax._jobs.job import Job
from hybrid_optax._jobs.run import run, start_run
from hybrid_optax._jobs.sweep import start_sweep, sweep
from hybrid_optax._jobs.sweep_result import SweepResult
from hybrid_optax._minimize.minimize import minimize
from hybrid_optax._transforms.estimators import (
    hybrid_sgd,
    scale_by_hybrid,
    scale_by_sarah,
    scale_by_storm,
    scale_by_svrg,
)
from hybrid_optax._transforms.mars import mars
from hybrid_optax._transforms.newton.transformation import hybrid_newton
from hybrid_optax._transforms.recursion import HybridState
from hybrid_optax._transforms.saga import scale_by_saga
from hybrid_optax._transforms.storm import storm
from hybrid_optax.methods._method import Method
from hybrid_optax.problems._expectation import expectation
from hybrid_optax.problems._finite_sum import finite_sum
from hybrid_optax.problems._out_of_core import out_of_core
from hybrid_optax.problems._problem import Problem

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
    "mars",
    "integrations",
    "methods",
    "minimize",
    "out_of_core",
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
