"""Methods as the command line names them."""

import runpy
import sys
from collections.abc import Iterable
from importlib import import_module
from pathlib import Path
from typing import Any

from jaxtopo.errors import InputError


def named_methods(words: Iterable[str]) -> dict[str, Any]:
    """A built-in name stands for itself, and `file.py:name` or `module:name` for a user's function."""
    found: dict[str, Any] = {}
    for word in words:
        place, _, name = word.rpartition(":")
        method = _defined(place, name) if place else name
        if found.setdefault(name, method) != method:
            raise InputError(f'two methods are called "{name}"; rename one')
    return found


def _defined(place: str, name: str) -> Any:
    in_file = place.endswith(".py")
    if in_file and not Path(place).is_file():
        raise InputError(f"{place}: there is no such file; give a method as file.py:function")
    # As for a script, what lies beside it can be imported, by the workers too.
    sys.path.insert(0, str(Path(place).resolve().parent if in_file else Path.cwd()))
    try:
        defined = runpy.run_path(place, run_name="__method__") if in_file else vars(import_module(place))
    except Exception as error:
        raise InputError(f"{place}: it cannot be loaded: {type(error).__name__}: {error}") from None
    if name not in defined:
        raise InputError(f'{place}: it defines no "{name}"; give a method as file.py:function')
    return defined[name]
