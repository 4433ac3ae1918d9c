"""From distances between topologies to what would settle them, and what nothing would."""

from collections.abc import Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from jaxtopo.analyses.advise.trials import Trials
from jaxtopo.constants import CONSTANTS, DECISIVE
from jaxtopo.grid import Grid

# Two lines are not told apart if the readings leave the wrong one these odds, unless one is all but excluded.
_HOPELESS, _EXCLUDED = 0.4, 0.01
# Beyond so many readings, their worth grows as their root.
_SHORT = 30
# The windows that are tried, as multiples of the present one.
_LONGER = np.array([1.25, 1.5, 2, 3, 4, 6, 8, 12, 16, 32, 64])


class Outlook(NamedTuple):
    """The trials on a grid, with the readings that there are and the `samples` that each meter will give."""

    grid: Grid
    trials: Trials
    readings: int
    samples: float

    def gained(
        self, distances: Float[np.ndarray, "pairs *ways"], known: Float[np.ndarray, " pairs"]
    ) -> Float[np.ndarray, "pairs *ways"]:
        """The nats at these distances for each reading, beyond those that the present meters have given."""
        spent = _counted(min(self.readings, self.samples)) * known
        return np.asarray(np.maximum(_counted(self.samples) * distances.T - spent, 0).T)

    def errors(
        self, distances: Float[np.ndarray, "pairs ways"], known: Float[np.ndarray, " pairs"]
    ) -> Float[np.ndarray, " ways"]:
        """The line errors to expect."""
        return self.trials.errors(self.gained(distances, known))

    def to_settle(
        self, lines: Sequence[str], distances: Float[np.ndarray, "pairs meters+1"]
    ) -> tuple[int | None, int | None]:
        """The further readings of the present meters that would decide these lines; and the meters."""
        own, known = np.isin(self.grid.line_names, lines), distances[:, 0]

        def settles(nats: Float[np.ndarray, " pairs"]) -> bool:
            # Lines that the trials never put in doubt are undetermined for another reason.
            return bool(0 < self.trials.by_line(nats)[own].max(initial=0) < 1 - DECISIVE)

        longer = (self._replace(samples=length) for length in self.readings * _LONGER)
        readings = (round(one.samples - self.readings) for one in longer if settles(one.gained(known, known)))
        meters = (
            count for count, nats in enumerate(self.gained(distances, known).T) if count and settles(nats)
        )
        return next(readings, None), next(meters, None)

    def unsettled(self, distance: Float[np.ndarray, " pairs"]) -> tuple[tuple[str, ...], ...]:
        """The lines that keep being taken for each other at this distance."""
        pair, inverse = np.unique(np.sort(self.trials.lines, axis=1), axis=0, return_inverse=True)
        possible = np.minimum(self.trials.odds, 1 / self.trials.odds) > _EXCLUDED
        odds = np.bincount(inverse, possible * np.exp(-_counted(self.samples) * distance)) / np.bincount(
            inverse
        )
        alike = pair[odds > _HOPELESS]
        links = coo_array((np.ones(len(alike)), tuple(alike.T)), (self.grid.n_lines,) * 2)
        labels = connected_components(links, directed=False)[1]
        return tuple(tuple(compress(self.grid.line_names, labels == one)) for one in np.unique(labels[alike]))


def _counted(readings: float) -> float:
    """What so many are worth to `posterior`, whose fits take up more of a deficit in a longer window."""
    return float(readings / CONSTANTS.temperature / np.sqrt(1 + readings / _SHORT))
