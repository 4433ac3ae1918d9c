"""The folder of compiled programs, which JAX runs as it finds them."""

import glob
import os
import re
import sys
import tempfile
import time
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

import jax

MOST_BYTES = 2**28
"""The size of our own folder, unless the user sets another. JAX removes what was used longest ago."""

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


def note_use(entry: Path, nanoseconds: int | None = None) -> None:
    """Record when an entry was last used, as JAX does in a cache with a limit."""
    if jax.config.values["jax_compilation_cache_max_size"] >= 0:
        stamp = (time.time_ns() if nanoseconds is None else nanoseconds).to_bytes(8, "little")
        _last_use(entry).write_bytes(stamp)


def adopt_entries(folder: Path) -> None:
    """Give a last use to entries from before there was a limit. Beside them, JAX would store nothing."""
    with suppress(OSError):
        present = set(folder.iterdir())
        for entry in present:
            if entry.name.endswith("-cache") and _last_use(entry) not in present:
                with suppress(FileNotFoundError):
                    note_use(entry, entry.stat().st_mtime_ns)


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
        _last_use(entry).unlink(missing_ok=True)


def _last_use(entry: Path) -> Path:
    return entry.with_name(entry.name.removesuffix("-cache") + "-atime")
