"""Figures of runs and sweeps. They need the extra `plot`."""

from hybrid_optax.plots._compare import compare
from hybrid_optax.plots._sweep import sweep

__all__ = ["compare", "sweep"]
