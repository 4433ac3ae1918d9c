import jax
import pytest


@pytest.fixture(autouse=True, scope="module")
def quick_compiles():
    """On small problems, most of the time would go to XLA's optimizer."""
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)
