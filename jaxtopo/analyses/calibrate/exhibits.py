"""Evidence for a factor: the readings beyond its line, beside what the old and the new impedances predict."""

from dataclasses import dataclass
from functools import cached_property

import equinox as eqx
import numpy as np

from jaxtopo.analyses.common.exhibits import Bench, Exhibit
from jaxtopo.analyses.common.posing import question_of
from jaxtopo.grid import Grid
from jaxtopo.io.meters import LoadData, MeterData
from jaxtopo.likelihoods import FieldLikelihood, RadialFieldLikelihood
from jaxtopo.support.arrays import to_jax


@dataclass(frozen=True, eq=False)
class Comparison:
    """The grid as recorded and as corrected, with the readings."""

    recorded: Grid
    corrected: Grid
    data: MeterData
    history: LoadData | None

    @cached_property
    def _benches(self) -> tuple[Bench, Bench]:
        """Both have the sizes of loads and errors that fit the corrected grid."""
        closed = 1.0 * self.recorded.recorded
        before = question_of(self.recorded, closed, self.data, self.history, "auto")[0].grid
        question = question_of(self.corrected, closed, self.data, self.history, "auto")[1]
        grid, loads, readings, meters, *_ = question
        form = FieldLikelihood if grid.n_loops else RadialFieldLikelihood
        model = form(grid, loads, readings, meters=meters).fit(np.ones(grid.n_lines))

        def bench(impedances: Grid) -> Bench:
            values = to_jax(impedances.impedance_pu), to_jax(np.zeros(grid.n_lines))
            changed = eqx.tree_at(
                lambda old: (old.impedance_pu, old.parameters.factors.length), model, values
            )
            return Bench(question, changed, self.data.times)

        return bench(before), bench(grid)

    def exhibit(self, line: str) -> Exhibit | None:
        """That of one line; None if no meter lies beyond it, or none before it."""
        bench = self._benches[1]
        closed = bench.state(())
        held = bench.beyond([line], closed)
        if len(held) == np.sum(bench.likelihood.window.metered):
            return None
        return bench.compared(held, *(one.predicted(closed, held) for one in self._benches))
