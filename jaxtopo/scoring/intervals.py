"""Intervals at 95% confidence."""

import math

import numpy as np
from jaxtyping import Float
from scipy.special import ndtr, stdtrit

Z = 1.959963984540054


def share_interval(hits: int, runs: int) -> tuple[float, float]:
    """Wilson's interval for a share."""

    def lower(count: int) -> float:
        spread = Z * math.sqrt(count * (runs - count) / runs + Z**2 / 4)
        return count**2 / runs / (count + Z**2 / 2 + spread)

    return lower(hits), 1 - lower(runs - hits)


def ratio_interval(
    above: Float[np.ndarray, " resamples"], below: Float[np.ndarray, " resamples"], cases: float
) -> tuple[float, float] | None:
    """Percentiles of a ratio of sums over resampled cases; None for a single case, which has no spread.

    Plain percentiles are too narrow for few cases, so the tails are those that Student's t would leave.
    """
    if cases < 2:
        return None
    tail = ndtr(math.sqrt(cases / (cases - 1)) * stdtrit(cases - 1, 0.025))
    low, high = np.quantile(above[below > 0] / below[below > 0], [tail, 1 - tail])
    return float(low), float(high)
