"""Cells from data frames and Parquet files."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from jaxtopo.errors import InputError
from jaxtopo.io import limits
from jaxtopo.io.tables.cells import Cells, chunk_rows

_TEXT = {kind: pd.ArrowDtype(kind) for kind in (pa.string(), pa.large_string())}


def read_parquet(path: Path, name: str) -> Iterator[Cells]:
    """The cells of a Parquet file, whose size is checked from its metadata first."""
    from pyarrow.parquet import ParquetFile

    try:
        # Without a buffer, a whole row group is held at once.
        with ParquetFile(path, buffer_size=2**16, pre_buffer=False) as file:
            meta, first = file.metadata, 1
            limits.check_shape(name, meta.num_rows, meta.num_columns)
            limits.check_bytes(
                name, sum(meta.row_group(i).total_byte_size for i in range(meta.num_row_groups))
            )
            stored = (file.schema_arrow.pandas_metadata or {}).get("index_columns")
            batches = file.iter_batches(chunk_rows(meta.num_columns), use_threads=False)
            for batch in batches if meta.num_rows else [file.read()]:
                # The way through pandas brings back an index that pandas stored.
                frame = batch.to_pandas(types_mapper=_TEXT.get, use_threads=False)
                # A range is stored as its bounds alone, which fit no single batch.
                if stored and isinstance(span := stored[0], dict):
                    numbers = pd.RangeIndex(span["start"], span["stop"], span["step"], name=span["name"])
                    if len(numbers) == meta.num_rows:
                        frame.index = numbers[first - 1 :][: len(frame)]
                yield _cells(frame, first)
                first += len(frame)
    except (InputError, MemoryError):
        raise
    except (pa.ArrowException, OSError, ValueError, KeyError, TypeError) as error:
        # Parquet's C++ reader passes some failed allocations on as mere text.
        if re.search("bad_alloc|out of memory|alloc of size|allocate memory", str(error), re.IGNORECASE):
            raise MemoryError from None
        raise InputError(f"{name}: the Parquet file is damaged ({error}); copy or export it again") from None


def read_frame(frame: pd.DataFrame, name: str) -> Iterator[Cells]:
    """The cells of a data frame. Its index comes first, unless it is unnamed and only counts rows."""
    limits.check_shape(name, *frame.shape)
    size = chunk_rows(frame.shape[1])
    for start in range(0, max(len(frame), 1), size):
        yield _cells(frame.iloc[start : start + size], start + 1)


def _cells(frame: pd.DataFrame, first_row: int) -> Cells:
    headers, columns = [], []
    for level, label in enumerate(frame.index.names):
        index = frame.index.get_level_values(level)
        if label is not None or index.dtype.kind not in "iu":
            headers.append(_label(label))
            columns.append(column_of(pd.Series(index)))
    for label, series in frame.items():
        headers.append(_label(label))
        columns.append(column_of(series))
    return Cells(headers, columns, first_row + np.arange(len(frame)))


def column_of(series: pd.Series) -> pa.ChunkedArray:
    """`series` as numbers, truth values or stamps if it is all of one such kind, and as text otherwise."""
    if isinstance(series.dtype, pd.PeriodDtype):
        series = series.dt.to_timestamp()
    elif series.dtype.kind == "m":
        series = series + pd.Timestamp(0)
    try:
        column = pa.chunked_array(pa.table({"cells": pa.array(series, from_pandas=True)})["cells"])
        if pa.types.is_dictionary(column.type):
            column = column.cast(column.type.value_type)
        kinds = (pa.types.is_integer, pa.types.is_floating, pa.types.is_boolean, pa.types.is_timestamp)
        return column if any(kind(column.type) for kind in kinds) else column.cast(pa.large_string())
    except (pa.ArrowException, OverflowError, TypeError, ValueError):
        return pa.chunked_array(
            [[_label(cell) for cell in series.astype(object).where(series.notna(), None)]]
        )


def _label(cell: object) -> str:
    if isinstance(cell, tuple):
        return " ".join(map(_label, cell)).strip()
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    return "" if cell is None else str(cell).encode(errors="replace").decode()
