"""Evidence to look at: some meters' readings, beside what two states of the grid predict for them.

The meters that a finding is about are left out, and predicted from all the others.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from jaxtopo.analyses.common.posing import Study
from jaxtopo.analyses.common.solving import Solution, posed, solve
from jaxtopo.grid.graph import build_graph
from jaxtopo.likelihoods.field.series import Series
from jaxtopo.measurements.meter import Meter
from jaxtopo.physics.phases import connection
from jaxtopo.support.arrays import padded

_SHOWN, _MOST_TIMES, _MOST_HELD = 3, 600, 24
# The band whose weights stand for all.
_BAND = 2


class Exhibit(NamedTuple):
    """Voltages per unit. A prediction says nothing of a meter's mean, and is given that of its readings."""

    meters: tuple[Meter, ...]
    times: Shaped[np.ndarray, " times"]
    readings: Float[np.ndarray, "meters times"]
    predicted: Float[np.ndarray, "2 meters times"]


@dataclass(frozen=True, eq=False)
class Bench:
    """A study, the times of its readings, and the search of it if there was one."""

    study: Study
    times: Shaped[np.ndarray, " times"]
    solution: Solution | None = None

    @cached_property
    def _series(self) -> Series:
        return self.study.series()

    def state(self, opened: Sequence[str]) -> Bool[np.ndarray, " lines"]:
        """The topology in which these lines are open."""
        return ~np.isin(self.study.grid.line_names, opened)

    def beyond(self, lines: Sequence[str], *states: Bool[np.ndarray, " lines"]) -> Int[np.ndarray, " some"]:
        """The meters that these lines feed, in any of the states in which they are closed."""
        grid = self.study.grid
        fed, chosen = np.zeros(grid.n_buses, dtype=bool), np.isin(grid.line_names, lines)
        for state in states:
            fed |= build_graph(grid.source, grid.ends, state).fed_by(chosen & state)
        return np.flatnonzero(
            fed[[grid.bus_index(meter.bus) for meter in self.study.meters]] & self.study.metered
        )

    def of_lines(
        self, first: Bool[np.ndarray, " lines"], second: Bool[np.ndarray, " lines"]
    ) -> Exhibit | None:
        """The meters that two topologies feed in different ways; None if there are none."""
        differing = np.array(self.study.grid.line_names)[first != second]
        held = self.beyond(differing.tolist(), first, second)
        return self.compared(held, *(self.predicted(state, held) for state in (first, second)))

    def of_meter(self, state: Bool[np.ndarray, " lines"], first: Meter, second: Meter) -> Exhibit | None:
        """One meter in two places."""
        names, buses = [meter.name for meter in self.study.meters], self.study.grid.bus_names
        if not (first.name in names and first.bus in buses and second.bus in buses):
            return None
        held = np.array([names.index(first.name)])
        return self.compared(held, *(self.predicted(state, held, [place]) for place in (first, second)))

    def of_branch(
        self, state: Bool[np.ndarray, " lines"], line: str, first: Meter, second: Meter
    ) -> Exhibit | None:
        """A meter beyond a line against two places above it. All beyond are held out, or they would vouch."""
        names, grid = [one.name for one in self.study.meters], self.study.grid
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
        grid, shown = self.study.grid, _spread(held)
        places = places or [self.study.meters[index] for index in shown]
        if not places:
            return np.zeros((0, 0))
        chosen, series = np.arange(len(self.study.meters)), self._series
        series = series._replace(metered=series.metered & ~np.isin(chosen, held))
        buses = np.array([grid.bus_index(one.bus) for one in places])
        # A state that a missing line supplies is predicted as if its recorded line were closed.
        supplied = state | np.isin(
            np.arange(grid.n_lines), build_graph(grid.source, grid.ends, state).tree_line
        )
        pool = posed(self.study, series, closed=supplied, buses=buses)
        if not pool.size or not series.metered.any():
            return np.zeros((0, 0))
        solution, network = solve(self.study, pool, search=False), pool.layout.network
        weights = [
            connection(grid, bus, one.phase) if network.phases > 1 else [1 + 0j]
            for bus, one in zip(buses, places, strict=True)
        ]
        nodes = [np.flatnonzero(network.bus == bus)[-1] for bus in buses]
        prediction, series = (
            solution.prediction(np.array(nodes), np.array(weights)),
            pool.series.widened(pool.size),
        )
        power = padded(
            np.zeros((0, 2, pool.size)) if series.power is None else series.power, len(series.voltage)
        )
        power = np.moveaxis(power, 0, -1)
        residuals = (series.voltage.T + solution.response.drop(power)) * series.metered[:, None]
        # The model's voltages are squared.
        return np.asarray(prediction.weights[_BAND] @ residuals - prediction.response.drop(power)) / 2

    def compared(
        self, held: Int[np.ndarray, " some"], *two: Float[np.ndarray, "some times"]
    ) -> Exhibit | None:
        """The few meters at which two predictions differ most, whichever of them their readings favour."""
        held = _spread(held)
        readings = np.asarray(self.study.readings.with_gaps()).T[held]
        if not all(map(len, two)) or not np.isfinite(readings).any(axis=1).all():
            return None
        shown = np.argsort(-np.var(two[0] - two[1], axis=1), kind="stable")[:_SHOWN]
        predicted = np.stack(two)[:, shown, -_MOST_TIMES:]
        readings = readings[shown, -predicted.shape[-1] :]
        predicted = predicted + np.nanmean(readings[None] - predicted, axis=2, keepdims=True)
        meters = tuple(self.study.meters[index] for index in held[shown])
        return Exhibit(meters, self.times[-readings.shape[1] :], readings, predicted)


def _spread(held: Int[np.ndarray, " some"]) -> Int[np.ndarray, " fewer"]:
    """Those of them that are predicted."""
    return held[:: len(held) // _MOST_HELD + 1]
