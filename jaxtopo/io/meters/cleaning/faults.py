"""Readings that a meter got wrong, told from real events by what the nearest meters saw."""

from functools import cached_property, lru_cache

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.ndimage import median_filter
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from jaxtopo.grid import Grid
from jaxtopo.grid.wiring import PHASES
from jaxtopo.io.meters.cleaning.distances import from_sources, impedance_graph
from jaxtopo.io.meters.names.channels import Channel, on_centre_tap

SMALLEST_SPIKE_PU = 0.02
LARGEST_SERVICE_DROP_PU = 0.05
"""What a home's own load can do to its voltage through its service line, unseen by any peer."""

SHORTEST_STUCK_RUN = 6

_PEERS = 8

# The statutory band, and the range of a regulator.
_FURTHEST_LEVEL_PU = 0.1
_WILDEST_MOVE_PU = 0.08

# An ohm at 230 V, which is weaker than any service.
_STEEPEST_PU_PER_KW = 0.02


class Faults:
    """Judges meters against their peers. Their voltages are per unit."""

    def __init__(self, grid: Grid, meters: list[Channel]) -> None:
        voltages = [meter.voltage for meter in meters]
        self._grid, self._meters, self._voltages = grid, meters, voltages
        self._buses = np.array([meter.owner.bus for meter in meters])
        self._excursion = lru_cache(maxsize=256)(lambda meter: _excursion(voltages[meter]))

    def is_alien(self, meter: int) -> bool:
        """Whether its level or its moves are such as no meter has at that place in the grid."""
        levels, moves = self._habits
        if moves[meter] > _WILDEST_MOVE_PU:
            return True
        if abs(levels[meter] - 1) <= _FURTHEST_LEVEL_PU and moves[meter] <= SMALLEST_SPIKE_PU:
            return False
        if not len(peers := self._by_distance(meter)[:_PEERS]):
            return False
        # Where there are enough, the closest may have the same fault.
        rank = int(len(peers) > 3)
        apart = np.sort(np.abs(levels[peers] - levels[meter]))[rank] > _FURTHEST_LEVEL_PU
        restless = moves[meter] > max(SMALLEST_SPIKE_PU, 5 * np.sort(moves[peers])[-1 - rank])
        return bool(restless or (apart and abs(levels[meter] - 1) > _FURTHEST_LEVEL_PU))

    def spikes(self, meter: int) -> Int[np.ndarray, " spikes"]:
        """The times of large, rare excursions of one or two readings that nothing accounts for."""
        moves = np.abs(np.diff(_present(self._voltages[meter])))
        if len(moves) < 4 or moves.max() <= SMALLEST_SPIKE_PU:
            return np.zeros(0, int)
        # Twelve median moves are eleven standard deviations of white noise.
        bar = max(SMALLEST_SPIKE_PU, 12 * _usual(moves), 3.5 * self._usual_resolution)
        # A reading is at most two moves from the running median.
        if 2 * moves.max() <= bar:
            return np.zeros(0, int)
        excursion = self._excursion(meter)
        times = np.flatnonzero(np.abs(excursion) > bar)
        times = times[~_by_own_load(excursion[times], times, self._meters[meter].values.get("p"))]
        peers = self._witnesses(meter) if len(times) else times
        if not len(peers):
            return times[:0]
        shares = np.array([self._excursion(peer)[times] for peer in peers]) / excursion[times]
        times = times[np.fmax.reduce(shares) < 0.25]
        if len(times) > max(3, len(moves) / 50):
            # So many are the habit of a large load on a weak service; only what dwarfs them is a fault.
            sizes = np.abs(excursion[times])
            return times[sizes > 3 * np.median(sizes)]
        return times

    def stuck(self, meter: int) -> Int[np.ndarray, " stuck"]:
        """The times at which the meter repeated a value although its voltage must have moved visibly."""
        times = np.flatnonzero(~np.isnan(self._voltages[meter]))
        repeats = np.diff(self._voltages[meter][times]) == 0
        starts = np.flatnonzero(np.concatenate([[True], ~repeats]))
        lengths = np.diff(starts, append=len(times))
        long = lengths >= SHORTEST_STUCK_RUN
        if not long.any():
            return times[:0]
        others = lengths[~long].sum()
        has_record = others >= SHORTEST_STUCK_RUN
        if has_record:
            repeat_chance = (others - (~long).sum() + 1) / (others + 2)
            long &= (lengths - 1) * np.log(repeat_chance) + np.log(len(times)) < np.log(1e-3)
        elif self._depth[meter] <= 1e-3 * np.median(self._depth):
            return times[:0]
        peers = self._peers(meter) if long.any() else times[:0]
        if not len(peers):
            return times[:0]
        bounds = np.stack([times[starts[long]], times[starts[long] + lengths[long] - 1] + 1], axis=1).ravel()
        ranges = np.array([_ranges(self._voltages[peer], bounds) for peer in peers])
        expected = _at_depth(ranges, self._depth[peers] - self._depth[meter])
        resolution = self._usual_resolution
        if has_record:
            resolution = max(resolution, _resolution(self._voltages[meter]))
        long[long] = expected > np.maximum(3.5 * resolution, np.fmin.reduce(ranges) / 2)
        frozen = np.repeat(long, lengths)
        # The first value of a run is the last sound one.
        frozen[starts[1:]] = False
        return times[frozen]

    @cached_property
    def _usual_resolution(self) -> float:
        sample = self._voltages[:: len(self._voltages) // 100 + 1]
        steps = [step for values in sample if (step := _resolution(values))]
        return float(np.median(steps)) if steps else 0.0

    @cached_property
    def _graph(self) -> csr_array:
        return impedance_graph(self._grid)

    @cached_property
    def _depth(self) -> Float[np.ndarray, " meters"]:
        return from_sources(self._grid)[self._buses]

    @cached_property
    def _habits(self) -> Float[np.ndarray, "2 meters"]:
        """Each meter's usual level, and a move that it makes every few readings."""
        moves = (np.abs(np.diff(_present(values))) for values in self._voltages)
        usual = [np.quantile(own, 0.75) if len(own) else 0 for own in moves]
        return np.array([list(map(usual_level, self._voltages)), usual])

    @cached_property
    def _conductors(self) -> Bool[np.ndarray, "meters 3"]:
        """The phases of the primary that each meter is known to see."""
        known = ["" if on_centre_tap(meter, self._grid) else meter.phase for meter in self._meters]
        return np.array([[phase in phases for phase in PHASES] for phases in known])

    def _peers(self, meter: int) -> Int[np.ndarray, " peers"]:
        """The nearest meters that are not known to be on another phase."""
        nearest, own = self._by_distance(meter), self._conductors[meter]
        theirs = self._conductors[nearest]
        return nearest[(theirs & own).any(axis=1) | ~theirs.any(axis=1) | ~own.any()][:_PEERS]

    def _witnesses(self, meter: int) -> Int[np.ndarray, " peers"]:
        """Meters among which some would have seen a true event, even one on a single phase."""
        nearest, own = self._by_distance(meter), self._conductors[meter]
        if not (self._grid.has_phases or self._conductors.any()):
            return nearest[:_PEERS]
        near = nearest[: len(PHASES) * _PEERS]
        unsure = near[~self._conductors[near].any(axis=1) | ~own.any()]
        return np.concatenate([unsure, nearest[(self._conductors[nearest] & own).any(axis=1)][:_PEERS]])

    def _by_distance(self, meter: int) -> Int[np.ndarray, " others"]:
        distance = dijkstra(self._graph, directed=False, indices=self._buses[meter])[self._buses]
        distance[meter] = np.inf
        nearest = np.argsort(distance, kind="stable")
        return nearest[np.isfinite(distance[nearest])]


def usual_level(voltage: Float[np.ndarray, " times"]) -> float:
    """The lower median of the readings, which is one of them."""
    present = _present(voltage)
    middle = (len(present) - 1) // 2
    return float(np.partition(present, middle)[middle])


def implausible(voltage: Float[np.ndarray, " times"], level: float) -> Bool[np.ndarray, " times"]:
    """Readings that differ by over a quarter from the usual `level`: outages, lost phases, error codes."""
    return np.abs(voltage - level) > level / 4


def _by_own_load(
    excursion: Float[np.ndarray, " spikes"],
    times: Int[np.ndarray, " spikes"],
    p_kw: Float[np.ndarray, " times"] | None,
) -> Bool[np.ndarray, " spikes"]:
    """Which excursions the meter's own load explains, or may do where its power is not known."""
    small = np.abs(excursion) <= LARGEST_SERVICE_DROP_PU
    if p_kw is None or not len(times) or len(moves := np.abs(np.diff(_present(p_kw)))) < 4:
        return small
    against = -np.sign(excursion) * _excursion(p_kw)[times]
    needed = np.maximum(3 * _usual(moves), np.abs(excursion) / _STEEPEST_PU_PER_KW)
    return np.where(np.isnan(against), small, against > needed)


def _present(values: Float[np.ndarray, " times"]) -> Float[np.ndarray, " present"]:
    return values[~np.isnan(values)]


def _usual(moves: Float[np.ndarray, " moves"]) -> float:
    """A little below the median, as each spike makes two large moves."""
    rank = int(0.4 * (len(moves) - 1) + 0.5)
    return float(np.partition(moves, rank)[rank])


def _resolution(values: Float[np.ndarray, " times"]) -> float:
    steps = np.diff(np.unique(_present(values)))
    return float(steps.min()) if len(steps) else 0.0


def _excursion(values: Float[np.ndarray, " times"]) -> Float[np.ndarray, " times"]:
    """The departure from a running median, which follows steps but not spikes."""
    excursion, present = values.copy(), _present(values)
    if len(present) < 5:
        return np.full(len(values), np.nan)
    excursion[~np.isnan(values)] -= median_filter(present, 5, mode="mirror")
    return excursion


def _ranges(
    values: Float[np.ndarray, " times"], bounds: Int[np.ndarray, " bounds"]
) -> Float[np.ndarray, " runs"]:
    padded = np.append(values, np.nan)
    return (np.fmax.reduceat(padded, bounds) - np.fmin.reduceat(padded, bounds))[::2]


def _at_depth(
    ranges: Float[np.ndarray, "peers runs"], deeper: Float[np.ndarray, " peers"]
) -> Float[np.ndarray, " runs"]:
    """The peers' ranges, carried to the meter's depth along a Theil-Sen line, as sources are calmer."""
    upper, lower = np.nonzero(deeper[:, None] - deeper > 1e-3 * np.abs(deeper).max())
    slopes = (ranges[upper] - ranges[lower]) / (deeper[upper] - deeper[lower])[:, None]
    return _median(ranges - np.maximum(_median(slopes), 0) * np.maximum(deeper, 0)[:, None])


def _median(values: Float[np.ndarray, "rows runs"]) -> Float[np.ndarray, " runs"]:
    """The lower median of each column's numbers; zero where it has none."""
    if not len(values):
        return np.zeros(values.shape[1])
    middle = np.maximum((~np.isnan(values)).sum(axis=0) - 1, 0) // 2
    return np.nan_to_num(np.sort(values, axis=0)[middle, np.arange(values.shape[1])])
