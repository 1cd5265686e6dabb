import gc
import os
from pathlib import Path

import jax

jax.config.update("jax_enable_x64", True)
# The tests share their kernels with each other and with the processes that they start.
os.environ.setdefault("JAXWAVE_CACHE_DIR", str(Path(__file__).parents[1] / ".pytest_cache/kernels"))
# Traces are millions of objects that live on, and each full collection would walk them all.
gc.set_threshold(200_000, 50, 50)
