from .imported import ImportedGrid as ImportedGrid
from .sources import GridSource as GridSource
from .sources import import_grid as import_grid
from .sources import read_grid as read_grid
from .tables.reader import grid_tables as grid_tables
