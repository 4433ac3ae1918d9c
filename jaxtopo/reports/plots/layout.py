"""Where buses and lines go on a map whose longer side is one unit."""

from collections import defaultdict, deque

import numpy as np
from jaxtyping import Bool, Float

from jaxtopo.grid import Grid

_POINTS = 17
_TREE_HEIGHT = 0.6
_PARALLEL_GAP = 0.022


def lay_out(
    grid: Grid, closed: Bool[np.ndarray, " lines"]
) -> tuple[Float[np.ndarray, "buses 2"], Float[np.ndarray, "lines points 2"]]:
    """The buses' places and the lines' curves: by the grid's coordinates, or else as a tree of `closed`."""
    places = np.array([bus.position or (np.nan, np.nan) for bus in grid.buses], dtype=float)
    # Exports often put every bus whose place is unknown at the origin.
    if np.isfinite(places).all() and len(np.unique(places, axis=0)) >= max(2, grid.n_buses / 4):
        places = (places - places.min(axis=0)) / np.ptp(places, axis=0).max()
        straight = np.ones(grid.n_lines, dtype=bool)
    else:
        places, straight = _tidy_tree(grid, closed)
    return places, _curves(grid, places, straight)


def _tidy_tree(
    grid: Grid, closed: Bool[np.ndarray, " lines"]
) -> tuple[Float[np.ndarray, "buses 2"], Bool[np.ndarray, " lines"]]:
    """Depth runs to the right; each leaf has a row, and each bus sits midway between its outer children."""
    children, in_tree = _spanning_forest(grid, closed)
    places = np.zeros((grid.n_buses, 2))
    order, stack, row = [], list(np.flatnonzero(grid.source)[::-1]), 0
    while stack:
        order.append(bus := stack.pop())
        places[children[bus], 0] = places[bus, 0] + 1
        stack.extend(reversed(children[bus]))
        if not children[bus]:
            places[bus, 1], row = -row, row + 1
    for bus in reversed(order):
        if children[bus]:
            places[bus, 1] = (places[children[bus][0], 1] + places[children[bus][-1], 1]) / 2
    places -= places.min(axis=0)
    return places / np.maximum(places.max(axis=0), (1, 4)) * (1, _TREE_HEIGHT), in_tree


def _spanning_forest(
    grid: Grid, closed: Bool[np.ndarray, " lines"]
) -> tuple[list[list[int]], Bool[np.ndarray, " lines"]]:
    """Each bus's children, breadth first from the sources, over an open line only where it must be."""
    neighbours = defaultdict(list)
    for line, (one, other) in enumerate(grid.ends.tolist()):
        neighbours[one].append((one, line, other))
        neighbours[other].append((other, line, one))
    children: list[list[int]] = [[] for _ in grid.buses]
    reached, in_tree = grid.source.copy(), np.zeros(grid.n_lines, dtype=bool)
    queues: dict[bool, deque[tuple[int, int, int]]] = {True: deque(), False: deque()}

    def leave(bus: int) -> None:
        for step in neighbours[bus]:
            queues[bool(closed[step[1]])].append(step)

    for source in np.flatnonzero(grid.source).tolist():
        leave(source)
    while queue := queues[True] or queues[False]:
        parent, line, bus = queue.popleft()
        if not reached[bus]:
            reached[bus] = in_tree[line] = True
            children[parent].append(bus)
            leave(bus)
    return children, in_tree


def _curves(
    grid: Grid, places: Float[np.ndarray, "buses 2"], straight: Bool[np.ndarray, " lines"]
) -> Float[np.ndarray, "lines points 2"]:
    """Parallel lines bow apart. Ties in a tree bow too, so as not to run along a branch."""
    ends = np.sort(grid.ends, axis=1)
    start, span = places[ends[:, 0]], places[ends[:, 1]] - places[ends[:, 0]]
    length = np.linalg.norm(span, axis=1, keepdims=True)
    normal = np.where(length > 0, span[:, ::-1] * (-1, 1) / np.maximum(length, 1e-12), (0, 1))
    bundles = defaultdict(list)
    for line, pair in enumerate(ends.tolist()):
        bundles[tuple(pair)].append(line)
    bow = np.zeros(grid.n_lines)
    for lines in bundles.values():
        bow[lines] = _PARALLEL_GAP * (np.arange(len(lines)) - (len(lines) - 1) / 2)
        if not straight[lines].any():
            bow[lines] += 0.1 * length[lines, 0]
    along = np.linspace(0, 1, _POINTS)[None, :, None]
    return start[:, None] + along * span[:, None] + 4 * along * (1 - along) * (bow[:, None] * normal)[:, None]
