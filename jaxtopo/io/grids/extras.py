"""The optional libraries, most of which read other tools' files."""

import importlib
import importlib.util
from types import ModuleType

from jaxtopo.errors import InputError

_EXTRAS = {
    "opendssdirect": ("opendss", "opendssdirect.py"),
    "pandapower": ("pandapower", "pandapower"),
    "power_grid_model": ("power-grid-model", "power-grid-model"),
    "lxml": ("cgmes", "lxml"),
    "distributed": ("dask", "distributed"),
}
"""For each library, the extra that installs it and its name on PyPI."""


def require(module: str, purpose: str = "reading this file") -> ModuleType:
    """Import an optional library, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        extra, package = _EXTRAS[module.partition(".")[0]]
        raise InputError(
            f"{purpose} takes {package}, which cannot be imported ({error}); run "
            f'`pip install ".[{extra}]"` in the jaxtopo checkout, or `pip install {package}`'
        ) from None


def require_installed(module: str) -> None:
    """As `require`, for a library that only another process will import."""
    if not importlib.util.find_spec(module):
        require(module)
