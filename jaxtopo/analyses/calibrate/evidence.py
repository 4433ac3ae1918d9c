"""What readings say of the logarithms of the lines' factors, and the estimate that follows under a prior."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.sparse.csgraph import connected_components

SPREAD, SPREAD_WEIGHT = 0.25, 6.0
"""A first guess at the standard deviation of the logarithms, and the number of lines that it is worth."""

RATED_SPREAD = 0.05
"""That of a transformer, whose impedance was measured at the works."""

MOST_UNKNOWNS = 2500
"""Matrices of this order take 50 MB each, and a second to invert."""

_SPREAD_STEPS = 8
# Lines cannot be separated if their effects are this alike, and the prior knows more of their difference.
_ALIKE = 0.98


class Evidence(NamedTuple):
    """The log-likelihood  score · θ − θ · information · θ / 2,  with all nuisances integrated out.

    Attributes:
        information: Tempered as far as the model overstates it.
        score: Likewise.
        misfit: How badly each bus is explained; above one is more than a healthy grid shows.
        notes: What was assumed.
        least_spread: What the intervals allow for, where the evidence cannot vouch for the records.
    """

    information: Float[np.ndarray, "lines lines"]
    score: Float[np.ndarray, " lines"]
    misfit: Float[np.ndarray, " buses"]
    notes: list[str]
    least_spread: float = 0.0


class Estimate(NamedTuple):
    """The logarithms and their standard deviations; the prior's; and sets of lines that act as one."""

    mean: Float[np.ndarray, " lines"]
    deviation: Float[np.ndarray, " lines"]
    spread: float
    groups: list[Int[np.ndarray, " members"]]


def estimate(evidence: Evidence, free: Bool[np.ndarray, " lines"]) -> Estimate:
    """The posterior, with the spread of the `free` lines fitted: good records are then moved less."""

    def posterior(spread: float) -> tuple[np.ndarray, np.ndarray]:
        covariance = np.linalg.inv(evidence.information + np.diag(np.where(free, spread, RATED_SPREAD) ** -2))
        return covariance @ evidence.score, covariance.diagonal()

    spread = SPREAD
    for _ in range(_SPREAD_STEPS):
        mean, variance = posterior(spread)
        freedom = np.sum(1 - variance[free] / spread**2)
        spread = np.sqrt((mean[free] @ mean[free] + SPREAD_WEIGHT * SPREAD**2) / (freedom + SPREAD_WEIGHT))
    mean, spread = posterior(spread)[0], max(spread, evidence.least_spread)
    bolder, variance = posterior(spread)
    groups = _groups(spread**2 * evidence.information * np.outer(free, free))
    return Estimate(mean, np.sqrt(variance + (bolder - mean) ** 2), spread, groups)


def _groups(information: Float[np.ndarray, "lines lines"]) -> list[Int[np.ndarray, " members"]]:
    """The sets that are seen only as a sum, from the information over that of the prior."""
    own = information.diagonal().clip(1e-9)
    product, total = np.outer(own, own), own[:, None] + own[None]
    joined = (information > _ALIKE * np.sqrt(product)) & (total > 1) & (product - information**2 < total)
    count, label = connected_components(joined, directed=False)
    return [np.flatnonzero(label == one) for one in np.flatnonzero(np.bincount(label, minlength=count) > 1)]
