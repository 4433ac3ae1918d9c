import pytest


@pytest.fixture(autouse=True, scope="module")
def _small_problems(quick_compiles):
    """Every problem in this folder is small."""
