"""Buses, candidate lines and their graph, in NumPy."""

from jaxtopo.grid.arrays import GridArrays
from jaxtopo.grid.devices import LoadModel, Neutral, Supply, TapChanger
from jaxtopo.grid.elements import Bus, Line
from jaxtopo.grid.feeders import FEEDERS, feeder
from jaxtopo.grid.model import BASE_KW, Grid
from jaxtopo.grid.wiring import Load, Wiring

__all__ = [
    "BASE_KW",
    "FEEDERS",
    "Bus",
    "Grid",
    "GridArrays",
    "Line",
    "Load",
    "LoadModel",
    "Neutral",
    "Supply",
    "TapChanger",
    "Wiring",
    "feeder",
]
