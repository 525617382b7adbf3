"""Pickles name a class by its module, so a class that moves stays reachable from the old one."""

import sys
from types import ModuleType
from typing import NamedTuple

import jax

from hybrid_optax._engine import result
from hybrid_optax._jobs.sweep_result import Best, SweepResult
from hybrid_optax._stages.safeguard import SafeguardState
from hybrid_optax.problems import _glm
from hybrid_optax.problems._glm_loss import GlmLoss, RidgeGlmLoss, Targets


class StoppingState(NamedTuple):
    """The `opt_state` of a `MinimizeResult` that the second release pickled."""

    snapshots: jax.Array
    status: jax.Array
    loss: jax.Array
    grad_norm: jax.Array
    past: jax.Array
    pull: jax.Array
    in_tail: jax.Array
    staleness: jax.Array
    inner: SafeguardState


vars(result).update(Best=Best, SweepResult=SweepResult)
vars(_glm).update(_GlmLoss=GlmLoss, _RidgeGlmLoss=RidgeGlmLoss, _Targets=Targets)
_stopping = sys.modules["hybrid_optax._stages.stopping"] = ModuleType("stopping")
vars(_stopping).update(StoppingState=StoppingState)
