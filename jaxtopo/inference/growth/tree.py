"""A tree with meters at its tips, and the edits that a search makes to it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float, Int

LEAST_OHM = 1e-4
"""What a line is given that a move would leave with nothing."""

# A fit would take long to leave a shorter one, as it goes by the logarithm.
_LEAST_SERVICE = 0.01
# Forks of two phases whose depths differ by less than this share, and so many ohms, start as one.
_ALIKE, _ALIKE_OHM = 0.1, 0.002


@dataclass(frozen=True, eq=False)
class Tree:
    """The meters are the first nodes, and the forks the rest. Each node has the line above it.

    Attributes:
        parent: -1 for the top fork, whose line comes from the source.
        cable: As the likelihood's parameters have it.
        bound: The forks that are a meter of several phases, and the channels of those.
    """

    meters: int
    parent: Int[np.ndarray, " nodes"]
    ohm: Float[np.ndarray, " nodes"]
    cable: Float[np.ndarray, "nodes 3"]
    bound: Bool[np.ndarray, " nodes"]

    @cached_property
    def above(self) -> Bool[np.ndarray, "nodes nodes"]:
        """Whether the column's node is on the way from the row's to the source, itself included."""
        above = np.zeros((len(self.parent),) * 2, dtype=bool)
        node = at = np.arange(len(self.parent))
        while len(node):
            above[node, at] = True
            node, at = node[self.parent[at] >= 0], self.parent[at][self.parent[at] >= 0]
        return above

    @cached_property
    def shared(self) -> Int[np.ndarray, "nodes nodes"]:
        """The last node that the ways to two nodes have in common."""
        shared = np.zeros(self.above.shape, dtype=int)
        for node in np.argsort(self.above.sum(axis=1)):
            shared[node] = np.where(self.above[:, node], node, shared[self.parent[node]])
        return shared

    @property
    def beyond(self) -> Bool[np.ndarray, "nodes meters"]:
        """The meters that each line feeds."""
        return self.above[: self.meters].T

    @property
    def depth(self) -> Float[np.ndarray, " nodes"]:
        """The ohms from the source."""
        return self.above @ self.ohm

    @property
    def children(self) -> Int[np.ndarray, " nodes"]:
        """How many each node has."""
        return np.bincount(self.parent + 1, minlength=len(self.parent) + 1)[1:]

    @property
    def optional(self) -> Bool[np.ndarray, " nodes"]:
        """The forks that another tree could lack."""
        return np.asarray((np.arange(len(self.ohm)) >= self.meters) & ~self.bound & (self.parent >= 0))

    @property
    def key(self) -> frozenset[bytes]:
        """What trees of one shape have in common."""
        return frozenset(map(bytes, self.beyond[self.meters :]))

    def regrafted(self, node: int, target: int, share: float, ohm: float) -> "Tree":
        """With `node` on a line of `ohm`, from that share of the way down the line to `target`.

        Short of the whole way, that is a new fork. All nodes keep their numbers until `pruned`.
        """
        parent, ohms, cable, bound = self.parent.copy(), self.ohm.copy(), self.cable, self.bound
        if share < 1:
            parent, ohms = np.append(parent, parent[target]), np.append(ohms, share * ohms[target])
            cable, bound = np.vstack([cable, cable[target]]), np.append(bound, False)
            parent[target], ohms[target] = len(parent) - 1, (1 - share) * ohms[target]
            target = len(parent) - 1
        parent[node], ohms[node] = target, ohm
        return Tree(self.meters, parent, ohms, cable, bound)

    def pruned(self, forks: Bool[np.ndarray, " nodes"] | None = None) -> "Tree":
        """Without these forks, and without any that parts no meters. All else keeps its depth."""
        count = self.beyond.sum(axis=1)
        most = np.zeros(len(count) + 1, dtype=int)
        np.maximum.at(most, self.parent, count)
        gone = (np.arange(len(count)) >= self.meters) & (most[:-1] == count)
        if forks is not None:
            gone |= forks & (count < self.meters)
        parent = self.parent.copy()
        while (skipped := gone[parent] & (parent >= 0)).any():
            parent[skipped] = self.parent[parent[skipped]]
        depth, number = np.append(self.depth, 0), np.append(np.cumsum(~gone) - 1, -1)
        ohm = depth[:-1] - depth[parent]
        return Tree(self.meters, number[parent][~gone], ohm[~gone], self.cable[~gone], self.bound[~gone])


def joined(
    shared: Float[np.ndarray, "meters meters"],
    weight: Float[np.ndarray, "meters meters"],
    site: Int[np.ndarray, " meters"],
) -> Tree:
    """Average linkage: those join first that are surest to share most. So do the channels of one `site`.

    `weight` is the inverse variance of each estimate in `shared`.
    """
    meters = len(site)
    sums, weights = shared * weight, weight.copy()
    parent, depth, bound = [-1] * meters, [*np.diag(shared)], [*(np.bincount(site)[site] > 1)]
    node, active = np.arange(meters), np.ones(meters, dtype=bool)
    sure = (sums - np.sqrt(weights)) / weights
    np.fill_diagonal(sure, -np.inf)

    def join(members: np.ndarray, forced: bool) -> None:
        first = members[0]
        for one in node[members]:
            parent[one] = len(parent)
        # Channels of one meter share nothing that this can see, so their fork lies at the one above.
        depth.append(-np.inf if forced else sure[first, members[1]])
        parent.append(-1)
        bound.append(forced)
        node[first], active[members[1:]] = len(parent) - 1, False
        for table in (sums, weights):
            table[first] = table[:, first] = table[members].sum(axis=0)
        sure[members] = sure[:, members] = -np.inf
        others = active & (np.arange(meters) != first)
        row = (sums[first] - np.sqrt(weights[first])) / weights[first]
        sure[first, others] = sure[others, first] = row[others]

    for one in np.flatnonzero(np.bincount(site) > 1):
        join(np.flatnonzero(site == one), True)
    while active.sum() > 1:
        join(np.array(divmod(sure.argmax(), meters)), False)
    parents, depths = np.array(parent), np.append(depth, 0)
    for at in reversed(range(len(parent))):
        depths[at] = max(depths[at], depths[parent[at]] + (_LEAST_SERVICE if at < meters else LEAST_OHM))
    return Tree(meters, parents, depths[:-1] - depths[parents], np.zeros((len(parent), 3)), np.array(bound))


def zipped(
    tree: Tree,
    phase: Int[np.ndarray, " meters"],
    coupled: Float[np.ndarray, "meters meters"],
    weight: Float[np.ndarray, "meters meters"],
) -> Tree:
    """From the top down, a fork's lines with no phase in common become one, the best coupled first."""
    parent, depth, fed = tree.parent.copy(), tree.depth, 1.0 * tree.beyond
    phases, sums = fed @ (phase[:, None] == np.arange(3)), coupled * weight
    waiting = [int(parent.argmin())]
    while waiting:
        fork = waiting.pop()
        lines = np.flatnonzero((parent == fork) & tree.optional & np.isin(np.arange(len(parent)), parent))
        while (apart := phases[lines] @ phases[lines].T == 0).any():
            mean = fed[lines] @ sums @ fed[lines].T / (fed[lines] @ weight @ fed[lines].T + 1e-30)
            pair = lines[[*divmod(np.where(apart, mean, -np.inf).argmax(), len(lines))]]
            short, long = pair[np.argsort(depth[pair])]
            parent[long], lines = short, lines[lines != long]
            if depth[long] < (1 + _ALIKE) * depth[short] + _ALIKE_OHM:
                parent[parent == long] = short
            fed[short] += fed[long]
            phases[short] += phases[long]
        waiting += lines.tolist()
    depth = np.append(depth, 0)
    return Tree(tree.meters, parent, depth[:-1] - depth[parent], tree.cable, tree.bound).pruned()
