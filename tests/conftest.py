import gc

import jax
import pytest

jax.config.update("jax_enable_x64", True)
# Traces are millions of objects that live on, and each full collection would walk them all.
gc.set_threshold(200_000, 50, 50)

# These compile the same solvers, and together take longest.
SHARING = {"test_cases", "test_certificate", "test_derivatives", "test_solve"}


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Keep each file, and the files that share solvers, in one of xdist's processes."""
    for item in items:
        name = item.path.stem
        item.add_marker(pytest.mark.xdist_group("sharing" if name in SHARING else name))
