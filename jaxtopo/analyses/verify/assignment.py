"""Where the meters are taken to be, and the prior of each other place."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxtopo.analyses.common.posing import Study
from jaxtopo.constants import TREE_CONSTANTS
from jaxtopo.grid import Grid
from jaxtopo.grid.branches import Branch, rephased, single_phase_branches
from jaxtopo.grid.wiring import CONNECTIONS, PHASES
from jaxtopo.likelihoods.field.customers import phases_for

Check: TypeAlias = Literal["phases", "connections"]

# Records are taken to be right more often than not.
_MOST_WRONG = 0.4
# The customers that a bus is expected to have beyond those that the grid lists.
_UNLISTED = 0.3


class Assignment(NamedTuple):
    """A hypothesis about the meters.

    Attributes:
        bus: Each one's bus.
        phase: Its connection, blank if unknown, in the letters that the records give that bus.
        aside: Whether it is on none of this grid.
        branches: The phase of each single-phase branch that has another than in the records, by its line.
    """

    bus: Int[np.ndarray, " meters"]
    phase: np.ndarray
    aside: Bool[np.ndarray, " meters"]
    branches: Mapping[int, str]

    @property
    def key(self) -> tuple[object, ...]:
        """What is equal for equal ones."""
        return *(tuple(part.tolist()) for part in self[:3]), *sorted(self.branches.items())


class MeterRecords:
    """The meters of a study as they are filed. One with no bus is `aside` at first.

    Attributes:
        phased: Whether the model has three phases. If not, every meter counts as on all.
        branch_at: The single-phase branch that each bus lies on, if any.
    """

    def __init__(self, study: Study, check: Collection[Check]) -> None:
        grid, self.study, self.check = study.grid, study, check
        self.phased = phases_for(grid, study.meters) > 1
        bus = np.array([grid.bus_index(meter.bus) for meter in study.meters])
        only = [own if len(own := grid.bus_phases[one]) == 1 else "" for one in bus]
        phase = [
            meter.phase or one if self.phased else PHASES
            for meter, one in zip(study.meters, only, strict=True)
        ]
        self.filed = Assignment(
            bus, np.array(phase, dtype="U3"), np.array([one.beyond for one in study.meters]), {}
        )
        self.branches: list[Branch] = single_phase_branches(grid) if self.phased else []
        self.branch_at = {bus: branch for branch in self.branches for bus in branch.buses.tolist()}
        self._named_by = {bus: branch.line for branch in self.branches for bus in branch.alike.tolist()}

    def actual(self, assignment: Assignment, bus: int, phase: str) -> str:
        """What a phase at this bus is called once the branches are as `assignment` has them."""
        return assignment.branches.get(self._named_by.get(bus, -1), phase) if len(phase) == 1 else phase

    def applied(self, assignment: Assignment) -> Study:
        """The grid and the meters that `assignment` stands for."""
        grid, rows = (
            self.study.grid,
            zip(self.study.meters, assignment.bus.tolist(), assignment.phase.tolist(), strict=True),
        )
        meters = tuple(
            replace(
                meter,
                bus=grid.bus_names[bus],
                phase=self.actual(assignment, bus, phase) if self.phased else meter.phase,
            )
            for meter, bus, phase in rows
        )
        return self.study._replace(grid=rephased(grid, assignment.branches), meters=meters)

    def moved(
        self, assignment: Assignment
    ) -> tuple[Bool[np.ndarray, " meters"], Bool[np.ndarray, " meters"]]:
        """The meters that are on another phase than was recorded, and those at another bus or none."""
        elsewhere = (assignment.bus != self.filed.bus) | assignment.aside
        turned = (assignment.phase != self.filed.phase) & (self.filed.phase != "") & ~elsewhere
        return turned, elsewhere & ~self.filed.aside

    def allowed(self, meter: int) -> Float[np.ndarray, " buses"]:
        """For a meter with no bus: by the loads that lack one, beyond its transformer, and near it."""
        grid, own, bus = self.study.grid, self.study.meters[meter], self.filed.bus[meter]
        loads = np.array(
            [sum(1 + 2 * (load.phase == PHASES) for load in one.loads) or 1 for one in grid.buses]
        )
        placed = np.bincount(self.filed.bus[~self.filed.aside], minlength=grid.n_buses)
        weights = np.maximum(loads - placed, 0) + _UNLISTED
        if not grid.source[bus]:
            feeding = np.arange(grid.n_lines) == grid.graph.tree_line[grid.graph.node[bus]]
            weights *= np.where(grid.graph.fed_by(feeding), 1, self.study.constants.wrong_bus)
        places = np.array([one.position or (np.nan, np.nan) for one in grid.buses])
        if (
            own.position
            and (gaps := np.linalg.norm(places - own.position, axis=1))[known := np.isfinite(gaps)].size > 2
        ):
            near = (1 + gaps / (np.sort(gaps[known])[2] + 1e-12)) ** -(2 * TREE_CONSTANTS.nearness)
            weights *= np.where(known, near, near[known].mean())
        return weights

    def shares(self, assignment: Assignment) -> tuple[float, float]:
        """The prior of a wrong phase and of a wrong bus: the usual, or the share found if that is more."""
        constants = self.study.constants
        usual = (constants.wrong_phase, "phases"), (constants.wrong_bus, "connections")
        phase, bus = (
            float(np.clip((found.sum() - 1) / len(found), share, _MOST_WRONG))
            if name in self.check
            else share * constants.unchecked
            for found, (share, name) in zip(self.moved(assignment), usual, strict=True)
        )
        return phase, bus


def connections_like(grid: Grid, bus: int, phase: str) -> list[str]:
    """Those at this bus that a meter of this connection could have. A blank one is like the bus's loads."""
    sizes = (
        {len(phase)} if phase else {len(load.phase) for load in grid.buses[bus].loads} - {len(PHASES)} or {1}
    )
    present = set(grid.bus_phases[bus])
    return [one for one in CONNECTIONS if len(one) in sizes and set(one) <= present]
