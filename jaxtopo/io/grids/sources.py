"""Tells the kinds of grid source apart."""

import os
import re
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd

from jaxtopo.errors import InputError, some
from jaxtopo.grid import FEEDERS, Grid, feeder
from jaxtopo.io.grids.imported import ImportedGrid
from jaxtopo.io.grids.notes import located
from jaxtopo.io.grids.opendss.reader import from_opendss
from jaxtopo.io.grids.pandapower.files import from_pandapower_json
from jaxtopo.io.grids.pandapower.net import from_net
from jaxtopo.io.grids.tables.reader import from_tables
from jaxtopo.io.options import INFER, TableOptions

GridSource: TypeAlias = Grid | str | os.PathLike[str] | Mapping[str, Any] | tuple[pd.DataFrame, pd.DataFrame]

_SUFFIXES = (".json", ".dss")
_HEAD_BYTES = 2**20
_TABLES = ("buses.csv", "lines.csv")
_KINDS = (
    f"a bundled feeder ({some(FEEDERS)}), a folder with buses.csv and lines.csv, "
    "a pandapower .json or an OpenDSS .dss"
)


def read_grid(source: GridSource, *, options: TableOptions = INFER) -> Grid:
    """Read a grid, with a warning for each thing that was assumed, merged or dropped.

    Args:
        source: A bundled feeder's name, a folder with `buses.csv` and `lines.csv`, a pandapower `.json`,
            an OpenDSS `.dss`, a pandapower net, a pair of data frames (buses, lines), or a `Grid`.
        options: Its `encoding` and `decimal` settle what CSV tables leave ambiguous.

    Raises:
        InputError: if the source cannot be read or is not a usable grid.
    """
    imported = import_grid(source, options=options)
    for note in imported.notes:
        warnings.warn(note, stacklevel=2)
    return imported.grid


def import_grid(source: GridSource, *, options: TableOptions = INFER) -> ImportedGrid:
    """As `read_grid`, but returns the notes and what was left out beside the grid."""
    if isinstance(source, Grid):
        return ImportedGrid(source)
    if isinstance(source, str) and source in FEEDERS:
        return ImportedGrid(feeder(source))
    if isinstance(source, str | os.PathLike):
        try:
            return _from_path(Path(source), options)
        except OSError as error:
            place = error.filename or source
            raise InputError(f"{place}: cannot read it: {error.strerror or error}; check the path") from None
    if isinstance(source, Mapping) and isinstance(source.get("bus"), pd.DataFrame):
        with located("the pandapower net"):
            return from_net(source)
    if isinstance(source, tuple | list) and [isinstance(t, pd.DataFrame) for t in source] == [True, True]:
        return from_tables(source[0], source[1], "the tables", options)
    raise InputError(
        f"a {type(source).__name__} is not a grid; give a Grid, a pandapower net, "
        f"a pair of data frames (buses, lines), {_KINDS}"
    )


def _from_path(path: Path, options: TableOptions) -> ImportedGrid:
    suffix = path.suffix.lower()
    if path.is_dir():
        return _from_folder(path, options)
    if not path.exists():
        raise InputError(f"{path}: there is no such file or folder; give {_KINDS}")
    if suffix in (".p", ".pkl", ".pickle"):
        raise InputError(
            f"{path}: a pickle can run code when loaded, so it is not read; "
            "if you trust it, load it yourself and save it with pandapower.to_json"
        )
    if path.name.lower() in _TABLES:
        return _from_folder(path.parent, options)
    with located(path):
        return _reader(path)(path)


def _reader(path: Path) -> Callable[[Path], ImportedGrid]:
    """The reader for a file's content, since models are also saved as `.txt` or without a suffix."""
    head = b""
    if path.is_file():
        with path.open("rb") as file:
            # Without its zeros and its mark, UTF-16 looks like any other text.
            head = file.read(_HEAD_BYTES).replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n")
    suffix = path.suffix.lower() if path.is_file() else ""
    if suffix == ".json" or head.startswith(b"{"):
        return from_pandapower_json
    if suffix == ".dss" or re.search(
        rb"(?im)^[ \t]*(new\s+(object\s*=\s*)?\W?\w+\.|(redirect|compile)\s)", head
    ):
        return from_opendss
    raise InputError(f"this is not a kind of grid file that can be read; give {_KINDS}")


def _from_folder(folder: Path, options: TableOptions) -> ImportedGrid:
    files = {path.name.lower(): path for path in sorted(folder.iterdir())}
    if missing := [name for name in _TABLES if name not in files]:
        models = [path.name for path in files.values() if path.suffix.lower() in _SUFFIXES]
        cure = f"name the model's file instead, among {some(models)}" if models else f"give {_KINDS}"
        raise InputError(f"{folder}: the folder has no {' or '.join(missing)}; {cure}")
    return from_tables(files["buses.csv"], files["lines.csv"], folder, options)
