"""The precision of matrix products."""

import contextlib

import jax


def full_precision() -> contextlib.AbstractContextManager[None]:
    """Float32 products in float32, unless the user chose otherwise.

    GPUs and TPUs round the factors by default, which swamps a difference of two nearby gradients.
    """
    if jax.default_matmul_precision.value is not None:
        return contextlib.nullcontext()
    return jax.default_matmul_precision("highest")
