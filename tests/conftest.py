import os
from pathlib import Path

import jax
import pytest

jax.config.update("jax_enable_x64", True)


@pytest.fixture(scope="session")
def data():
    """The folder that holds the public `data/` and `cases/`."""
    folder = os.environ.get("JAXTOPO_DATA")
    if not folder:
        pytest.skip("JAXTOPO_DATA does not name the folder of public data")
    return Path(folder).resolve()
