"""The optional libraries that read other tools' files."""

import importlib
from types import ModuleType

from jaxtopo.errors import InputError


def require(module: str, *, extra: str, package: str) -> ModuleType:
    """Import an optional library, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"reading this file takes {package}, which cannot be imported ({error}); run "
            f'`pip install ".[{extra}]"` in the jaxtopo checkout, or `pip install {package}`'
        ) from None
