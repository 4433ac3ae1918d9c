"""The posterior around one fit. Given the rest of a tree, where a subtree hangs is one softmax."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import gammaln, log_ndtr, logsumexp

from jaxtopo.inference.growth.fitting import Fit
from jaxtopo.inference.growth.moves import Prices, prices

# The nats by which a line's length must be clear, for its coupling to be.
_SHOWN = 5


@dataclass(frozen=True, eq=False)
class Weights:
    """`apart` is the distance of each two meters over that of neighbours; zero if it is not known."""

    fit: Fit
    apart: Float[np.ndarray, "meters meters"] | None = None

    @cached_property
    def prices(self) -> Prices:
        """Those of all moves."""
        return prices(self.fit)

    @cached_property
    def places(self) -> Float[np.ndarray, "nodes nodes 2"]:
        """The logarithm of each place's probability, for each subtree. One that cannot move stays."""
        return self._weighed(self.prices.cost)

    def _weighed(self, cost: Float[np.ndarray, "nodes nodes 2"]) -> Float[np.ndarray, "nodes nodes 2"]:
        tree, constants = self.fit.tree, self.fit.constants
        nodes, free = np.arange(len(tree.ohm)), tree.parent >= 0
        is_fork, inside = nodes >= tree.meters, tree.bound & (nodes < tree.meters)
        weight = np.array([0, np.log(constants.fork_odds)]) - cost - self._far[..., None]
        # Forks come at a rate along the lines, so each ohm without one costs that much.
        weight -= constants.fork_odds * self.prices.ohm * is_fork[:, None, None]
        weight[:, ~is_fork | tree.bound, 0] = weight[:, inside, 1] = weight[tree.above.T] = -np.inf
        # A fork of two lines goes with the one that leaves, so it is no place to hang it.
        last = free & (tree.children[tree.parent] == 2)
        weight[nodes[last], tree.parent[last], 0] = -np.inf
        fixed = ~free | inside
        weight[fixed] = np.where(self.present[fixed], 0, -np.inf)
        return np.asarray(weight - logsumexp(weight, axis=(1, 2), keepdims=True))

    @cached_property
    def present(self) -> Bool[np.ndarray, "nodes nodes 2"]:
        """The places that leave the tree's shape as it is."""
        tree = self.fit.tree
        own = tree.parent[:, None] == np.arange(len(tree.ohm))
        own |= np.diag(tree.parent < 0)
        sibling = tree.parent[:, None] == tree.parent
        return np.stack([own, (own | sibling) & (tree.children[tree.parent] == 2)[:, None]], axis=-1)

    @cached_property
    def _far(self) -> Float[np.ndarray, "nodes nodes"]:
        """The prior's cost of joining a subtree to a branch whose nearest other meter is far from it."""
        tree = self.fit.tree
        if self.apart is None:
            return np.zeros((len(tree.ohm),) * 2)
        to_meters = np.array([self.apart[fed].min(axis=0) for fed in tree.beyond])
        to_meters[tree.beyond] = self.apart.max()
        least = np.array([to_meters[:, fed].min(axis=1) for fed in tree.beyond]).T
        return np.asarray(self.fit.constants.nearness * np.log1p(least))

    @cached_property
    def absent(self) -> Float[np.ndarray, " nodes"]:
        """The log odds that each line has no length, by Laplace's method with all other lines fitted anew."""
        return absent(self.fit, self.fit.tree.ohm, np.diag(self.fit.covariance))

    @property
    def uncoupled(self) -> float:
        """The chance that a line's phases do not move each other, going by the lines that show it."""
        fit, constants = self.fit, self.fit.constants
        strength = np.hypot(*fit.coupling[0, 1:])
        seen = (fit.members.any(axis=2).sum(axis=0) > 1) & (self.absent < -_SHOWN) & fit.tree.optional
        weak = strength[seen] < constants.neutral / 4
        return float((constants.uncoupled + weak.sum()) / (1 + seen.sum()))

    def _without_coupling(self) -> Float[np.ndarray, "nodes nodes 2"]:
        """The costs, if branches may be uncoupled.

        A subtree then passes unseen along one that lacks its phases.
        """
        tree, cost, price = self.fit.tree, self.prices.cost, -np.log(self.uncoupled)
        phases, found, depth = np.sign(self.fit.members.sum(axis=2)), cost.copy(), tree.depth
        reach = (tree.beyond * depth[: tree.meters]).max(axis=1)
        unseen = (phases.T @ phases == 0) & (depth < reach[:, None])
        hidden = cost[..., 0] + price
        for line in np.argsort(tree.above.sum(axis=1))[1:]:
            rows = unseen[:, line]
            hidden[rows, line] = hidden[rows, tree.parent[line]]
            anywhere = hidden[rows, line, None] - np.log([1, max(tree.ohm[line], 1e-9)])
            found[rows, line] = np.minimum(cost[rows, line], anywhere)
        return found

    @property
    def probability(self) -> Float[np.ndarray, " nodes"]:
        """That a line feeds just each node's meters: it has a length, and no subtree lies across it."""
        tree, chance = self.fit.tree, np.exp(self._weighed(self._without_coupling()))
        above = 1.0 * tree.above
        within, own_line = chance.sum(axis=2) @ above - chance[..., 1], chance[..., 1]
        stays = np.where(tree.above, within + own_line, 1 - within)
        # A subtree takes its own lines along.
        across = np.where(tree.above.T, 0, 1 / np.clip(stays, 1e-12, 1) - 1).sum(axis=0)
        found = 1 / (1 + across + np.exp(np.minimum(self.absent, 50)))
        return np.asarray(np.where(tree.optional, found, 1))


def averaged(searches: Sequence[Weights]) -> Float[np.ndarray, " nodes"]:
    """The probability of each line of the first tree, as the mean over all.

    One posterior sees only the trees next to its own. Searches on other readings end elsewhere, wherever the
    start or the model's error decided.
    """
    tree = searches[0].fit.tree
    each = [
        dict(zip(map(np.ndarray.tobytes, one.fit.tree.beyond), one.probability, strict=True))
        for one in searches
    ]
    mean = [np.mean([own.get(fed.tobytes(), 0) for own in each]) for fed in tree.beyond]
    return np.asarray(np.where(tree.optional, mean, 1))


def absent(
    fit: Fit, ohm: Float[np.ndarray, " nodes"], variance: Float[np.ndarray, " nodes"]
) -> Float[np.ndarray, " nodes"]:
    """As `Weights.absent`, from these estimates.

    A fork's odds are shared among the sets of lines that it could have.
    """
    own, others = fit.tree.children, fit.tree.children[fit.tree.parent] - 1
    sets = gammaln(own + others + 1) - gammaln(own + 1) - gammaln(others + 1)
    error = np.sqrt(fit.temperature * np.maximum(variance, 1e-18))
    mass = np.log(fit.constants.fork_odds * error * np.sqrt(2 * np.pi)) + log_ndtr(ohm / error)
    return np.asarray(np.where(fit.tree.optional, -((ohm / error) ** 2) / 2 - mass + sets, -np.inf))
