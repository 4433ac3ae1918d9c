"""Straight lines across the gaps of a series."""

import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxtopo.measurements.bands import Values
from jaxtopo.support.arrays import namespace


def interpolate(
    values: Float[Values, "times meters"], known: Bool[Values, "times meters"]
) -> Float[Values, "times meters"]:
    """`values`, with straight lines across the gaps and level ends; zeros if nothing is known."""
    xp = namespace(values, known)
    length = len(values)
    times = np.arange(length)[:, None]
    running_max = np.maximum.accumulate if xp is np else jax.lax.cummax
    before = running_max(xp.where(known, times, -1))
    after = -running_max(xp.where(known, -times, -length)[::-1])[::-1]
    before, after = xp.where(before < 0, after, before), xp.where(after == length, before, after)
    values = xp.where(known, values, 0)
    first, last = (xp.take_along_axis(values, xp.clip(end, 0, length - 1), 0) for end in (before, after))
    return first + (last - first) * (times - before) / xp.maximum(after - before, 1)
