"""Meters that follow one another at one customer, and so never count at the same time."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

Values = Float[np.ndarray, " times"]

# Both may report around the day of the change.
_MOST_OVERLAP = 0.1


def successions(series: Sequence[Values]) -> list[list[int]]:
    """The positions of `series`, grouped by customer and in the order of their first values."""
    if len(series) == 1:
        return [[0]]
    reporting = [_in_service(values) for values in series]
    found: list[list[int]] = []
    taken: list[np.ndarray] = []
    counts: list[int] = []
    for index in np.argsort([times.argmax() for times in reporting], kind="stable").tolist():
        own, count = reporting[index], int(reporting[index].sum())
        room = (i for i, other in enumerate(counts) if other + count <= (1 + _MOST_OVERLAP) * len(own))
        # Of several that it could follow, the one that stopped last.
        free = max((i for i in room if _follows(own, taken[i])), key=lambda i: _last(taken[i]), default=None)
        if free is None:
            found.append([index])
            taken.append(own)
            counts.append(count)
        else:
            found[free].append(index)
            taken[free] = taken[free] | own
            counts[free] += count
    return found


def latest(series: Sequence[Values]) -> Values:
    """At each time, the value of the last of `series` that has one other than zero."""
    values = series[0]
    for later in series[1:]:
        values = np.where(np.isnan(later) | ((later == 0) & ~np.isnan(values)), values, later)
    return values


def total_power(series: Sequence[Values]) -> Values:
    """The sum over customers; NaN where one of them has a gap."""
    parts = (latest([series[i] for i in group]) for group in successions(series))
    return sum(parts, np.zeros(len(series[0])))


def _in_service(values: Values) -> np.ndarray:
    """Where it has values, but for zeros stored before a meter is fitted and after it is gone."""
    present = ~np.isnan(values)
    if (live := present & (values != 0)).any():
        present[: live.argmax()] = present[_last(live) + 1 :] = False
    return present


def _follows(later: np.ndarray, earlier: np.ndarray) -> bool:
    both = np.count_nonzero(later & earlier)
    handover = max(_last(earlier) - int(later.argmax()) + 1, 0)
    few = _MOST_OVERLAP * min(later.sum(), earlier.sum())
    return not both or (handover <= max(few, 1) < later.sum() and _last(later) > _last(earlier))


def _last(reporting: np.ndarray) -> int:
    return len(reporting) - 1 - int(reporting[::-1].argmax())
