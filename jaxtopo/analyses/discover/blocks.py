"""Blocks of meters with up to three phases each, and how two of them move together.

Two that share an impedance move alike on one phase, and against each other across phases, through the
neutral.
"""

from itertools import permutations
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.sparse.linalg import svds

from jaxtopo.constants import CONSTANTS
from jaxtopo.likelihoods.field.series import most_alike

ORDERS = np.array([*permutations(range(3))])
"""The phases of one block on which those of another may lie."""

_ACROSS, _LESS_MEAN = -0.3, np.eye(3) - 1 / 3
PATTERNS = np.where(ORDERS[:, None] == np.arange(3)[:, None], 1, _ACROSS)
"""For each order, the covariance of their phases over that on one."""

# A mean of meters is fitted to have the least variance only with so many readings for each.
_READINGS_EACH = 4
# So many of the calmest meters stand for the source. With more, or with few readings for each, that is
# overfitted.
_CALMEST = 16
# The sun must explain so many times more of the meters' own drops than chance would.
_SUNNY = 2.6
# Blocks that correlate more may lie along one cable, and smaller ones show no busbar.
_NEAR, _FEWEST = 0.5, 4


class Shared(NamedTuple):
    """For each order: the impedance that two blocks share, and an ohm, both in standard errors."""

    score: Float[np.ndarray, " 6"]
    per_ohm: Float[np.ndarray, " 6"]


class OwnSteps(NamedTuple):
    """Steps of voltages, and what each covariance lacks because the source was only estimated.

    Attributes:
        amperes: The steps of the currents; zero for a meter that has no kW.
    """

    volts: Float[np.ndarray, "times meters"]
    offset: float
    amperes: Float[np.ndarray, "times meters"]


def own_steps(
    volts: Float[np.ndarray, "times meters"], amperes: Float[np.ndarray, "times meters"]
) -> OwnSteps:
    """Without what all transformers share: the sun, which shows on the meters' own lines, and the source."""
    count, meters = volts.shape
    if meters > CONSTANTS.neighbours:
        like = most_alike(volts.cumsum(axis=0), np.ones(meters, dtype=bool), CONSTANTS.neighbours).of(volts)
        own = volts - like * (volts * like).sum(axis=0) / ((like**2).sum(axis=0) + 1e-30)
        sun, size, _ = svds(own / (np.linalg.norm(own, axis=0) + 1e-9), 1, v0=np.ones(min(count, meters)))
        if size[0] ** 2 > _SUNNY * (1 + np.sqrt(meters / count)) ** 2:
            volts, amperes = (one - sun @ (sun.T @ one) for one in (volts, amperes))
    calm = volts[
        :, np.argsort((volts**2).sum(axis=0))[: min(_CALMEST, max(count // (6 * _READINGS_EACH), 1))]
    ]
    covariance = calm.T @ calm
    precision = np.linalg.inv(covariance + 1e-4 * np.diag(np.diag(covariance)))
    weights = precision.sum(axis=1) / precision.sum()
    # That mean has the meters' noise; and its weights, being fitted, cancel some of the source by chance.
    noise, missed = (
        weights @ weights / np.diag(precision).max(),
        (len(weights) - 1) / (count - len(weights)) / precision.sum(),
    )
    return OwnSteps(volts - (calm @ weights)[:, None], float(noise - missed) / count, amperes)


class Blocks:
    """At first each meter is one.

    Each phase of a block is a mean of its channels, in which calm ones count most.

    Such a mean goes by the number of one channel, and the number after the last stands for none.

    Args:
        own: The channels' steps.
        site: The meter of each channel. None has more than three.
        amperes: The usual step of each channel's current.
        temperature: What divides the number of readings.
    """

    def __init__(
        self,
        own: OwnSteps,
        site: Int[np.ndarray, " meters"],
        amperes: Float[np.ndarray, " meters"],
        temperature: float,
    ) -> None:
        steps, (count, self._none) = own.volts, own.volts.shape
        self._steps, self._amperes, self._scale = steps, own.amperes, np.sqrt(count / temperature)
        self._weight, self._currents = np.append(1 / (steps.std(axis=0) + 1e-9), 1), np.append(amperes**2, 0)
        weighted = np.pad(steps, ((0, 0), (0, 1))) * self._weight / np.sqrt(count)
        self._sums, self._ends = weighted.T @ weighted, dict[int, tuple[np.ndarray, np.ndarray]]()
        real = np.append(self._weight[:-1], 0)
        self._sums += np.outer(max(own.offset, -steps.var(axis=0).min() * 0.8) * real, real)
        self._members = [[one] for one in range(self._none)] + [[]]
        self._slots = np.full((site.max() + 1, 3), self._none)
        for channel, one in enumerate(site):
            self._slots[one, (self._slots[one] < self._none).sum()] = channel

    def phases(self, block: int | np.integer) -> list[list[int]]:
        """The channels on each of its phases."""
        return [self._members[slot] for slot in self._slots[block]]

    def channels(self, block: int | np.integer) -> list[int]:
        """All of them."""
        return [channel for phase in self.phases(block) for channel in phase]

    def used(self, blocks: int | list[int] | np.ndarray) -> Bool[np.ndarray, "*blocks 3"]:
        """The phases that have any."""
        return np.asarray(self._slots[blocks] < self._none)

    def merge(self, one: int, other: int, order: int) -> None:
        """`one` takes the channels of `other`."""
        for phase, slot in zip(ORDERS[order], self._slots[other], strict=True):
            if (own := self._slots[one, phase]) == self._none:
                self._slots[one, phase] = slot
            elif slot != self._none:
                self._sums[own] += self._sums[slot]
                self._sums[:, own] += self._sums[:, slot]
                self._currents[own] += self._currents[slot]
                self._weight[own] += self._weight[slot]
                self._members[own] += self._members[slot]
        for block in (one, other):
            self._ends.pop(block, None)

    def scores(self, one: int, others: Int[np.ndarray, " others"]) -> Float[np.ndarray, "others 6"]:
        """From the correlations of the phases' means. They are cheap, and set the order of the merges."""
        correlation, mine, yours, whole = self._compared(one, others)
        used, patterns = (mine[..., None] * yours[:, None] > 0).reshape(-1, 9), PATTERNS.reshape(6, 9).T
        # Three differences from their mean have two degrees of freedom.
        norms = np.where(whole, 4.5 * (1 - _ACROSS) ** 2, used @ patterns**2) + 1e-30
        return np.asarray(self._scale * (correlation.reshape(-1, 9) @ patterns) / np.sqrt(norms))

    def shared(self, one: int, other: int) -> Shared:
        """An ohm that both share brings each the other's current."""
        score = self.scores(one, np.array([other]))[0]
        if score.max() < _NEAR * self._scale and min(map(len, map(self.channels, (one, other)))) >= _FEWEST:
            return self._at_busbars(one, other)
        _, (mine,), (yours,), (whole,) = self._compared(one, np.array([other]))
        currents = np.sqrt(self._currents[self._slots[[one, other]]] * (2 / 3 if whole else 1))
        effect = np.add.outer(mine * currents[0], yours * currents[1]) / (np.outer(mine, yours) + 1e-30)
        weights = PATTERNS**2 * np.outer(*self.used([one, other]))
        norms = weights.sum(axis=(1, 2))
        mean = (weights * effect).sum(axis=(1, 2)) / norms
        return Shared(score, self._scale * mean * np.sqrt(2 if whole else norms))

    def _compared(self, one: int, others: Int[np.ndarray, " others"]) -> tuple[np.ndarray, ...]:
        """The correlations of their phases, the deviations of each side's, and whether both have all three.

        Then each phase is taken less the mean of the three, which leaves little of any outside cause.
        """
        own, theirs = self._slots[None, one], self._slots[others]
        whole = (np.maximum(own, theirs) < self._none).all(axis=1)

        def covariance(rows: np.ndarray, columns: np.ndarray) -> Float[np.ndarray, "others 3 3"]:
            rows, columns = np.broadcast_arrays(rows[..., None], columns[:, None], whole[:, None, None])[:2]
            found = self._sums[rows, columns] / (self._weight[rows] * self._weight[columns])
            found[whole] = _LESS_MEAN @ found[whole] @ _LESS_MEAN
            return np.asarray(found)

        mine, yours = (
            np.sqrt(np.maximum(np.einsum("opp->op", covariance(two, two)), 0)) for two in (own, theirs)
        )
        return (
            covariance(own, theirs) / (mine[..., None] * yours[:, None] + 1e-30),
            mine,
            yours,
            whole[:, None],
        )

    def _at_busbars(self, one: int, other: int) -> Shared:
        """Each block's busbar is regressed on the other's currents.

        Its own drops, which are far larger, are out.
        """
        whole, slope, curvature = self.used([one, other]).all(), np.zeros(6), np.full(6, 1e-30)
        less, patterns = (_LESS_MEAN, PATTERNS / (1 - _ACROSS)) if whole else (np.eye(3), PATTERNS)
        for here, there, own in ((one, other, patterns), (other, one, patterns.swapaxes(1, 2))):
            busbar, currents = self._two_ends(here)[0] @ less, self._two_ends(there)[1] @ less
            weighed = np.linalg.pinv(busbar.T @ busbar, rcond=1e-8, hermitian=True) @ own
            slope += np.einsum("kpq,pq->k", weighed, busbar.T @ currents)
            curvature += np.einsum("kpq,kpq->k", weighed, own @ (currents.T @ currents))
        return Shared(self._scale * slope / np.sqrt(curvature), self._scale * np.sqrt(curvature))

    def _two_ends(self, block: int) -> tuple[Float[np.ndarray, "times 3"], Float[np.ndarray, "times 3"]]:
        """Its busbar, as the means that vary least; and its currents, or the drops from there."""
        if block not in self._ends:
            channels, count = np.array(self.channels(block)), len(self._steps)
            channels = channels[np.argsort(self._steps[:, channels].std(axis=0))]
            every = np.transpose([np.isin(channels, own) for own in self.phases(block)])
            amperes, stride = self._amperes[:, channels], -(-_READINGS_EACH * len(channels) // count)
            on, steps = every[::stride], self._steps[:, channels[::stride]]
            if metered := amperes.any(axis=0).mean() > 0.5:
                # Its own currents explain most of its drops. Those of like meters are summed, to be few.
                parts = np.array_split(
                    np.argsort(every.argmax(axis=1), kind="stable"), -(-len(channels) // (2 * stride - 1))
                )
                own = np.transpose([amperes[:, part].sum(axis=1) for part in parts])
                steps = steps - own @ np.linalg.lstsq(own, steps, rcond=1e-6)[0]
            covariance = steps.T @ steps
            solved = np.linalg.solve(covariance + 1e-4 * np.diag(np.diag(covariance)), on)
            busbar = steps @ solved @ np.linalg.pinv(on.T @ solved)
            drop = steps @ on / np.maximum(on.sum(axis=0), 1) - busbar
            size = self._currents[self._slots[block]].sum() / (drop.var(axis=0).sum() + 1e-12)
            self._ends[block] = busbar, amperes @ every if metered else drop * np.sqrt(size)
        return self._ends[block]
