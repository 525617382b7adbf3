"""The host side of runs and sweeps: argument checks, compilation, devices and checkpoints."""
