"""The optimization loop as pure functions (the kernel), with its records and results."""
