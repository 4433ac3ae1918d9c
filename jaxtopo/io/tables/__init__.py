"""Bytes to a table: delimited text, Parquet, xlsx and data frames, behind one interface."""

from jaxtopo.io.tables.table import Source, Table, read_table

__all__ = ["Source", "Table", "read_table"]
