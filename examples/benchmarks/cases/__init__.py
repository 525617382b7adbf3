"""The problems that the benchmarks run on. Some modules need NumPyro or pandas."""
