"""Loaders for data sets in the LIBSVM format. They need the extra `data`."""

from hybrid_optax.datasets._libsvm import load_libsvm, load_libsvm_pair, load_named

__all__ = ["load_libsvm", "load_libsvm_pair", "load_named"]
