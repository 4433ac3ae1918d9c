import pytest

import jaxtopo as jt


@pytest.fixture(scope="session")
def scenario():
    return jt.Scenario(jt.feeder("ieee37"), meters="field")


@pytest.fixture(scope="session")
def small():
    """One shape for most tests, so that the simulation compiles once."""
    return {"runs": 10, "samples": 6, "seed": 3, "chunk_size": 4}


@pytest.fixture(scope="session")
def reference(scenario, small):
    return jt.sweep(scenario, ["random", "variance-tree"], keep_runs=True, **small)
