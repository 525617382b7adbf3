"""The pure kernel, with its records and results."""
