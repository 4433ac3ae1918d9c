"""The grid: buses, candidate lines, and the arrays that numerical code reads from them."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxtopo.errors import InputError, some, unknown_name
from jaxtopo.grid.arrays import GridArrays
from jaxtopo.grid.devices import TapChanger
from jaxtopo.grid.elements import Bus, Line
from jaxtopo.grid.graph import Graph, build_graph, energized
from jaxtopo.grid.wiring import PHASES, Load

BASE_KW = 1000.0
"""The power that is one per unit."""

MIN_IMPEDANCE_PU = 1e-8
"""What an ideal switch gets: a drop that no meter can see, but an admittance that is finite."""


@dataclass(frozen=True, eq=False, repr=False, init=False)
class Grid:
    """Buses and candidate lines. Every array in the library follows the order given here.

    Parallel lines, several sources and disjoint feeders are all allowed. A grid is immutable and
    hashable: close over it in a jitted function, or pass it as a static argument.

    Raises:
        InputError: for repeated names, unknown buses, or a bus that no source can reach.
    """

    buses: tuple[Bus, ...]
    lines: tuple[Line, ...]

    def __init__(self, buses: Iterable[Bus], lines: Iterable[Line]) -> None:
        object.__setattr__(self, "buses", tuple(buses))
        object.__setattr__(self, "lines", tuple(lines))
        for kind, names in (("bus", self.bus_names), ("line", self.line_names)):
            if repeated := [name for name, count in Counter(names).items() if count > 1]:
                raise InputError(f"each {kind} needs a name of its own, but these repeat: {some(repeated)}")
        if not self.source.any():
            raise InputError("the grid has no source: mark the substation's bus as one")
        if self.source.all():
            raise InputError("the grid has no buses besides its sources")
        if cut_off := [self.bus_names[i] for i in np.flatnonzero(~energized(self.source, self.ends))]:
            raise InputError(f"no source can reach bus {some(cut_off)}, even with every line closed")

    def __repr__(self) -> str:
        return f"Grid({self.n_buses} buses, {self.n_lines} lines, {self.n_loops} loops)"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Grid) and (self.buses, self.lines) == (other.buses, other.lines)

    def __hash__(self) -> int:
        return self._hash

    @cached_property
    def _hash(self) -> int:
        return hash((self.buses, self.lines))

    @property
    def n_buses(self) -> int:
        """The number of buses, sources included."""
        return len(self.buses)

    @property
    def n_lines(self) -> int:
        """The number of candidate lines: the length of `b`."""
        return len(self.lines)

    @property
    def n_radial(self) -> int:
        """The number of closed lines in a radial topology: one for each bus that is not a source."""
        return self.n_buses - int(self.source.sum())

    @property
    def n_loops(self) -> int:
        """The number of open lines in a radial topology."""
        return self.n_lines - self.n_radial

    def closed_count(self, extra_lines: int = 0) -> int:
        """The paper's L: the number of closed lines when `extra_lines` loops are closed."""
        if not 0 <= extra_lines <= self.n_loops:
            raise InputError(
                f"extra lines must number from 0 to {self.n_loops} on this grid, not {extra_lines}"
            )
        return self.n_radial + extra_lines

    @cached_property
    def bus_names(self) -> tuple[str, ...]:
        """The names along the `buses` axis."""
        return tuple(bus.name for bus in self.buses)

    @cached_property
    def line_names(self) -> tuple[str, ...]:
        """The names along the `lines` axis."""
        return tuple(line.name for line in self.lines)

    def bus_index(self, name: str) -> int:
        """The position of a bus along the `buses` axis."""
        if name not in self._bus_positions:
            raise unknown_name("bus", str(name), self.bus_names)
        return self._bus_positions[name]

    def line_index(self, name: str) -> int:
        """The position of a line in `b`."""
        if name not in self.line_names:
            raise unknown_name("line", str(name), self.line_names)
        return self.line_names.index(name)

    @cached_property
    def _bus_positions(self) -> dict[str, int]:
        return {name: index for index, name in enumerate(self.bus_names)}

    def bus_values(self, field: str) -> Float[np.ndarray, " buses"]:
        """One numeric attribute of `Bus`, such as `load_kw`, for all buses."""
        return _frozen([getattr(bus, field) for bus in self.buses], float)

    def line_values(self, field: str) -> Float[np.ndarray, " lines"]:
        """One numeric attribute of `Line`, such as `r_ohm`, for all lines; NaN where it is None."""
        return _frozen([getattr(line, field) for line in self.lines], float)

    @cached_property
    def source(self) -> Bool[np.ndarray, " buses"]:
        """Which buses are sources."""
        return _frozen([bus.source for bus in self.buses], bool)

    @cached_property
    def switch(self) -> Bool[np.ndarray, " lines"]:
        """Which lines have a switch."""
        return _frozen([line.switch for line in self.lines], bool)

    @cached_property
    def recorded(self) -> Bool[np.ndarray, " lines"]:
        """Which lines the records call closed."""
        return _frozen([line.closed for line in self.lines], bool)

    @cached_property
    def tapped(self) -> Bool[np.ndarray, " lines"]:
        """Which lines are transformers or regulators."""
        return _frozen([line.transformer or line.regulator for line in self.lines], bool)

    @cached_property
    def on_loop(self) -> Bool[np.ndarray, " lines"]:
        """Which lines can open without cutting a bus off. The rest are closed in every topology."""
        return _frozen(np.abs(self.graph.loops).sum(axis=1) > 0, bool)

    @cached_property
    def ends(self) -> Int[np.ndarray, "lines 2"]:
        """The positions of each line's `from_bus` and `to_bus`."""
        pairs = []
        for line in self.lines:
            try:
                pairs.append((self.bus_index(line.from_bus), self.bus_index(line.to_bus)))
            except InputError as error:
                raise InputError(f'line "{line.name}": {error}') from None
        return _frozen(pairs, int).reshape(-1, 2)

    @cached_property
    def has_phases(self) -> bool:
        """Whether the grid says anything of single phases, such as a line's `wiring` or a bus's `loads`."""
        stated = (bus.loads or bus.shunt_siemens or bus.supply for bus in self.buses)
        return any(line.wiring for line in self.lines) or any(stated) or self.has_neutrals

    @cached_property
    def has_neutrals(self) -> bool:
        """Whether it has a neutral wire, or a bus whose neutral is not solidly earthed."""
        wires = (line.wiring and line.wiring.neutral for line in self.lines)
        return any(bus.earthing_ohm != 0 for bus in self.buses) or any(wires)

    @cached_property
    def unbalanced(self) -> bool:
        """Whether some load or some bus has fewer than three phases."""
        loads = (load.phase for bus in self.buses for load in bus.loads)
        return {*loads, *self.bus_phases} != {PHASES}

    @cached_property
    def loads(self) -> tuple[tuple[str, Load], ...]:
        """Every load and generator with the name of its bus, sized so that they make up its totals."""
        return tuple((bus.name, load) for bus in self.buses for load in _shared_out(bus))

    @cached_property
    def tap_changers(self) -> tuple[tuple[str, TapChanger], ...]:
        """Every tap changer with the name of its line."""
        wired = ((line.name, line.wiring) for line in self.lines if line.wiring)
        return tuple((name, changer) for name, wiring in wired for changer in wiring.tap_changers)

    @cached_property
    def bus_phases(self) -> tuple[str, ...]:
        """The phases that lines bring to each bus, such as `"ac"`. A source has all three."""
        found = [set(PHASES if bus.source else "") for bus in self.buses]
        for line, (start, end) in zip(self.lines, self.ends.tolist(), strict=True):
            found[start].update(line.wiring.from_phases if line.wiring else PHASES)
            found[end].update(line.wiring.to_phases if line.wiring else PHASES)
        return tuple("".join(sorted(phases)) for phases in found)

    def single_phase(self) -> "Grid":
        """The single-phase equivalent: this grid without what it says of single phases."""
        if not self.has_phases:
            return self
        return Grid(
            (replace(bus, loads=(), shunt_siemens=None, supply=None, earthing_ohm=0) for bus in self.buses),
            (replace(line, wiring=None) for line in self.lines),
        )

    @cached_property
    def impedance_pu(self) -> Float[np.ndarray, "2 lines"]:
        """Resistances and reactances per unit on a base of 1 MVA, each at least 1e-8."""
        base_ohm = self.bus_values("kv")[self.ends[:, 0]] ** 2 * 1000 / BASE_KW
        ohms = np.stack([self.line_values("r_ohm"), self.line_values("x_ohm")])
        return _frozen(np.maximum(ohms / base_ohm, MIN_IMPEDANCE_PU), float)

    @cached_property
    def graph(self) -> Graph:
        """The reference tree and loops that the library computes on. Internal: it may change."""
        return build_graph(self.source, self.ends, self.recorded)

    def arrays(self) -> GridArrays:
        """The grid as a pytree of arrays: for a prior that reads it, or a function that takes many grids."""
        by_line = self.ends, self.impedance_pu, self.recorded, self.switch
        real = np.ones(self.n_lines, dtype=bool), np.ones(self.n_buses, dtype=bool)
        return GridArrays(*by_line, self.source, self.bus_values("load_kw"), self.graph.loops.T, *real)

    def incidence(self) -> Float[np.ndarray, "lines buses"]:
        """The dense incidence matrix, +1 at `from_bus` and -1 at `to_bus`. Without sources, the paper's A."""
        identity = np.eye(self.n_buses)
        return identity[self.ends[:, 0]] - identity[self.ends[:, 1]]

    def count_trees(self) -> int:
        """The number of radial topologies, by the matrix-tree theorem, to floating-point accuracy."""
        return round(np.linalg.det(self.graph.loops.T @ self.graph.loops))


def _shared_out(bus: Bus) -> list[Load]:
    """The parts of a bus's load, with what they lack of its totals added in proportion to their size."""
    parts = bus.loads or ((Load(PHASES, 0.0),) if bus.load_kw or bus.load_kvar or bus.generation_kw else ())
    signed = [-part.kw if part.generator else part.kw for part in parts]
    kw = bus.load_kw - bus.generation_kw - sum(signed)
    kvar = bus.load_kvar - sum(part.kvar for part in parts)
    size = sum(part.kw for part in parts)
    shares = [part.kw / size if size else 1 / len(parts) for part in parts]
    return [
        replace(part, kw=abs(own + share * kw), kvar=part.kvar + share * kvar, generator=own + share * kw < 0)
        for part, own, share in zip(parts, signed, shares, strict=True)
    ]


def _frozen(values: Sequence[object] | np.ndarray, dtype: type) -> np.ndarray:
    array: np.ndarray = np.array(values, dtype=dtype)
    array.flags.writeable = False
    return array
