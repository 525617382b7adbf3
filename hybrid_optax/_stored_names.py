"""Pickles name a class by its module, so a class that moves stays reachable from the old one."""

from hybrid_optax._engine import result
from hybrid_optax._jobs.sweep_result import Best, SweepResult

vars(result).update(Best=Best, SweepResult=SweepResult)
