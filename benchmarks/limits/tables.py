"""Tables of readings."""

import gzip
import os
import zipfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.harness import SEED
from jaxtopo.io import limits

REFUSE = "from jaxtopo.io.tables import read_table; read_table(path)"
READ = (
    "import jaxtopo as jt; from jaxtopo.io.meters import import_readings; "
    "buses = [jt.Bus(f'b{i}', 0.4, source=i == 0, load_kw=1) for i in range(size + 1)]; "
    "lines = [jt.Line(f'l{i}', f'b{i // 2}', f'b{i + 1}', 0.01, 0.01) for i in range(size)]; "
    "import_readings(path, jt.Grid(buses, lines))"
)

_HEADER, _ROW = b"time,bus,voltage\n", b"2025-06-16 00:00,b1,230.1\n"
_TIMES = 96


def _sparse(path: Path) -> None:
    path.write_bytes(_HEADER)
    os.truncate(path, limits.MAX_BYTES + 1)


def _packed(piece: bytes, count: int, head: bytes = _HEADER) -> Callable[[Path], object]:
    """A gzip file may hold any number of members, so a huge one is quick to write."""
    repeats = 2**22 // len(piece)
    return lambda path: path.write_bytes(
        gzip.compress(head) + gzip.compress(piece * repeats) * (count // repeats + 1)
    )


def _unpacks_hugely(path: Path) -> None:
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("[Content_Types].xml", "")
        with archive.open("xl/worksheets/sheet1.xml", "w", force_zip64=True) as sheet:
            for _ in range(limits.MAX_WORKBOOK_BYTES // 2**24 + 1):
                sheet.write(bytes(2**24))


def _far_cell(path: Path) -> None:
    with pd.ExcelWriter(path, engine="openpyxl") as writer:
        pd.DataFrame({"bus": ["b1"]}).to_excel(writer, sheet_name="readings")
        writer.book["readings"]["XFD1048576"] = 1


def _readings(path: Path, meters: int) -> None:
    """In the form that the file's name says."""
    stamps = pd.date_range("2025-01-01", periods=_TIMES, freq="15min", name="time")
    volts = np.random.default_rng(SEED).normal(230, 0.5, (_TIMES, meters)).round(1)
    wide = pd.DataFrame(volts, stamps, [f"b{i}" for i in range(1, meters + 1)])
    long = wide.reset_index().melt("time", var_name="bus", value_name="voltage")
    if path.stem == "nem12":
        days = (
            f"200,{name},V1,1,V1,,,V,15,\n300,20250101,{','.join(map(str, wide[name]))},A,,,,\n"
            for name in wide
        )
        path.write_text("".join(days))
    elif path.suffix == ".xlsx":
        wide.to_excel(path)
    elif path.stem == "uneven":
        path.write_text(long.to_csv(index=False).replace("1\n", "1,\n"))
    else:
        table = wide.reset_index() if path.stem == "wide" else long
        table.assign(
            time=table.time.map(dict(zip(stamps, stamps.strftime("%d %b %Y %H:%M"), strict=True)))
        ).to_csv(path, index=False)


PAST_LIMITS = {
    "bytes.csv": _sparse,
    "columns.csv": lambda path: path.write_bytes(b"b1," * 5_000_000),
    "rows.csv.gz": _packed(_ROW, 2 * limits.MAX_VALUES),
    "cells.csv.gz": _packed(b"1," * 999 + b"1\n", 2 * limits.MAX_CELLS // 1000, b""),
    "bytes.csv.gz": _packed(b"1," + b"x" * 997 + b"\n", 2 * limits.MAX_BYTES // 1000, b""),
    "line.csv.gz": _packed(b"x", limits.MAX_BYTES // 2, _HEADER + _ROW * 1000),
    "bytes.xlsx": _unpacks_hugely,
    "cells.xlsx": _far_cell,
}
GROWING = {
    "long.csv": (_readings, 2000),
    "wide.csv": (_readings, 1000),
    "uneven.csv": (_readings, 1000),
    "wide.xlsx": (_readings, 500),
    "nem12.csv": (_readings, 1000),
}
