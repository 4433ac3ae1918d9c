"""Topologies that might be the true one, each with the neighbours that it could be taken for."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxtopo.grid import Grid
from jaxtopo.grid.graph import build_graph

_BURN_IN, _FEWEST, _MOST = 3, 4, 100


class Trials(NamedTuple):
    """A pair is a true topology and a rival, in which the open point of one loop lies elsewhere.

    Attributes:
        truths: The true topologies.
        truth: Each pair's.
        loop: A number that the pairs of one loop of one truth share.
        lines: The line that is truly open, and the one that the rival opens in its place.
        odds: The prior odds of the rival against the truth.
    """

    truths: Bool[np.ndarray, "truths lines"]
    truth: Int[np.ndarray, " pairs"]
    loop: Int[np.ndarray, " pairs"]
    lines: Int[np.ndarray, "pairs 2"]
    odds: Float[np.ndarray, " pairs"]

    def rivals(self) -> Iterator[Bool[np.ndarray, " lines"]]:
        """That of each pair."""
        for truth, lines in zip(self.truth, self.lines, strict=True):
            yield self.truths[truth] ^ np.isin(np.arange(self.truths.shape[1]), lines)

    def mistaken(self, nats: Float[np.ndarray, "pairs *ways"]) -> Float[np.ndarray, "pairs *ways"]:
        """The probability of each rival being taken for the truth, if the readings are so many nats apart."""
        weights = (self.odds * np.exp(-nats).T).T
        totals = np.add.reduceat(weights, np.flatnonzero(np.diff(self.loop, prepend=-1)), axis=0)
        return np.asarray(weights / (1 + totals[self.loop]))

    def errors(self, nats: Float[np.ndarray, "pairs *ways"]) -> Float[np.ndarray, "*ways"]:
        """The expected line errors. A misplaced open point is two."""
        return np.asarray(2 * self.mistaken(nats).sum(axis=0) / len(self.truths))

    def by_line(self, nats: Float[np.ndarray, " pairs"]) -> Float[np.ndarray, " lines"]:
        """The probability of an error on each line."""
        wrong = np.repeat(self.mistaken(nats), 2)
        return np.bincount(self.lines.ravel(), wrong, self.truths.shape[1]) / len(self.truths)


def draw_trials(
    grid: Grid, start: Bool[np.ndarray, " lines"], weights: Float[np.ndarray, " lines"], pairs: int
) -> Trials:
    """About so many pairs, by Gibbs sampling of trees whose open lines have these `weights`.

    An open point moves only among lines of the same phases, which keeps every load supplied.
    """
    graph, rng = build_graph(grid.source, grid.ends, start), np.random.default_rng(0)
    opened, loops = graph.chords.copy(), graph.loops.T.copy()
    kind = np.unique(
        [line.wiring.to_phases if line.wiring else "abc" for line in grid.lines], return_inverse=True
    )[1]
    visits, truths, found = np.zeros(grid.n_lines), list[np.ndarray](), list[tuple[int, int, int, int]]()

    def places(loop: int) -> Int[np.ndarray, " some"]:
        free = (loops[loop] != 0) & (weights > 0) & (kind == kind[opened[loop]])
        return np.flatnonzero(free & (weights[opened[loop]] > 0))

    for sweep in range(_BURN_IN + _MOST):
        for loop in rng.permutation(len(opened)):
            if len(lines := places(loop)):
                # Few draws cover the lines better if each is drawn less readily for having been drawn.
                chances = weights[lines] * np.exp(
                    -np.minimum(visits[lines] * weights[lines].min() / weights[lines], 30)
                )
                opened[loop] = line = rng.choice(lines, p=chances / chances.sum())
                pivot = loops[loop] * loops[loop, line]
                loops -= np.outer(loops[:, line], pivot)
                loops[loop] = pivot
        if sweep < _BURN_IN:
            continue
        visits[opened] += 1
        for loop, line in enumerate(opened.tolist()):
            found += [
                (len(truths), len(truths) * len(opened) + loop, line, other)
                for other in places(loop)
                if other != line
            ]
        truths.append(~np.isin(np.arange(grid.n_lines), opened))
        if len(found) >= pairs and len(truths) >= _FEWEST:
            break
    table = np.array(found, dtype=int).reshape(-1, 4)
    loop = np.unique(table[:, 1], return_inverse=True)[1]
    return Trials(
        np.array(truths), table[:, 0], loop, table[:, 2:], weights[table[:, 3]] / weights[table[:, 2]]
    )
