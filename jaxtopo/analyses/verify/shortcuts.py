"""Lines that the records might lack: between meters that read alike, though no line joins them."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import combinations, islice, pairwise
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.sparse import coo_array
from scipy.sparse.csgraph import shortest_path
from scipy.spatial.distance import cdist

from jaxtopo.grid import Grid, Line
from jaxtopo.grid.graph import build_graph
from jaxtopo.grid.wiring import PHASES
from jaxtopo.likelihoods.field.model import FieldModel
from jaxtopo.support.arrays import padded
from jaxtopo.support.programs import brief

# A line that carries much drops much, so its far end need not be the most alike of all.
_NEIGHBOURS = 7


class Shortcut(NamedTuple):
    """An open line, its prior share in one missing line, and the buses on the loop that it would close."""

    line: Line
    share: float
    between: Bool[np.ndarray, " buses"]


def shortcuts(
    grid: Grid, closed: Bool[np.ndarray, " lines"], likelihood: FieldModel, phases: Sequence[str], most: int
) -> list[Shortcut]:
    """The `most` promising ones of the tree `closed`, for meters on these `phases`.

    On the true tree, two meters are at least about as far apart as any two between them. A pair's promise is
    how far that fails. Meters on different phases cannot be compared, so up to half as many shortcuts more
    join such ends of branches, where ties mostly are, the nearest first.
    """
    by_phase = [_distances(likelihood, np.array(phases) == phase) for phase in sorted(set(phases))]
    read = np.array([buses for buses, _ in by_phase])
    anywhere = np.asarray(read.any(axis=0))
    prior = pair_shares(grid, closed, anywhere)
    graph, kv = build_graph(grid.source, grid.ends, closed), grid.bus_values("kv")
    above = {int(graph.tail[line]): (int(graph.head[line]), line) for line in graph.tree_line.tolist()}
    promising = [
        (max(apart[ends] for ends in pairwise(bus for bus, _ in stops if metered[bus])) / near, stops)
        for metered, apart in by_phase
        for pair in _alike(kv, metered, apart)
        for stops, near in [(_path(above, *pair), max(apart[pair], 1e-9))]
    ]
    on_tree = anywhere[graph.bus]
    tips = graph.bus[on_tree & (graph.count_beyond(on_tree) == 1)].tolist()
    unlike = [
        (a, b) for a, b in combinations(sorted(tips), 2) if kv[a] == kv[b] and not read[:, a] @ read[:, b]
    ]
    met, recorded = set[tuple[int, int, str]](), set(map(frozenset, grid.ends.tolist()))

    def along(paths: Iterable[list[tuple[int, int | None]]]) -> Iterator[Shortcut]:
        for stops in paths:
            buses, lines = [bus for bus, _ in stops], [line for _, line in stops if line is not None]
            for start, end, own, like in _lines_along(grid, kv, buses, lines):
                if {start, end} not in recorded and (start, end, own) not in met:
                    met.add((start, end, own))
                    line = replace(
                        like, from_bus=grid.bus_names[start], to_bus=grid.bus_names[end], closed=False
                    )
                    yield Shortcut(
                        line, float(prior[buses[0], buses[-1]]), np.isin(np.arange(grid.n_buses), buses)
                    )

    alike = along(stops for _, stops in sorted(promising, key=lambda entry: -entry[0]))
    near = along(_path(above, *pair) for pair in sorted(unlike, key=lambda pair: -prior[pair]))
    return [*islice(alike, most), *islice(near, most // 2)]


def pair_shares(
    grid: Grid, closed: Bool[np.ndarray, " lines"], metered: Bool[np.ndarray, " buses"]
) -> Float[np.ndarray, "buses buses"]:
    """The share of each pair of meters in one missing line: the larger, the fewer lines lie between."""
    ends = np.vstack([grid.ends[closed], np.argwhere(np.outer(grid.source, grid.source))])
    tree = coo_array((np.ones(len(ends)), tuple(ends.T)), (grid.n_buses,) * 2)
    weights = 1 / np.maximum(shortest_path(tree.tocsr(), directed=False), 1)
    return np.asarray(weights / max(np.triu(weights[metered][:, metered], 1).sum(), 2))


def _alike(
    kv: Float[np.ndarray, " buses"],
    metered: Bool[np.ndarray, " buses"],
    apart: Float[np.ndarray, "buses buses"],
) -> list[tuple[int, int]]:
    possible = metered[:, None] & metered[None] & (kv[:, None] == kv[None]) & ~np.eye(len(kv), dtype=bool)
    nearest = np.argsort(np.where(possible, apart, np.inf))[:, :_NEIGHBOURS].tolist()
    return sorted({(min(a, b), max(a, b)) for a, row in enumerate(nearest) for b in row if possible[a, b]})


def _lines_along(
    grid: Grid, kv: Float[np.ndarray, " buses"], buses: list[int], lines: list[int]
) -> Iterator[tuple[int, int, str, Line]]:
    """For each set of phases on a path: the buses nearest its ends that have them, and a typical line."""
    kinds = dict[tuple[float, str], list[Line]]()
    for index in lines:
        line, (start, end) = grid.lines[index], kv[grid.ends[index]]
        own, other = (line.wiring.from_phases, line.wiring.to_phases) if line.wiring else (PHASES, PHASES)
        if start == end and own == other and not grid.tapped[index]:
            kinds.setdefault((start, own), []).append(line)
    for (level, own), alike in kinds.items():
        fitting = [bus for bus in buses if kv[bus] == level and set(own) <= set(grid.bus_phases[bus])]
        yield fitting[0], fitting[-1], own, sorted(alike, key=lambda line: line.r_ohm)[len(alike) // 2]


def _distances(
    likelihood: FieldModel, chosen: Bool[np.ndarray, " meters"]
) -> tuple[Bool[np.ndarray, " buses"], Float[np.ndarray, "buses buses"]]:
    """The buses of these meters, and the squared differences between them, with each band over its noise."""
    window, bus = likelihood.window, np.asarray(likelihood.customers.bus)
    read = np.asarray(window.metered)
    noise = np.median(np.asarray(_variances(likelihood).noise)[:, read], axis=1)[np.asarray(window.band)]
    whitened = (np.asarray(window.columns)[:, :, 0] / noise[:, None] ** 0.5).reshape(len(bus), -1)
    at_bus = (bus == np.arange(likelihood.circuit.n_buses)[:, None]) & read & padded(chosen, len(bus))
    means = at_bus @ whitened / np.maximum(at_bus.sum(axis=1, keepdims=True), 1)
    return at_bus.any(axis=1), np.asarray(cdist(means, means, "sqeuclidean"))


_variances = brief(FieldModel.variances)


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
