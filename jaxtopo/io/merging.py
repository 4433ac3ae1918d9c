"""One voltage for a bus that has several meters or phases."""

import numpy as np
from jaxtyping import Float


def merge_meters(meters: list[np.ndarray], others: list[np.ndarray]) -> Float[np.ndarray, " times"]:
    """The mean of `meters`, with no step where one of them has a gap.

    Across a gap, a meter's difference from its fellows is interpolated. Meters that never report at the
    same time, as when one replaces another, are joined by how far the meters in `others` moved meanwhile.
    """
    waiting = sorted(meters, key=lambda values: np.isnan(values).sum())
    mean, count = waiting.pop(0), 1
    every = np.arange(len(mean))
    while waiting:
        overlaps = [np.flatnonzero(~np.isnan(values - mean)) for values in waiting]
        best = int(np.argmax([len(times) for times in overlaps]))
        values, both = waiting.pop(best), overlaps[best]
        offset = np.interp(every, both, (values - mean)[both]) if len(both) else _offset(mean, values, others)
        count += 1
        mean = np.where(np.isnan(mean), values - offset, mean) + offset / count
    return mean


def _offset(
    first: Float[np.ndarray, " times"], second: Float[np.ndarray, " times"], others: list[np.ndarray]
) -> float:
    times = np.flatnonzero(~np.isnan(first) | ~np.isnan(second))
    in_first = ~np.isnan(first[times])
    handovers = np.flatnonzero(in_first[1:] != in_first[:-1])
    at = handovers[np.diff(times)[handovers].argmin()]
    a, b = times[[at, at + 1] if in_first[at] else [at + 1, at]]
    moves = [move for values in others if not np.isnan(move := values[b] - values[a])]
    return float(second[b] - first[a] - (np.median(moves) if moves else 0))
