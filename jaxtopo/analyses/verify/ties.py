"""Lines that the readings cannot tell apart: which of them to report open, and as what finding."""

import itertools

import numpy as np
from jaxtyping import Bool, Float

from jaxtopo.analyses.verify.report import Group
from jaxtopo.grid import Grid
from jaxtopo.grid.graph import build_graph, energized
from jaxtopo.inference.posterior import DECISIVE

# Odds up to this are within the error of the model, which ignores, for one, where an open cable is charged.
# That error does not grow with the temperature, so neither do the untempered nats that it excuses.
_TIE, _TIE_NATS = 3.0, 4.0
# The probability that an open point in doubt lies on any of the confirmed lines of its loop, at the most.
_ASTRAY = 0.01


def nearest_to_records(
    grid: Grid,
    closed: Bool[np.ndarray, " lines"],
    probability: Float[np.ndarray, " lines"],
    temperature: float = 1.0,
) -> Bool[np.ndarray, " lines"]:
    """`closed`, with each open point back in its recorded place if that is all but as probable."""
    odds = min(_TIE, np.exp(_TIE_NATS / temperature))
    moved = (np.abs(closed - probability) > 1 - DECISIVE) & (closed != grid.recorded)
    for back, away in itertools.product(np.flatnonzero(moved & closed), np.flatnonzero(moved & ~closed)):
        trial = closed.copy()
        trial[[back, away]] = False, True
        exchange = closed[back] and not closed[away] and energized(grid.source, grid.ends[trial]).all()
        if exchange and 1 - probability[away] < odds * (1 - probability[back]):
            closed = trial
    return closed


def in_doubt(
    grid: Grid, closed: Bool[np.ndarray, " lines"], probability: Float[np.ndarray, " lines"]
) -> Bool[np.ndarray, " lines"]:
    """The lines that are not decided, and so many more of each loop that its open point is surely among them.

    Else thirty lines that are each closed with probability 0.97 would all be confirmed, though one is open.
    """
    doubtful, graph = np.abs(closed - probability) > 1 - DECISIVE, build_graph(grid.source, grid.ends, closed)
    for chord, loop in zip(graph.chords, graph.loops.T, strict=True):
        if doubtful[chord] and not closed[chord]:
            lines = np.flatnonzero((loop != 0) & closed & ~doubtful)
            lines = lines[np.argsort(-probability[lines], kind="stable")]
            doubtful[lines] = np.cumsum(1 - probability[lines]) > _ASTRAY
    return np.asarray(doubtful)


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
            verdict = "differs" if grid.recorded[lines].all() else "confirmed"
            names = tuple(grid.line_names[line] for line in lines)
            groups.append(Group(names, round(1 - abs(expected - 1), 6), verdict))
    return tuple(sorted(groups, key=lambda group: group.verdict != "differs"))
