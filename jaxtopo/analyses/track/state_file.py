"""A journal on disk: one `.npz` archive, replaced whole. docs/track.md has the format."""

import json
import os
import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import astuple
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock, Timeout

from jaxtopo.analyses.track.clock import Clock
from jaxtopo.analyses.track.connections import Connections
from jaxtopo.analyses.track.journal import Checkpoint, Entry, Event, Journal
from jaxtopo.analyses.track.migration import from_format_1
from jaxtopo.analyses.track.recording import Recording
from jaxtopo.errors import InputError
from jaxtopo.io.output import require_writable, whole_file
from jaxtopo.io.staging import naming
from jaxtopo.measurements.meter import Meter

FORMAT, VERSION = "jaxtopo track", 2
_RECORDINGS = ("first", "recent")


@contextmanager
def locked(path: str | Path, waiting: Callable[[], None]) -> Iterator[None]:
    """Have a state to oneself. `waiting` is called if another run has it; the lock ends with its process."""
    require_writable(path)
    real = Path(os.path.realpath(path))
    lock = FileLock(real.with_name(f".{real.name}.lock"))
    with naming(path):
        try:
            lock.acquire(blocking=False)
        except Timeout:
            waiting()
            lock.acquire()
    try:
        yield
    finally:
        lock.release()


def save(journal: Journal, path: str | Path) -> None:
    """Write it whole or not at all."""
    header: dict[str, Any] = {
        "format": FORMAT,
        "version": VERSION,
        "clock": journal.clock._asdict(),
        "lines": journal.lines,
        "connections": journal.connections and journal.connections._asdict(),
        "dropped": journal.dropped,
        "checkpoints": [
            {"end": one.end, "entries": [entry._asdict() for entry in one.entries]}
            for one in journal.checkpoints
        ],
        "shown": sorted(journal.shown),
    }
    arrays = {
        f"tracker{index}{name}": array
        for index, one in enumerate(journal.checkpoints)
        for name, array in one.arrays.items()
    }
    for name, one in zip(_RECORDINGS, (journal.first, journal.recent), strict=True):
        header[name] = {"meters": [astuple(meter) for meter in one.meters], "bases": one.bases}
        arrays |= {f"{name}.numbers": one.numbers, f"{name}.values": one.values}
    arrays["header"] = np.frombuffer(json.dumps(header).encode(), np.uint8)
    with whole_file(path) as temporary, temporary.open("wb") as file:
        np.savez_compressed(file, allow_pickle=False, **arrays)


def load(path: str | Path) -> Journal | None:
    """The journal in a file; None if there is no file yet, or an empty one."""
    path = Path(path)
    if not path.exists() or (path.is_file() and not path.stat().st_size):
        return None
    try:
        with path.open("rb") as file, np.lib.npyio.NpzFile(file) as archive:
            arrays = dict(archive)
        header = json.loads(arrays["header"].tobytes())
        if header["format"] != FORMAT:
            raise KeyError(FORMAT)
        if header["version"] > VERSION:
            raise InputError(
                f"{path}: a newer jaxtopo wrote this state, in format {header['version']}; upgrade"
            )
        return from_format_1(header, arrays) if header["version"] == 1 else _journal(header, arrays)
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"{path}: cannot read it: {error.strerror or error}") from None
    except (ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile, zlib.error):
        raise InputError(
            f"{path}: this is no state of jaxtopo track, or a damaged one. It is left as it is; restore it, "
            "or name another file"
        ) from None


def _journal(header: dict[str, Any], arrays: Mapping[str, np.ndarray]) -> Journal:
    first, recent = (
        Recording(
            arrays[f"{name}.numbers"],
            tuple(Meter(*one) for one in header[name]["meters"]),
            tuple(header[name]["bases"]),
            arrays[f"{name}.values"],
        )
        for name in _RECORDINGS
    )
    checkpoints = (
        Checkpoint(
            one["end"],
            tuple(map(Entry.of, one["entries"])),
            {
                name.removeprefix(f"tracker{index}"): arrays[name]
                for name in arrays
                if name.startswith(f"tracker{index}.")
            },
        )
        for index, one in enumerate(header["checkpoints"])
    )
    return Journal(
        Clock(**header["clock"] | {"shifts": tuple(map(tuple, header["clock"]["shifts"]))}),
        tuple(header["lines"]),
        header["connections"] and Connections(**header["connections"]),
        first,
        recent,
        tuple((start, end) for start, end in header["dropped"]),
        tuple(checkpoints),
        frozenset(Event(start, tuple(opened), tuple(closed)) for start, opened, closed in header["shown"]),
    )
