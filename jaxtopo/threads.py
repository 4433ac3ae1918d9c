"""Keeping BLAS from competing with XLA for the cores."""

import importlib

from threadpoolctl import threadpool_limits


def one_blas_thread() -> threadpool_limits:
    """Hold BLAS to one thread, since its threads fight XLA's: for good, or for a `with` block."""
    # jaxlib calls SciPy's BLAS, and threadpoolctl reaches only libraries that are already loaded.
    importlib.import_module("scipy.linalg")
    return threadpool_limits(1, user_api="blas")
