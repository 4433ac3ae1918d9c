import gc
import os
import tempfile
from pathlib import Path

import jax
import pytest

from jaxtopo.cli import main
from jaxtopo.startup import compile_sooner
from jaxtopo.threads import one_blas_thread

compile_sooner()
jax.config.update("jax_enable_x64", True)
one_blas_thread()
gc.set_threshold(100_000)

MOST_MAPS = 35_000
QUICK = (
    "io/test_[!g]*",
    "io/test_grid_table*",
    "io/test_grid_matpower.py",
    "core/test_bad_input.py",
    "core/test_constraints.py",
    "core/test_likelihoods.py",
    "core/test_priors.py",
    "core/test_readings.py",
    "posterior/test_phases.py",
    "verify/test_load_choice.py",
    "verify/test_window.py",
)


# These start first, so that no worker is left alone with one at the end.
SLOWEST = (
    "test_experiments.py",
    "derivatives/*",
    "test_docs.py",
    "verify/*",
    "track/*",
    "fleet/*",
    "discover/*",
    "posterior/*",
    "sampling/*",
)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: [*map(item.path.match, SLOWEST), True].index(True))
    for item in items:
        if any(map(item.path.match, QUICK)) and "data" not in item.fixturenames:
            item.add_marker("quick")


def pytest_configure(config):
    # All processes of a run share what they compile, and leave the user's cache alone.
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = tempfile.TemporaryDirectory(prefix="jaxtopo-tests-", ignore_cleanup_errors=True)
        config.add_cleanup(folder.cleanup)
        os.environ["JAX_COMPILATION_CACHE_DIR"] = folder.name
        jax.config.update("jax_compilation_cache_dir", folder.name)
    # With a limit, JAX locks the cache, and no process reads what another has half written.
    os.environ["JAX_COMPILATION_CACHE_MAX_SIZE"] = str(2**32)
    jax.config.update("jax_compilation_cache_max_size", 2**32)
    config.addinivalue_line(
        "markers", "quick: the readers of tables and the likelihoods, which compile little"
    )
    config.addinivalue_line("markers", "experiments: runs an experiment in its quick form")


@pytest.fixture(scope="session")
def data():
    """The folder that holds the public `data/` and `cases/`."""
    folder = os.environ.get("JAXTOPO_DATA")
    if not folder:
        pytest.skip("JAXTOPO_DATA does not name the folder of public data")
    return Path(folder).resolve()


@pytest.fixture
def dss():
    """The OpenDSS engine in this process, which may not change its folder."""
    opendss = pytest.importorskip("opendssdirect")
    before = opendss.Basic.AllowChangeDir()
    opendss.Basic.AllowChangeDir(False)
    yield opendss
    opendss.Basic.ClearAll()
    opendss.Basic.AllowChangeDir(before)


@pytest.fixture(scope="module", autouse=True)
def _few_programs():
    """Every compiled kernel takes a few memory maps, and XLA crashes when a process has no more."""
    yield
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_text().count("\n") > MOST_MAPS:
        jax.clear_caches()
        gc.collect()


@pytest.fixture(scope="module")
def quick_compiles():
    """On small problems, most of the time would go to XLA's optimizer."""
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)


@pytest.fixture
def run(capfd, monkeypatch):
    """The command line in this process, without its global settings. Gives status, stdout and stderr."""
    monkeypatch.setattr("jaxtopo.startup.start_up", lambda: None)
    monkeypatch.setenv("COLUMNS", "80")

    def run(words, *more):
        try:
            status = main([*words.split(), *map(str, more)])
        except SystemExit as stop:
            status = stop.code
        return status, *capfd.readouterr()

    return run
