"""Buses, candidate lines and their graph, in NumPy."""

from jaxtopo.grid.devices import LoadModel, Supply, TapChanger
from jaxtopo.grid.elements import Bus, Line
from jaxtopo.grid.feeders import FEEDERS, feeder
from jaxtopo.grid.model import BASE_KW, Grid
from jaxtopo.grid.wiring import Load, Wiring

__all__ = [
    "BASE_KW",
    "FEEDERS",
    "Bus",
    "Grid",
    "Line",
    "Load",
    "LoadModel",
    "Supply",
    "TapChanger",
    "Wiring",
    "feeder",
]
