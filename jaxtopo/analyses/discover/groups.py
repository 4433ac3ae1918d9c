"""Which meters share a transformer, and which a phase.

Blocks merge in the order of their likeness, where that is likelier than not. Transformers on one line share a
little too, so it is the size of the shared impedance that decides.
"""

import heapq
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.spatial import KDTree
from scipy.special import expit, log_ndtr, logsumexp, ndtri, softmax

from jaxtopo.analyses.discover.blocks import ORDERS, PATTERNS, Blocks, OwnSteps
from jaxtopo.constants import TreeConstants

# Below this many standard errors, a block looks at no partner but its likeliest.
_FAINTEST = 2.0
# The sizes that a hypothesis is summed over, as factors on its usual one.
_SIZES = np.exp(0.6 * ndtri((np.arange(20) + 0.5) / 20))
# Half of what two blocks share is a line: any size up to so many e-folds above a transformer's.
_LONGEST = 7
# An estimate has Student's t of so many degrees, and is off by this share, as the loads' size is a guess.
_FREEDOM, _ROUGH = 5, 0.13
# The odds that the phases of one transformer do not move each other.
_SILENT = 0.3


class Known(NamedTuple):
    """What the records say of each channel, in numbers; -1 or NaN for nothing.

    Those of one `site` are one meter.
    """

    site: Int[np.ndarray, " meters"]
    transformer: Int[np.ndarray, " meters"]
    phase: Int[np.ndarray, " meters"]
    position: Float[np.ndarray, "meters 2"]

    def of(self, chosen: np.ndarray) -> "Known":
        """Of some channels, with their sites numbered anew."""
        return Known(np.unique(self.site[chosen], return_inverse=True)[1], *(one[chosen] for one in self[1:]))

    @property
    def spacing(self) -> float:
        """The usual distance from one place with meters to the next; NaN unless there are a few."""
        places = np.unique(self.position[np.isfinite(self.position).all(axis=1)], axis=0)
        return float(np.median(KDTree(places).query(places, 2)[0][:, 1])) if len(places) > 2 else np.nan


class Groups(NamedTuple):
    """Transformers are numbered by their first channel, and phases as most records have them.

    Attributes:
        whole: For each transformer, the probability that no other block belongs to it.
    """

    transformer: Int[np.ndarray, " meters"]
    phase: Int[np.ndarray, " meters"]
    probability: Float[np.ndarray, " meters"]
    whole: Float[np.ndarray, " transformers"]


class _Link(NamedTuple):
    """The likeliest order of a block's phases, its probability, and the log odds of one transformer."""

    order: int
    sure: float
    odds: float


def find_groups(
    steps: OwnSteps,
    known: Known,
    amperes: Float[np.ndarray, " meters"],
    constants: TreeConstants,
) -> Groups:
    """`amperes` is the usual step of each channel's current. A recorded transformer is taken as right."""
    merging = _Merging(Blocks(steps, known.site, amperes, constants.group_temperature), known, constants)
    merging.run(merging.alive.copy(), forced=False)
    for stated in np.unique(known.transformer[known.transformer >= 0]):
        merging.run(merging.alive & (merging.stated == stated), forced=True)
    return merging.groups()


class _Merging:
    def __init__(self, blocks: Blocks, known: Known, constants: TreeConstants) -> None:
        self._blocks, self._known, self._constants, self._spacing = blocks, known, constants, known.spacing
        sites = range(known.site.max() + 1)
        self.alive, self._turn = np.ones(len(sites), dtype=bool), np.zeros(len(sites), dtype=int)
        self.stated = np.array([known.transformer[blocks.channels(one)].max() for one in sites])
        self._probability = np.ones(len(known.site))
        self._refused = [dict[int, int]() for _ in sites]

    def run(self, among: Bool[np.ndarray, " blocks"], *, forced: bool) -> None:
        """A block's likeliest partner is looked for again only when its turn comes, if that has changed."""
        waiting = [self._partner(one, among, forced) for one in np.flatnonzero(among).tolist()]
        heapq.heapify(waiting)
        while waiting:
            _, one, other, turn, other_turn = heapq.heappop(waiting)
            if other < 0 or not among[one] or turn != self._turn[one]:
                continue
            if among[other] and other_turn == self._turn[other]:
                if (link := self._link(one, other)).odds > 0:
                    self._merge(one, other, link)
                    among[other] = False
                else:
                    self._refused[one][other], self._refused[other][one] = other_turn, turn
            heapq.heappush(waiting, self._partner(one, among, forced))

    def _partner(self, one: int, among: np.ndarray, forced: bool) -> tuple[float, int, int, int, int]:
        possible = among & (
            (self.stated == self.stated[one]) | (np.minimum(self.stated, self.stated[one]) < 0)
        )
        refused = (
            []
            if forced
            else [two for two, turn in self._refused[one].items() if among[two] and turn == self._turn[two]]
        )
        possible[[one, *refused]] = False
        scores = self._blocks.scores(one, others := np.flatnonzero(possible)).max(axis=1)
        if not len(others) or (refused and scores.max() < _FAINTEST):
            return 0.0, one, -1, 0, 0
        other = int(others[scores.argmax()])
        return -scores.max(), one, other, self._turn[one], self._turn[other]

    def _votes(self, block: int) -> Float[np.ndarray, "3 3"]:
        """How many channels on each of its phases are recorded on each phase."""
        return np.array(
            [np.bincount(self._known.phase[own] + 1, minlength=4)[1:] for own in self._blocks.phases(block)]
        )

    def _link(self, one: int, other: int) -> _Link:
        blocks, constants = self._blocks, self._constants
        (score, per_ohm), channels = blocks.shared(one, other), [blocks.channels(two) for two in (one, other)]
        patterns = (PATTERNS * np.outer(*blocks.used([one, other]))).reshape(6, -1)
        # A block is likely to be the rest of a far larger one, or of one that lacks just its phases.
        completes, sizes = ~(patterns == 1).any(axis=1), np.array([*map(len, channels)])
        others = max(self.alive.sum() - 1, 1)
        small = constants.fewest_meters * (np.ptp(1 / sizes) + completes * (1 - 1 / sizes.max()) / others)
        votes = self._votes(one) + self._votes(other)[np.argsort(ORDERS, axis=1)]
        agreed = votes[:, np.arange(3), ORDERS].sum(axis=2).max(axis=1)
        # Where the two estimates favour different orders, neither is sure.
        both = np.maximum([score, score, blocks.scores(one, np.array([other]))[0]], 0)
        weight = (
            np.mean(both**2, axis=0) / 2 + agreed * np.log(2 / constants.wrong_phase - 2) + np.log1p(small)
        )
        order = int(weight.argmax())
        alike = (patterns == patterns[order]).all(axis=1)
        sure = float(softmax(weight)[alike].sum())
        if self.stated[one] == self.stated[other] >= 0:
            return _Link(order, sure, np.inf)

        def evidence(ohms: Float[np.ndarray, " sizes"]) -> float:
            expected = per_ohm[order] * ohms
            variance = 1 + (_ROUGH * expected) ** 2
            tails = (_FREEDOM + 1) / 2 * np.log1p((score[order] - expected) ** 2 / (_FREEDOM * variance))
            return float(logsumexp(-tails - np.log(variance) / 2))

        # The partner and the order were picked as the best of many, which chance alone makes look good.
        by_chance = np.log(len(_SIZES) * others / alike.mean()) - max(score[order], 0) ** 2 / 2
        a_line = log_ndtr(score[order] - per_ohm[order] * constants.transformer_ohm) + np.log(
            len(_SIZES) * np.sqrt(2 * np.pi) / (_LONGEST * max(score[order], 1))
        )
        odds = np.logaddexp(evidence(constants.transformer_ohm * _SIZES), a_line) - np.log(2)
        odds -= np.logaddexp(evidence(constants.upstream_ohm * _SIZES), by_chance)
        if completes[order]:
            odds = float(np.logaddexp(odds, np.log(_SILENT)))
        rivals = max(len(self._probability) / constants.usual_meters, 1)
        return _Link(order, sure, odds + np.log1p(small[order]) - np.log(rivals) - self._far(*channels))

    def _far(self, one: list[int], other: list[int]) -> float:
        """The prior's cost of the gap between two blocks, beyond that between neighbouring streets."""
        here, there = (
            own[np.isfinite(own).all(axis=1)] for own in (self._known.position[two] for two in (one, other))
        )
        if not (len(here) and len(there) and self._spacing > 0):
            return 0.0
        gap = KDTree(here).query(there)[0].min() / (self._constants.fewest_meters * self._spacing)
        return float(self._constants.nearness * np.log1p(gap))

    def _merge(self, one: int, other: int, link: _Link) -> None:
        """The doubt falls on the smaller, and on a meter that has had no company yet."""
        smaller, larger = sorted((one, other), key=lambda block: len(self._blocks.channels(block)))
        for block in (smaller, larger)[: 1 + (self._turn[larger] == 0)]:
            self._probability[self._blocks.channels(block)] *= link.sure * expit(link.odds)
        self._blocks.merge(one, other, link.order)
        self.stated[one], self.alive[other] = self.stated[[one, other]].max(), False
        self._turn[one] += 1
        self._refused[one].clear()

    def groups(self) -> Groups:
        """A block that may yet belong to a larger one is so much less sure, and that one to be whole."""
        blocks = self._blocks
        alive = np.array(sorted(np.flatnonzero(self.alive), key=lambda one: min(blocks.channels(one))))
        ranked = np.argsort([-len(blocks.channels(one)) for one in alive], kind="stable")
        transformer, phase = np.zeros((2, len(self._probability)), dtype=int)
        probability, whole = self._probability.copy(), np.ones(len(alive))
        for rank, number in enumerate(ranked):
            block = alive[number]
            names = ORDERS[self._votes(block)[np.arange(3), ORDERS].sum(axis=1).argmax()]
            for channels, name in zip(blocks.phases(block), names, strict=True):
                transformer[channels], phase[channels] = number, name
            if rank and self.stated[block] < 0:
                likeliest = ranked[blocks.scores(block, alive[ranked[:rank]]).max(axis=1).argmax()]
                apart = expit(-self._link(block, alive[likeliest]).odds)
                probability[blocks.channels(block)] *= apart
                whole[[number, likeliest]] *= apart
        return Groups(transformer, phase, probability, whole)
