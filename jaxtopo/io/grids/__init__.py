"""Grids from CSV tables, pandapower and OpenDSS. docs/grids.md says what each element becomes."""

from jaxtopo.io.grids.imported import ImportedGrid
from jaxtopo.io.grids.sources import GridSource, import_grid, read_grid
from jaxtopo.io.grids.tables.reader import grid_tables

__all__ = ["GridSource", "ImportedGrid", "grid_tables", "import_grid", "read_grid"]
