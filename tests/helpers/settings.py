"""JAX's settings for the tests, and for the processes that they start."""

import jax

jax.config.update("jax_num_cpu_devices", 4)
# Compiling is most of the suite's time. The fixture `optimized` turns LLVM's optimizer back on.
jax.config.update("jax_disable_most_optimizations", True)
