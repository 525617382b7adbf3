"""Context managers for the JAX settings that apply while this library traces."""

import contextlib

import jax


def full_precision() -> contextlib.AbstractContextManager[None]:
    """Returns a context with full-precision matrix products, unless the user set a precision.

    By default, GPUs and TPUs round the factors of a float32 product. That error swamps the
    difference of two nearby gradients.
    """
    if jax.default_matmul_precision.value is not None:
        return contextlib.nullcontext()
    return jax.default_matmul_precision("highest")


def no_mesh() -> contextlib.AbstractContextManager[object]:
    """Returns a context in which no device mesh is active.

    A traced program records the active mesh, which can conflict with the mesh of a `shard_map`.
    """
    return jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ()))
