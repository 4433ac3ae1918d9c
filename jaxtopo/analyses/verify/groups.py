"""Lines that the readings cannot tell apart, as one finding."""

import numpy as np
from jaxtyping import Bool, Float

from jaxtopo.analyses.verify.report import Group
from jaxtopo.constants import DECISIVE
from jaxtopo.grid import Grid
from jaxtopo.grid.graph import build_graph


def find_groups(
    grid: Grid,
    closed: Bool[np.ndarray, " lines"],
    probability: Float[np.ndarray, " lines"],
    doubtful: Bool[np.ndarray, " lines"],
) -> tuple[Group, ...]:
    """For each open point in doubt, the `doubtful` lines of its loop, if one of them is surely open."""
    graph, groups = build_graph(grid.source, grid.ends, closed), []
    places = (graph.loops != 0) & doubtful[:, None] & (doubtful & ~closed)[graph.chords][None]
    for members in places.T:
        lines = np.flatnonzero(members)
        lines = lines[np.argsort(probability[lines], kind="stable")]
        expected = float(np.sum(1 - probability[lines]))
        # Lines that two doubtful loops share could hold either's open point, or both.
        alone = (places[lines].sum(axis=1) == 1).all()
        if len(lines) > 1 and alone and abs(expected - 1) <= 1 - DECISIVE:
            verdict = "differs" if (grid.recorded * grid.line_values("stated"))[lines].all() else "confirmed"
            names = tuple(grid.line_names[line] for line in lines)
            groups.append(Group(names, round(1 - abs(expected - 1), 6), verdict))
    return tuple(sorted(groups, key=lambda group: group.verdict != "differs"))
