"""Opening a file or a data frame as a table, whole or in chunks."""

from collections.abc import Collection, Generator, Iterator
from pathlib import Path
from typing import TypeAlias

import pandas as pd

from jaxtopo.errors import InputError
from jaxtopo.io import limits
from jaxtopo.io.options import INFER, TableOptions
from jaxtopo.io.tables.cells import Cells, joined
from jaxtopo.io.tables.delimited import read_delimited
from jaxtopo.io.tables.frames import read_frame, read_parquet
from jaxtopo.io.tables.table import Table
from jaxtopo.io.tables.tidying import tidied
from jaxtopo.io.tables.workbooks import read_workbook
from jaxtopo.support.text import printable

Source: TypeAlias = str | Path | pd.DataFrame


def read_table(source: Source, *, header_words: Collection[str] = (), options: TableOptions = INFER) -> Table:
    """Read delimited text (also gzipped), Parquet, xlsx or a data frame. Content tells the format.

    Args:
        source: A file or a data frame.
        header_words: Likely headers, which help to tell the header from title rows and to pick a sheet.
        options: Of these, `encoding`, `decimal` and `sheet` apply.

    Raises:
        InputError: if the source is missing, damaged, empty or too large. A header alone is a valid table.
    """
    name, notes = source_name(source), list[str]()
    with limits.within_memory(name):
        (cells,) = tidied([joined(list(_chunks(source, name, header_words, options, notes)))], notes)
    return Table(name, cells, options.decimal, tuple(notes))


def scan_table(
    source: Source | Table, header_words: Collection[str], options: TableOptions, notes: list[str]
) -> Generator[Table, None, None]:
    """`read_table` in chunks of a few megabytes, of which there is at least one. Notes go to `notes`."""
    if isinstance(source, Table):
        yield source
        return
    name, first = source_name(source), None
    for cells in tidied(_chunks(source, name, header_words, options, notes), notes):
        table = Table(name, cells, options.decimal, first=first)
        first = table if first is None else first
        yield table


def source_name(source: Source | Table) -> str:
    """What messages call a table."""
    if isinstance(source, Table):
        return source.name
    if isinstance(source, pd.DataFrame):
        return "the data frame"
    if not isinstance(source, str | Path):
        raise InputError(f"a table must be a path or a DataFrame, not a {type(source).__name__}")
    return printable(str(source))


def _chunks(
    source: Source, name: str, words: Collection[str], options: TableOptions, notes: list[str]
) -> Iterator[Cells]:
    if isinstance(source, pd.DataFrame):
        yield from read_frame(source, name)
        return
    try:
        yield from _file_chunks(Path(source), name, words, options, notes)
    except OSError as error:
        raise InputError(f"{name}: cannot read it: {error.strerror or error}; check the path") from None


def _file_chunks(
    path: Path, name: str, words: Collection[str], options: TableOptions, notes: list[str]
) -> Iterator[Cells]:
    size = path.stat().st_size
    if not path.is_file():
        raise InputError(f"{name}: this is a folder, a pipe or a device; name a file")
    limits.check_bytes(name, size)
    with path.open("rb") as file:
        magic = file.read(4)
    if not magic:
        raise InputError(f"{name}: the file is empty")
    if magic == b"PAR1":
        return read_parquet(path, name)
    if magic == b"PK\x03\x04":
        return iter([read_workbook(path, name, words, options.sheet, notes)])
    if magic == b"\xd0\xcf\x11\xe0":
        raise InputError(f"{name}: this is an xls or password-protected workbook; save it as xlsx or CSV")
    return read_delimited(path, name, words, options.encoding, notes)
