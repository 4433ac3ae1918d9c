"""Where a meter with no bus is filed for a start: behind its transformer, or at a source."""

from functools import cached_property

import numpy as np

from jaxtopo.errors import InputError, unknown_name
from jaxtopo.grid import Grid
from jaxtopo.io.meters.names.matching import Match, Names


class Feeds:
    """A transformer goes by its name, with or without the kind before it, or by that of its busbar."""

    def __init__(self, grid: Grid, names: Names) -> None:
        self._grid, self._names = grid, names

    def of(self, meter: str, transformer: str, network: str, position: tuple[float, float] | None) -> Match:
        """With no transformer, it takes that of the nearest bus, or without coordinates the first source."""
        grid = self._grid
        if transformer:
            for name in (f"{network}/{transformer}", transformer):
                if (bus := self._busbars.get(name.casefold())) is not None:
                    return Match(bus, "bus", grid.bus_names[bus])
                if (match := self._names.find(name)) and match.bus >= 0:
                    return Match(match.bus, "bus", grid.bus_names[match.bus])
            known = [line.name for line in grid.lines if line.transformer] or grid.bus_names
            raise InputError(f'meter "{meter}": {unknown_name("transformer", transformer, known)}')
        bus = int(grid.source.argmax())
        if position and np.isfinite(self._places).any():
            bus = int(np.nanargmin(np.linalg.norm(self._places - position, axis=1)))
            while (
                not grid.source[bus]
                and not grid.lines[line := grid.graph.tree_line[grid.graph.node[bus]]].transformer
            ):
                bus = int(grid.graph.head[line])
        return Match(bus, "bus", grid.bus_names[bus])

    @cached_property
    def _busbars(self) -> dict[str, int]:
        grid = self._grid
        fed = [
            (line.name.casefold(), int(bus))
            for line, bus in zip(grid.lines, grid.graph.tail, strict=True)
            if line.transformer
        ]
        return {name.partition(":")[2]: bus for name, bus in fed} | dict(fed)

    @cached_property
    def _places(self) -> np.ndarray:
        return np.array([bus.position or (np.nan, np.nan) for bus in self._grid.buses])
