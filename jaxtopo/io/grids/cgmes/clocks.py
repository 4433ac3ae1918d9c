"""The phase shifts of transformers' clock numbers, made to agree around every loop.

Power flows do without these, so exports often state them for only some transformers, or leave them at zero.
"""

import cmath
import math
from collections.abc import Sequence
from dataclasses import replace

from scipy.cluster.hierarchy import DisjointSet

from jaxtopo.io.grids.cgmes.lines import Branch
from jaxtopo.io.grids.notes import Notes
from jaxtopo.io.grids.sequences import usual_windings


def shifted(
    branches: Sequence[tuple[Branch, float | None]], sources: Sequence[str], phase_notes: Notes
) -> tuple[list[Branch], dict[str, float]]:
    """The branches with their lags, where None is one that is not known; and the lag of each bus."""
    lags = _lags(branches, sources)
    turned = []
    for branch, stated in branches:
        lag = (lags[branch.ends[1]] - lags[branch.ends[0]]) % 360
        if stated is not None and not branch.closed:
            lag = stated % 360
        elif stated is not None and lag != stated % 360:
            phase_notes.add(
                "Clock numbers that disagree around a closed loop give way to the others", branch.name
            )
        elif stated is None and (lag or not branch.windings_assumed):
            phase_notes.add(
                "Transformers without a possible clock number shift as their loop needs, or else not at all",
                branch.name,
            )
        series = replace(branch.series, ratio=branch.series.ratio * cmath.rect(1, -math.radians(lag)))
        if branch.windings_assumed:
            series = replace(
                series, windings=usual_windings(branch.name, series.group.lag_degrees, phase_notes)
            )
        turned.append(branch._replace(series=series))
    return turned, lags


def _lags(branches: Sequence[tuple[Branch, float | None]], sources: Sequence[str]) -> dict[str, float]:
    """Along a tree of the surest branches, from the first source in it."""
    buses = [*sources, *(bus for branch, _ in branches for bus in branch.ends)]
    joined, steps = DisjointSet(buses), {bus: list[tuple[str, float]]() for bus in buses}
    order = sorted(
        branches,
        key=lambda each: (each[1] is None, not each[0].closed, each[0].item.kind == "PowerTransformer"),
    )
    for branch, lag in order:
        if joined.merge(*branch.ends):
            steps[branch.ends[0]].append((branch.ends[1], lag or 0.0))
            steps[branch.ends[1]].append((branch.ends[0], -(lag or 0.0)))
    lags: dict[str, float] = {}
    for root in (bus for bus in buses if bus not in lags):
        lags[root], reached = 0.0, [root]
        for one in reached:
            for other, lag in (step for step in steps[one] if step[0] not in lags):
                lags[other] = lags[one] + lag
                reached.append(other)
    return lags
