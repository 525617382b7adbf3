"""The parts of `hx.methods.auto` for a finite sum, for a loop of your own.

    safeguard(accelerate(average(preconditioned_svrg())))

A stage is one update with `restart=True`, the whole gradient and `value`, the whole loss; then
updates from mini-batches, the last with `ends_stage=True`.
"""

from hybrid_optax._stages.acceleration import accelerate
from hybrid_optax._stages.averaging import average
from hybrid_optax._stages.safeguard import safeguard
from hybrid_optax._stages.steps import preconditioned_svrg

__all__ = ["accelerate", "average", "preconditioned_svrg", "safeguard"]
