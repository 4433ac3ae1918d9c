"""Rank meters by what they add to the Bhattacharyya distance between each true topology and its rivals.

One meter alone tells little, so a greedy choice from none would be blind. Here the least useful is dropped,
again and again, from all of them.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxtopo.analyses.advise.conditions import Covariances
from jaxtopo.analyses.advise.trials import Trials


class Ranking(NamedTuple):
    """The meters, best first, and each pair's distance for one reading: with none of them, one, and so on."""

    order: Int[np.ndarray, " meters"]
    distances: Float[np.ndarray, "pairs meters+1"]


def rank(
    covariances: Covariances,
    trials: Trials,
    given: int,
    errors: Callable[
        [Float[np.ndarray, "pairs ways"], Float[np.ndarray, " pairs"]], Float[np.ndarray, " ways"]
    ],
) -> Ranking:
    """The first meters are `given`. `errors` takes the distances of some choices, and of those alone."""
    count, pairs = len(trials.truths), len(trials.truth)
    # Rows: the truths, the rivals, and the mean of each pair.
    inverse = np.array([covariances.precision(closed) for closed in (*trials.truths, *trials.rivals())])
    direct = np.linalg.inv(inverse)
    direct = np.concatenate([direct, (direct[trials.truth] + direct[count:]) / 2])
    inverse = np.concatenate([inverse, np.linalg.inv(direct[-pairs:])])[..., given:, given:].copy()

    def distance(logs: Float[np.ndarray, "rows bands *ways"]) -> Float[np.ndarray, "pairs *ways"]:
        truths, rivals, means = np.split(logs.mean(axis=1), [count, count + pairs])
        return np.asarray(means / 2 - (truths[trials.truth] + rivals) / 4)

    distances = [distance(np.linalg.slogdet(direct)[1])]
    least = distance(np.linalg.slogdet(direct[..., :given, :given])[1])
    del direct
    order = np.arange(inverse.shape[-1])
    for last in reversed(range(len(order))):
        # Without meter i, log|Σ| gains log (Σ⁻¹)ᵢᵢ.
        without = distances[-1][:, None] + distance(np.log(np.diagonal(inverse, axis1=2, axis2=3)))
        worst = int(errors(without, least).argmin())
        distances.append(without[:, worst])
        for axis in (order, inverse.T, inverse.swapaxes(0, 2)):
            axis[[worst, last]] = axis[[last, worst]]
        column, inverse = inverse[..., :last, last], inverse[..., : last + 1, : last + 1]
        scaled = column / inverse[..., last:, last]
        inverse = inverse[..., :last, :last]
        inverse -= column[..., None] * scaled[..., None, :]
    return Ranking(order, np.maximum(np.column_stack(distances[::-1]), 0))
