import os

# The tests spend most of their time compiling, and unoptimised machine code takes half as long to
# make. Set XLA_FLAGS, even to nothing, to test the code that users run.
os.environ.setdefault(
    "XLA_FLAGS",
    "--xla_backend_optimization_level=0 --xla_llvm_disable_expensive_passes=true "
    "--xla_cpu_parallel_codegen_split_count=1",
)

import jax

jax.config.update("jax_enable_x64", True)
