"""Bytes to a table: delimited text, NEM12, Parquet, xlsx and data frames, behind one interface.

The reader of each format yields `Cells` chunk by chunk, `tidying` drops the rows that hold no data, and
`Table` turns a chunk's cells into text or numbers on demand.
"""

from jaxtopo.io.tables.sources import Source, read_table, scan_table, source_name
from jaxtopo.io.tables.table import Table

__all__ = ["Source", "Table", "read_table", "scan_table", "source_name"]
