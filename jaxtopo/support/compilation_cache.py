"""The folder of compiled programs, which JAX runs as it finds them."""

import glob
import os
import re
import sys
import tempfile
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

import jax

_UNREADABLE = r"Error reading persistent compilation cache entry for '([^'/\\]+)'"


def cache_folder() -> Path | None:
    """The user's own folder, to which nobody else may write; or None if there can be none."""
    try:
        base = Path(os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME", ""))
        if not base.is_absolute():
            base = Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")
        folder = base / "jaxtopo"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if hasattr(os, "getuid"):
            if folder.stat().st_uid != os.getuid():
                return None
            if folder.stat().st_mode & 0o022:
                # Anyone may have put a program there.
                folder.chmod(0o700)
                _remove(folder, "*")
        tempfile.TemporaryFile(dir=folder).close()
    except (OSError, RuntimeError):
        return None
    return folder


def replace_damaged_entries() -> None:
    """Remove an entry that JAX cannot read, so that it writes a new one. Itself, it would only warn."""
    show = warnings.showwarning

    def remove_or_show(message: Warning | str, *place: Any, **more: Any) -> None:
        damaged, folder = re.match(_UNREADABLE, str(message)), jax.config.values["jax_compilation_cache_dir"]
        if damaged and folder:
            with suppress(OSError):
                # The warning names only the program, so its other entries go too.
                return _remove(Path(folder), f"{glob.escape(damaged[1])}*")
        return show(message, *place, **more)

    if show.__name__ != remove_or_show.__name__:
        warnings.filterwarnings("always", _UNREADABLE)
        warnings.showwarning = remove_or_show


def _remove(folder: Path, programs: str) -> None:
    for entry in folder.glob(f"{programs}-cache"):
        entry.unlink(missing_ok=True)
