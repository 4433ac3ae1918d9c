"""How unlike two meters read, and which meters stand for the two ends of a line."""

from typing import Any, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Array, Bool, Float, Int
from scipy.sparse import coo_array
from scipy.sparse.csgraph import dijkstra

from jaxtopo.case import Case
from jaxtopo.grid import Grid
from jaxtopo.grid.wiring import PHASES
from jaxtopo.measurements.meter import places_of
from jaxtopo.support.arrays import namespace

Values: TypeAlias = Any
"""An array of NumPy if the case is concrete, so that a new grid compiles nothing, and else of JAX."""


class Steps(NamedTuple):
    """The changes of the squared voltages and of kW, which are zero where they are not `seen`."""

    voltage: Float[Values, "steps columns"]
    seen: Float[Values, "steps columns"]
    kw: Float[Values, "steps columns"] | None


class Across(NamedTuple):
    """The variance of the difference across each line, the lines between its meters, and if it has any."""

    variance: Float[Array, " lines"]
    span: Float[Array, " lines"]
    known: Bool[Array, " lines"]


def steps_of(case: Case, lag: int, *, with_kw: bool, sources: bool = False) -> Steps:
    """Over `lag` readings. With `sources`, and if the columns are the buses, a source stands still."""
    readings, xp = case.readings, namespace(case.readings)
    still = (case.grid.source if sources and case.meters is None else np.zeros(len(case.columns), bool))[None]
    lag = min(lag, readings.samples)
    squared, observed = xp.asarray(readings.voltage_pu) ** 2 * ~still, xp.asarray(readings.observed) | still
    seen, kw = 1.0 * (observed[lag:] & observed[:-lag]), None
    if with_kw and readings.p_kw is not None:
        kw = seen * xp.nan_to_num(xp.asarray(readings.p_kw)[lag:] - xp.asarray(readings.p_kw)[:-lag])
    return Steps(seen * (squared[lag:] - squared[:-lag]), seen, kw)


def distances(steps: Steps) -> Float[Values, "columns columns"]:
    """The mean square of each pair's difference, less what their two loads explain; infinite if unknown."""
    xp, (voltage, seen, kw) = namespace(steps), steps
    count, squares = seen.T @ seen, (voltage**2).T @ seen
    left = squares + squares.T - 2 * voltage.T @ voltage
    if kw is not None:
        size = xp.sqrt((kw**2).T @ seen) + 1e-30
        along = ((kw * voltage).T @ seen - kw.T @ voltage) / size
        overlap = xp.clip(kw.T @ kw / (size * size.T), -0.999, 0.999)
        left -= (along**2 + along.T**2 + 2 * overlap * along * along.T) / (1 - overlap**2)
    return xp.where(count > 0, xp.maximum(left, 0) / xp.maximum(count, 1), np.inf)


def hops(grid: Grid, buses: Int[np.ndarray, " some"]) -> Float[np.ndarray, "some buses"]:
    """The fewest candidate lines from these buses to each other."""
    links = coo_array((np.ones(grid.n_lines), tuple(grid.ends.T.astype(np.int32))), shape=(grid.n_buses,) * 2)
    return np.asarray(dijkstra(links.tocsr(), directed=False, indices=buses, unweighted=True))


def across_lines(case: Case, lag: int, *, with_kw: bool) -> Across:
    """For each line that can move, between the nearest meters of one phase on its two sides.

    Where several phases have such a pair, the nearer pairs count for more.
    """
    grid, lines = case.grid, np.flatnonzero(case.movable)
    steps = steps_of(case, lag, with_kw=with_kw, sources=True)
    xp, apart, rows = namespace(steps), distances(steps), np.arange(len(lines))
    bus, phases = places_of(grid, case.columns)[:, 0], np.array([meter.phase for meter in case.columns])
    away = np.stack([hops(grid, end)[:, bus] for end in grid.ends[lines].T])
    away = xp.where((away < away[::-1]) & steps.seen.any(axis=0)[None, None], away, np.inf)
    carried = [wiring.to_phases if (wiring := grid.lines[line].wiring) else PHASES for line in lines]
    totals = np.zeros((3, len(lines)))
    for phase in np.unique(phases):
        usable = np.array([set(phase) <= set(own) for own in carried], dtype=bool)[:, None] & (
            phases == phase
        )
        own = xp.where(usable[None], away, np.inf)
        first, second = own.argmin(axis=2)
        span, variance = 1 + own[0, rows, first] + own[1, rows, second], apart[first, second]
        known = xp.isfinite(span + variance)
        span, variance = xp.where(known, span, 1), xp.where(known, variance, 0)
        totals = totals + (known / span**2)[None] * xp.stack([xp.ones(len(lines)), variance, span])
    weight, variance, span = xp.pad(totals, ((0, 0), (0, 1)))[:, _positions(case.movable)]
    known, weight = weight > 0, xp.where(weight > 0, weight, 1)
    return Across(variance / weight, xp.where(known, span / weight, 1), known)


def _positions(chosen: Bool[np.ndarray, " lines"]) -> Int[np.ndarray, " lines"]:
    """Each line's position among the chosen ones, and one past the last for the others."""
    return np.where(chosen, chosen.cumsum() - 1, chosen.sum())
