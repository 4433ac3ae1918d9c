"""A journal on disk: one `.npz` archive, replaced whole. docs/track.md has the format."""

import json
import zipfile
import zlib
from dataclasses import astuple
from pathlib import Path

import numpy as np

from jaxtopo.errors import InputError
from jaxtopo.io.output import whole_file
from jaxtopo.measurements.meter import Meter
from jaxtopo.tracking.journal import Clock, Entry, Journal

FORMAT, VERSION = "jaxtopo track", 1
_TRACKER = "tracker"


def save(journal: Journal, path: str | Path) -> None:
    """Write it whole or not at all."""
    header = {
        "format": FORMAT,
        "version": VERSION,
        "clock": journal.clock._asdict(),
        "lines": journal.lines,
        "meters": [astuple(meter) for meter in journal.meters],
        "bases": journal.bases,
        "count": journal.count,
        "entries": [entry._asdict() for entry in journal.entries],
    }
    arrays = {
        "header": np.frombuffer(json.dumps(header).encode(), np.uint8),
        "numbers": journal.numbers,
        "first": journal.first,
    } | {_TRACKER + name: array for name, array in journal.arrays.items()}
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
        entries = (Entry(**one) for one in header["entries"])
        return Journal(
            Clock(**header["clock"]),
            tuple(header["lines"]),
            tuple(Meter(*one) for one in header["meters"]),
            tuple(header["bases"]),
            arrays["numbers"],
            arrays["first"],
            header["count"],
            tuple(one._replace(open=tuple(one.open), unsure=tuple(one.unsure)) for one in entries),
            {name.removeprefix(_TRACKER): arrays[name] for name in arrays if name.startswith(_TRACKER)},
        )
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"{path}: cannot read it: {error.strerror or error}") from None
    except (ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile, zlib.error):
        raise InputError(
            f"{path}: this is no state of jaxtopo track, or a damaged one. It is left as it is; restore it, "
            "or name another file"
        ) from None
