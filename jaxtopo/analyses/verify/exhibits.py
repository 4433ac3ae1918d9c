"""Evidence to look at: some meters' readings, beside what two states of the grid predict for them.

The meters that a finding is about are left out, and predicted from all the others.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from jaxtopo.analyses.verify.meters.witness import Witness
from jaxtopo.analyses.verify.parts import latest
from jaxtopo.analyses.verify.searcher import closed_loops
from jaxtopo.analyses.verify.solved import Question
from jaxtopo.grid.graph import build_graph
from jaxtopo.likelihoods.field.model import FieldModel
from jaxtopo.measurements.meter import Meter
from jaxtopo.support.arrays import to_jax

_SHOWN, _MOST_TIMES = 3, 600


class Exhibit(NamedTuple):
    """Voltages per unit. A prediction says nothing of a meter's mean, and is given that of its readings."""

    meters: tuple[Meter, ...]
    times: Shaped[np.ndarray, " times"]
    readings: Float[np.ndarray, "meters times"]
    predicted: Float[np.ndarray, "2 meters times"]


@dataclass(frozen=True, eq=False)
class Bench:
    """A fitted model, the question that it is about, and the times of that one's readings."""

    question: Question
    likelihood: FieldModel
    times: Shaped[np.ndarray, " times"]

    @cached_property
    def _model(self) -> FieldModel:
        return latest(self.likelihood, self.question.loads, self.question.readings)

    def state(self, opened: Sequence[str]) -> Bool[np.ndarray, " lines"]:
        """The topology in which these lines are open."""
        return ~np.isin(self.question.grid.line_names, opened)

    def beyond(self, lines: Sequence[str], *states: Bool[np.ndarray, " lines"]) -> Int[np.ndarray, " some"]:
        """The meters that these lines feed, in any of the states in which they are closed."""
        grid = self.question.grid
        fed, chosen = np.zeros(grid.n_buses, dtype=bool), np.isin(grid.line_names, lines)
        for state in states:
            fed |= build_graph(grid.source, grid.ends, state).fed_by(chosen & state)
        read = np.asarray(self._model.window.metered)[: len(self.question.meters)]
        return np.flatnonzero(fed[[grid.bus_index(meter.bus) for meter in self.question.meters]] & read)

    def of_lines(
        self, first: Bool[np.ndarray, " lines"], second: Bool[np.ndarray, " lines"]
    ) -> Exhibit | None:
        """The meters that two topologies feed in different ways; None if there are none."""
        differing = np.array(self.question.grid.line_names)[first != second]
        held = self.beyond(differing.tolist(), first, second)
        return self.compared(held, *(self.predicted(state, held) for state in (first, second)))

    def of_meter(self, state: Bool[np.ndarray, " lines"], first: Meter, second: Meter) -> Exhibit | None:
        """One meter in two places."""
        names, buses = [meter.name for meter in self.question.meters], self.question.grid.bus_names
        if not (first.name in names and first.bus in buses and second.bus in buses):
            return None
        held = np.array([names.index(first.name)])
        return self.compared(held, *(self.predicted(state, held, [place]) for place in (first, second)))

    def of_branch(
        self, state: Bool[np.ndarray, " lines"], line: str, first: Meter, second: Meter
    ) -> Exhibit | None:
        """A meter beyond a line against two places above it. All beyond are held out, or they would vouch."""
        names, grid = [one.name for one in self.question.meters], self.question.grid
        if not (first.name in names and line in grid.line_names and first.bus in grid.bus_names):
            return None
        held, two = self.beyond([line], state), (first, second)
        return self.compared(
            np.array([names.index(first.name)]), *(self.predicted(state, held, [one]) for one in two)
        )

    def predicted(
        self, state: Bool[np.ndarray, " lines"], held: Int[np.ndarray, " some"], places: Sequence[Meter] = ()
    ) -> Float[np.ndarray, "some times"]:
        """The changes of the voltage at the `held` meters, or at other `places`, as the other meters tell."""
        grid, places = self.question.grid, places or [self.question.meters[index] for index in held]
        if not places:
            return np.zeros((0, 0))
        model = self._model.allowing(max(self._model.max_loops, closed_loops(grid, state)))
        witness = Witness(grid, model, to_jax(1.0 * state), np.arange(grid.n_buses))
        probes = witness.probes([grid.bus_index(one.bus) for one in places], [one.phase for one in places])
        # The model's voltages are squared.
        return witness.at_buses(witness.fold(held), probes) / 2

    def compared(
        self, held: Int[np.ndarray, " some"], *two: Float[np.ndarray, "some times"]
    ) -> Exhibit | None:
        """The few meters at which two predictions differ most, whichever of them their readings favour."""
        readings = np.asarray(self.question.readings.with_gaps()).T[held]
        if not len(held) or not np.isfinite(readings).any(axis=1).all():
            return None
        shown = np.argsort(-np.var(two[0] - two[1], axis=1), kind="stable")[:_SHOWN]
        predicted = np.stack(two)[:, shown, -_MOST_TIMES:]
        readings = readings[shown, -predicted.shape[-1] :]
        predicted = predicted + np.nanmean(readings[None] - predicted, axis=2, keepdims=True)
        meters = tuple(self.question.meters[index] for index in held[shown])
        return Exhibit(meters, self.times[-readings.shape[1] :], readings, predicted)
