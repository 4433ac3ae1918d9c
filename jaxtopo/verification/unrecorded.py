"""A direct test for a line that the records lack: would a tree with one more line fit far better?

The test of residuals sees only that the wrong line drops more than it should, which a busy load does too.
The stronger sign is two meters that read alike although the path between them is long.
"""

import math
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.sparse import coo_array
from scipy.sparse.csgraph import breadth_first_order
from scipy.spatial.distance import cdist

from jaxtopo.grid import Grid
from jaxtopo.inference.posterior import Posterior, temperature_for
from jaxtopo.likelihoods.field.base import BandedLikelihood
from jaxtopo.likelihoods.field.radial import Branches, tree_cost

_NEIGHBOURS, _MOST_TRIALS = 3, 64
# On the true tree, two meters are at least about as far apart as any two between them.
_SHORTCUT = 1.2
# In tempered nats, beyond the logarithm of the number of pairs of meters.
_LIMIT = 4.0


class _Trial(NamedTuple):
    promise: float
    ends: tuple[int, int]
    opened: int
    impedance: Float[np.ndarray, " 2"]


def unrecorded_line(found: Posterior) -> tuple[int, int] | None:
    """Two buses that read as if a line joined them, though no candidate does. `found` must be a tree."""
    likelihood, closed = found.likelihood, np.asarray(found.b) > 0
    grid, meters = likelihood.evidence.grid, int(likelihood.evidence.metered.sum())
    trials = sorted(_trials(likelihood, closed), key=lambda trial: -trial.promise)[:_MOST_TRIALS]
    if not trials:
        return None
    costs = np.array([tree_cost(likelihood, _branches(grid, closed, trial)) for trial in (None, *trials)])
    gains = np.nan_to_num(costs[0] - costs[1:]) / temperature_for(likelihood)
    return trials[gains.argmax()].ends if gains.max() > _LIMIT + math.log(math.comb(meters, 2)) else None


def _trials(likelihood: BandedLikelihood, closed: Bool[np.ndarray, " lines"]) -> Iterator[_Trial]:
    """For each pair of like meters, the lines between them across which the readings differ by more."""
    grid, metered = likelihood.evidence.grid, np.asarray(likelihood.evidence.metered)
    apart, kv = _distances(likelihood), grid.bus_values("kv")
    possible = (
        metered[:, None] & metered[None] & (kv[:, None] == kv[None]) & ~np.eye(grid.n_buses, dtype=bool)
    )
    nearest = np.argsort(np.where(possible, apart, np.inf))[:, :_NEIGHBOURS]
    pairs = {(min(a, b), max(a, b)) for a, row in enumerate(nearest.tolist()) for b in row if possible[a, b]}
    pairs -= {(min(a, b), max(a, b)) for a, b in grid.ends.tolist()}
    rows = np.column_stack(_branches(grid, closed, None)[:3]).tolist()
    above = {child: (parent, line) for child, parent, line in rows}
    for a, b in sorted(pairs):
        stops = _path(above, a, b)
        lines = [line for _, line in stops if line is not None]
        at_meters = [place for place, (bus, _) in enumerate(stops) if metered[bus]]
        for first, last in pairwise(at_meters):
            promise = apart[stops[first][0], stops[last][0]] / max(apart[a, b], 1e-9)
            between = [line for _, line in stops[first:last] if line is not None]
            if promise > _SHORTCUT:
                typical = np.median(grid.impedance_pu[:, lines], axis=1)
                yield from (_Trial(promise, (a, b), line, typical) for line in {*between[:1], *between[-1:]})


def _distances(likelihood: BandedLikelihood) -> Float[np.ndarray, "buses buses"]:
    """The squared differences between meters, with each band in units of its noise."""
    evidence = likelihood.evidence
    noise = np.asarray(evidence.variances(likelihood.scales).noise)[:, np.asarray(evidence.metered)]
    whitened = (
        np.asarray(evidence.columns)[:, 0].T / np.repeat(np.median(noise, axis=1), evidence.widths) ** 0.5
    )
    return np.asarray(cdist(whitened, whitened, "sqeuclidean"))


def _path(above: dict[int, tuple[int, int]], start: int, end: int) -> list[tuple[int, int | None]]:
    """The buses from `start` to `end`, each with the line that follows it: none between two sources."""
    up, down = [start], [end]
    for climb in (up, down):
        while climb[-1] in above:
            climb.append(above[climb[-1]][0])
    while len(up) > 1 and len(down) > 1 and up[-2] == down[-2]:
        up.pop(), down.pop()
    rising: list[tuple[int, int | None]] = [(bus, above[bus][1]) for bus in up[:-1]]
    if up[-1] != down[-1]:
        rising.append((up[-1], None))
    return [*rising, *((bus, above[below][1]) for bus, below in pairwise(down[::-1])), (end, None)]


def _branches(grid: Grid, closed: Bool[np.ndarray, " lines"], trial: _Trial | None) -> Branches:
    """The tree `closed`, in which a trial's line takes the place of the one that it opens."""
    ends, impedance = grid.ends.copy(), grid.impedance_pu.T.copy()
    if trial:
        ends[trial.opened], impedance[trial.opened] = trial.ends, trial.impedance
    lines, root = np.flatnonzero(closed), grid.n_buses
    merged: Int[np.ndarray, "nodes 2"] = np.where(grid.source[ends], root, ends)[lines]
    links = coo_array((np.ones(len(lines)), tuple(merged.T)), shape=(root + 1, root + 1))
    order, above = breadth_first_order(links.tocsr(), root, directed=False)
    child, parent = np.where((above[merged[:, 0]] == merged[:, 1])[None], ends[lines].T, ends[lines].T[::-1])
    rank = np.zeros(root + 1, dtype=int)
    rank[order] = np.arange(len(order))
    leaves_first = np.argsort(-rank[child])
    return Branches(*(part[leaves_first] for part in (child, parent, lines, impedance[lines])))
