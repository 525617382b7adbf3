"""Runs before the package imports JAX. It does nothing unless the process is the command."""

from hybrid_optax._cli.interrupts import guard_start_up

guard_start_up()
