"""Settings of JAX that hold while this library traces."""

import contextlib

import jax


def full_precision() -> contextlib.AbstractContextManager[None]:
    """Float32 products in float32, unless the user chose otherwise.

    GPUs and TPUs round the factors by default, which swamps a difference of two nearby gradients.
    """
    if jax.default_matmul_precision.value is not None:
        return contextlib.nullcontext()
    return jax.default_matmul_precision("highest")


def no_mesh() -> contextlib.AbstractContextManager[object]:
    """A program remembers the mesh that it was traced under, and `shard_map` brings its own."""
    return jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ()))
