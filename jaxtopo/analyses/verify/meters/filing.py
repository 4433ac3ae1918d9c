"""Where the records put the meters, and where they are taken to be."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from jaxtopo.analyses.verify.meters.places import CHECKED, UNCHECKED, Errors, Places
from jaxtopo.grid import Grid
from jaxtopo.grid.branches import rephased, single_phase_branches
from jaxtopo.grid.wiring import PHASES
from jaxtopo.likelihoods.field.customers import phases_for
from jaxtopo.measurements.meter import Meter

# Records are taken to be right more often than not.
_MOST_WRONG = 0.4


class Filing(NamedTuple):
    """Where the meters are taken to be.

    Attributes:
        bus: Each one's bus.
        phase: Its connection, in the letters that the records give that bus.
        aside: Whether its readings are left out.
        branches: The phase of each branch that has another than in the records, by its first line.
    """

    bus: Int[np.ndarray, " meters"]
    phase: tuple[str, ...]
    aside: Bool[np.ndarray, " meters"]
    branches: Mapping[int, str]


class MeterRecords:
    """A grid and its meters.

    Attributes:
        phased: Whether the model has three phases. If not, every meter counts as on all.
        bus: Each meter's bus.
        phase: Its connection; blank if that is not known.
        stated: What the meter table gives, which the bus may lack.
        branch_at: The single-phase branch that each bus lies on, if any.
    """

    def __init__(
        self,
        grid: Grid,
        meters: Sequence[Meter],
        loaded: Bool[np.ndarray, " buses"],
        stated: Mapping[str, str],
    ) -> None:
        self.grid, self.meters, self.phased = grid, tuple(meters), phases_for(grid, meters) > 1
        self.bus = np.array([grid.bus_index(meter.bus) for meter in meters])
        self.phase = tuple(meter.phase if self.phased else PHASES for meter in meters)
        self.stated = tuple(stated.get(meter.name, meter.phase) for meter in meters)
        self.places = Places(grid, loaded, self.bus, self.phase)
        self.branches = single_phase_branches(grid) if self.phased else []
        self.branch_at = {bus: branch for branch in self.branches for bus in branch.buses.tolist()}
        self._named_by = {bus: branch.line for branch in self.branches for bus in branch.alike.tolist()}

    def as_filed(self) -> Filing:
        """The records' own filing."""
        return Filing(self.bus, self.phase, np.zeros(len(self.bus), dtype=bool), {})

    def errors(self, filing: Filing, *, phases: bool, connections: bool) -> Errors:
        """The shares of wrong records: the usual ones with these checks, or what `filing` shows if more."""
        recorded, home = np.array(self.phase), filing.bus == self.bus
        several = np.char.str_len(np.array(self.grid.bus_phases))[self.bus] > 1
        free = home & several & ~np.isin(recorded, ["", PHASES])
        shown = (
            np.sum(free & (np.array(filing.phase) != recorded)) / (free.sum() + 1),
            np.mean(~home),
            len(filing.branches) / (len(self.branches) + 1),
        )
        usual = np.where([phases, connections, phases], CHECKED, UNCHECKED)
        return Errors(*np.clip(shown, usual, _MOST_WRONG).tolist())

    def actual(self, filing: Filing, buses: Int[np.ndarray, " some"], phases: Iterable[str]) -> list[str]:
        """What the phases at these buses are called once the branches are as `filing` has them."""
        return [
            filing.branches.get(self._named_by.get(bus, -1), phase) if len(phase) == 1 else phase
            for bus, phase in zip(buses.tolist(), map(str, phases), strict=True)
        ]

    def feeding(
        self, filing: Filing, buses: Int[np.ndarray, " some"], phases: Iterable[str]
    ) -> tuple[list[int], list[str]]:
        """The same places, but for those under a service transformer, its primary."""
        lines, found = self.places.transformer_of[buses], buses.copy()
        found[lines >= 0] = self.grid.graph.head[lines[lines >= 0]]
        wirings = (self.grid.lines[line].wiring if line >= 0 else None for line in lines.tolist())
        taken = [
            wiring.from_phases if wiring and len(wiring.from_phases) == 1 else phase
            for wiring, phase in zip(wirings, phases, strict=True)
        ]
        actual = self.actual(filing, found, taken)
        moved = (filing.branches.get(line, phase) for line, phase in zip(lines.tolist(), actual, strict=True))
        return found.tolist(), list(moved)

    def applied(self, filing: Filing) -> tuple[Grid, tuple[Meter, ...]]:
        """The grid and the meters that `filing` stands for."""
        rows = zip(self.meters, filing.bus, self.actual(filing, filing.bus, filing.phase), strict=True)
        return rephased(self.grid, filing.branches), tuple(
            replace(meter, bus=self.grid.bus_names[bus], phase=phase if self.phased else meter.phase)
            for meter, bus, phase in rows
        )
