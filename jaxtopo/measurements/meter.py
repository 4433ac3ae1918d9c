"""A meter: a row of the meter table."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from jaxtyping import Int

from jaxtopo.errors import InputError
from jaxtopo.grid import Grid
from jaxtopo.grid.wiring import CONNECTIONS


@dataclass(frozen=True)
class Meter:
    """Where a column of readings was taken. A bus may have any number of meters.

    Attributes:
        name: What the readings call it.
        bus: The name of the bus that it hangs on, be it through a service line or a transformer that the
            grid lacks.
        phase: `"a"`, `"b"` or `"c"` to neutral; `"ab"`, `"bc"` or `"ca"` between two phases; `"abc"` for the
            mean of three; or `""` if it is not known.
        beyond: Whether all that is known is that it hangs at `bus` or beyond; or anywhere, if that is a
            source.
        position: Its coordinates, which then make near buses likelier.
    """

    name: str
    bus: str
    phase: str = ""
    beyond: bool = False
    position: tuple[float, float] | None = None

    def __post_init__(self) -> None:
        if self.phase and self.phase not in CONNECTIONS:
            raise InputError(
                f'meter "{self.name}": phase must be blank or one of {", ".join(CONNECTIONS)}, '
                f'not "{self.phase}"'
            )


def at_buses(grid: Grid) -> tuple[Meter, ...]:
    """A meter for each bus, with its name."""
    return tuple(Meter(name, name) for name in grid.bus_names)


def numbered(grid: Grid, places: Iterable[tuple[str | None, str]]) -> Int[np.ndarray, "meters 2"]:
    """Pairs of a bus and a phase as positions among the buses and the connections; -1 for a blank."""
    rows = [
        (grid.bus_index(bus) if bus else -1, CONNECTIONS.index(phase) if phase else -1)
        for bus, phase in places
    ]
    return np.array(rows, dtype=int).reshape(-1, 2)


def places_of(grid: Grid, meters: Iterable[Meter]) -> Int[np.ndarray, "meters 2"]:
    """Where these meters hang, `numbered`."""
    return numbered(grid, ((meter.bus, meter.phase) for meter in meters))
