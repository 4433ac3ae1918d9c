"""Tells the kinds of grid source apart."""

import gc
import json
import os
import re
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import pandas as pd

from jaxtopo.errors import InputError, some
from jaxtopo.grid import FEEDERS, Grid, feeder
from jaxtopo.io.grids.cgmes import files as cgmes
from jaxtopo.io.grids.cgmes.reader import from_cgmes
from jaxtopo.io.grids.folders import from_models, models_in
from jaxtopo.io.grids.imported import ImportedGrid, Origin
from jaxtopo.io.grids.matpower.reader import from_matpower_mat, from_matpower_script
from jaxtopo.io.grids.notes import located
from jaxtopo.io.grids.opendss.reader import from_opendss
from jaxtopo.io.grids.pandapower.files import from_pandapower_json
from jaxtopo.io.grids.pandapower.net import from_net
from jaxtopo.io.grids.power_grid_model.files import is_power_grid_model
from jaxtopo.io.grids.power_grid_model.reader import from_power_grid_model
from jaxtopo.io.grids.tables.blanks import CABLES
from jaxtopo.io.grids.tables.copies import TABLES
from jaxtopo.io.grids.tables.reader import from_tables
from jaxtopo.io.grids.text import read_text
from jaxtopo.io.options import INFER, TableOptions

GridSource: TypeAlias = Grid | str | os.PathLike[str] | Mapping[str, Any] | tuple[pd.DataFrame, pd.DataFrame]

_HEAD_BYTES = 2**20
_KINDS = (
    f"a bundled feeder ({some(FEEDERS)}), a folder with buses.csv and lines.csv, an OpenDSS .dss, "
    "a pandapower or power-grid-model .json, a MATPOWER .m or .mat, or a CGMES .zip or folder"
)


def _from_json(path: Path) -> ImportedGrid:
    cure = "save it with pandapower.to_json, unencrypted, or power_grid_model.utils.json_serialize_to_file"
    try:
        document = json.loads(read_text(path))
    except json.JSONDecodeError as error:
        raise InputError(f"line {error.lineno} is not valid JSON ({error.msg}); {cure}") from None
    except (ValueError, RecursionError):
        raise InputError(f"its JSON is too long or too deep for any grid; {cure}") from None
    if is_power_grid_model(document):
        return from_power_grid_model(document)
    return replace(from_pandapower_json(document), origin=Origin("pandapower", path.absolute()))


class _Format(NamedTuple):
    suffixes: tuple[str, ...]
    content: bytes
    read: Callable[[Path], ImportedGrid]


_FORMATS = (
    _Format((".json",), rb"\A\s*\{", _from_json),
    _Format((".mat",), rb"\AMATLAB \d", from_matpower_mat),
    _Format(cgmes.SUFFIXES, rb"(?s)\APK\x03\x04(?!.*\[Content_Types\])|\A\s*<.*iec\.ch/TC57", from_cgmes),
    _Format((".m",), rb"(?m)^[ \t]*(\w+\.)?baseMVA\s*=", from_matpower_script),
    _Format((".dss",), rb"(?im)^[ \t]*(new\s+(object\s*=\s*)?\W?\w+\.|(redirect|compile)\s)", from_opendss),
)


def read_grid(source: GridSource, *, options: TableOptions = INFER) -> Grid:
    """Read a grid, with a warning for each thing that was assumed, merged or dropped.

    Args:
        source: A bundled feeder's name, a folder with `buses.csv` and `lines.csv`, a model from OpenDSS,
            pandapower, power-grid-model, MATPOWER or CGMES, a pandapower net, a pair of data frames
            (buses, lines), or a `Grid`.
        options: Its `encoding` and `decimal` settle what CSV tables leave ambiguous.

    Raises:
        InputError: if the source cannot be read or is not a usable grid.
    """
    imported = import_grid(source, options=options)
    for note in imported.notes:
        warnings.warn(note, stacklevel=2)
    return imported.grid


@contextmanager
def _without_collecting() -> Iterator[None]:
    """Looking for cycles among the objects of a large model would take a third of the time."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


@_without_collecting()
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
            return replace(from_net(source), origin=Origin("pandapower", source))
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
    if path.name.lower() in TABLES:
        return _from_folder(path.parent, options)
    with located(path):
        imported = _reader(path)(path)
    return replace(imported, origin=imported.origin._replace(paths=(path.absolute(),)))


def _reader(path: Path) -> Callable[[Path], ImportedGrid]:
    """The reader for a file's suffix or else its content, since models are also saved as `.txt`."""
    if path.is_file():
        with path.open("rb") as file:
            # Without its zeros and its mark, UTF-16 looks like any other text.
            head = file.read(_HEAD_BYTES).replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe")
        by_suffix = (each for each in _FORMATS if path.suffix.lower() in each.suffixes)
        for found in chain(by_suffix, (each for each in _FORMATS if re.search(each.content, head))):
            return found.read
    raise InputError(f"this is not a kind of grid file that can be read; give {_KINDS}")


def _from_folder(folder: Path, options: TableOptions) -> ImportedGrid:
    files = {path.name.lower(): path for path in sorted(folder.iterdir())}
    if missing := [name for name in TABLES if name not in files]:
        with located(folder):
            if len(missing) == len(TABLES) and cgmes.holds_cim(folder):
                return from_cgmes(folder)
        suffixes = {suffix for each in _FORMATS for suffix in each.suffixes}
        if len(missing) == len(TABLES) and len(several := models_in(folder, suffixes)) > 1:
            return from_models(several, lambda path: _from_path(path, options))
        models = [path.name for path in files.values() if path.suffix.lower() in suffixes]
        cure = f"name the model's file instead, among {some(models)}" if models else f"give {_KINDS}"
        raise InputError(f"{folder}: the folder has no {' or '.join(missing)}; {cure}")
    return from_tables(files["buses.csv"], files["lines.csv"], folder, options, files.get(CABLES))
