"""Cells from data frames and Parquet files."""

from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet

from jaxtopo.errors import InputError
from jaxtopo.io import limits
from jaxtopo.io.tables.cells import Cells


def read_parquet(path: Path, name: str) -> Cells:
    """The cells of a Parquet file, whose size is checked from its metadata first."""
    try:
        with pyarrow.parquet.ParquetFile(path) as file:
            meta = file.metadata
            limits.check_shape(name, meta.num_rows, meta.num_columns)
            limits.check_bytes(
                name, sum(meta.row_group(i).total_byte_size for i in range(meta.num_row_groups))
            )
            table = file.read()
        # The way through pandas brings back an index that pandas stored.
        frame = table.to_pandas(
            types_mapper=lambda kind: pd.ArrowDtype(kind) if kind == pa.string() else None
        )
    except InputError:
        raise
    except (pa.ArrowException, OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"{name}: the Parquet file is damaged ({error}); copy or export it again") from None
    return read_frame(frame, name)


def read_frame(frame: pd.DataFrame, name: str) -> Cells:
    """The cells of a data frame. Its index comes first, unless it is unnamed and only counts rows."""
    limits.check_shape(name, *frame.shape)
    headers, columns = [], []
    for level, label in enumerate(frame.index.names):
        index = frame.index.get_level_values(level)
        if label is not None or index.dtype.kind not in "iu":
            headers.append(_label(label))
            columns.append(column_of(pd.Series(index)))
    for label, series in frame.items():
        headers.append(_label(label))
        columns.append(column_of(series))
    return Cells(headers, columns, 1 + np.arange(len(frame)))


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
