"""The places among which meters are chosen."""

from collections.abc import Sequence
from itertools import compress

import numpy as np
from jaxtyping import Bool
from scipy.sparse import coo_array
from scipy.sparse.csgraph import dijkstra

from jaxtopo.grid import Grid
from jaxtopo.grid.wiring import PHASES
from jaxtopo.measurements.meter import Meter


def candidates(
    grid: Grid, loaded: Bool[np.ndarray, " buses"], listed: Sequence[Meter], read: Sequence[Meter], count: int
) -> list[Meter]:
    """The `listed` meters that are not `read`; if too few, the loads too, and then any bus on a loop.

    A place that has no meter yet has no name.
    """
    names, buses = {meter.name for meter in read}, set(grid.bus_names)
    found = [meter for meter in listed if meter.name not in names and meter.bus in buses]
    on_loop = np.isin(np.arange(grid.n_buses), grid.ends[grid.on_loop])
    for wanted in (loaded, on_loop):
        if len(found) >= count:
            break
        taken = {(meter.bus, phase) for meter in (*read, *found) for phase in _covered(meter)}
        places = (
            Meter("", grid.bus_names[bus], phase)
            for bus in np.flatnonzero(wanted & ~grid.source).tolist()
            for phase in _connections(grid, bus)
        )
        found += [place for place in places if (place.bus, place.phase) not in taken]
    return found


def _covered(meter: Meter) -> tuple[str, ...]:
    return ("", meter.phase) if meter.phase not in ("", PHASES) else ("", *PHASES, "ab", "bc", "ca")


def _connections(grid: Grid, bus: int) -> list[str]:
    if not (grid.has_phases and grid.unbalanced):
        return [""]
    own = [load.phase for load in grid.buses[bus].loads if load.kw] or [PHASES]
    return sorted({one for phase in own for one in (grid.bus_phases[bus] if phase == PHASES else [phase])})


def nearest_to_doubt(
    grid: Grid, doubtful: Bool[np.ndarray, " lines"], meters: Sequence[Meter], most: int
) -> list[Meter]:
    """At most so many: each end of a `doubtful` line takes its next nearest in turn, from its own side."""
    if len(meters) <= most:
        return list(meters)
    links = coo_array(
        (np.ones(grid.n_lines - doubtful.sum()), tuple(grid.ends[~doubtful].T)), (grid.n_buses,) * 2
    )
    hops = dijkstra(links.tocsr(), directed=False, indices=np.unique(grid.ends[doubtful]))
    hops = hops[:, [grid.bus_index(meter.bus) for meter in meters]]
    turn = np.where(np.isfinite(hops), hops.argsort(axis=1, kind="stable").argsort(axis=1), len(meters)).min(
        axis=0
    )
    # Within a turn they are spread over the grid, in case not all fit.
    order = np.lexsort((np.arange(len(meters)) * (np.sqrt(5) - 1) / 2 % 1, turn))
    return list(compress(meters, np.isin(np.arange(len(meters)), order[:most])))
