"""Evidence for a factor: the readings beyond its line, beside what the old and the new impedances predict."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jaxtopo.analyses.common.exhibits import Bench, Exhibit
from jaxtopo.analyses.common.posing import study_of
from jaxtopo.constants import CONSTANTS
from jaxtopo.grid import Grid
from jaxtopo.io.meters import LoadData, MeterData

_HELD = 1e-3


@dataclass(frozen=True, eq=False)
class Comparison:
    """The grid as recorded and as corrected, with the readings."""

    recorded: Grid
    corrected: Grid
    data: MeterData
    history: LoadData | None

    @cached_property
    def _benches(self) -> tuple[Bench, Bench]:
        """Each is fitted with its lines' impedances held."""
        closed, held = 1.0 * self.recorded.recorded, CONSTANTS._replace(length_spread=_HELD)
        before, after = (
            Bench(
                study_of(grid, closed, self.data, self.history, "auto")[1]._replace(constants=held),
                self.data.times,
            )
            for grid in (self.recorded, self.corrected)
        )
        return before, after

    def exhibit(self, line: str) -> Exhibit | None:
        """That of one line; None if no meter lies beyond it, or none before it."""
        bench = self._benches[1]
        closed = bench.state(())
        held = bench.beyond([line], closed)
        if len(held) == np.sum(bench.study.metered):
            return None
        return bench.compared(held, *(one.predicted(closed, held) for one in self._benches))
