import os
from pathlib import Path

import jax
import pytest
import scipy.linalg  # noqa: F401  Loads the BLAS that JAX calls, so that the limit below finds it.
from threadpoolctl import threadpool_limits

from jaxtopo.cli.startup import compile_sooner

compile_sooner()
jax.config.update("jax_enable_x64", True)
# BLAS threads fight XLA's.
threadpool_limits(1, user_api="blas")


def pytest_configure(config):
    config.addinivalue_line("markers", "experiments: runs an experiment in its quick form")


@pytest.fixture(scope="session")
def data():
    """The folder that holds the public `data/` and `cases/`."""
    folder = os.environ.get("JAXTOPO_DATA")
    if not folder:
        pytest.skip("JAXTOPO_DATA does not name the folder of public data")
    return Path(folder).resolve()


@pytest.fixture(scope="module")
def quick_compiles():
    """On small problems, most of the time would go to XLA's optimizer."""
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)
