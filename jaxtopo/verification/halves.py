"""A direct test for a switching within the window: do its two halves tell of different topologies?

The test of residuals misses a switching that moves much load, which it takes for a step in the loads.
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import Bool

from jaxtopo.inference.posterior import Posterior
from jaxtopo.readings import Readings

_SURE = 0.98


def switched_lines(search: Callable[[Readings], Posterior], readings: Readings) -> Bool[np.ndarray, " lines"]:
    """The lines that are surely closed in one half of the window, and surely open in the other.

    Each half is followed by its mirror image. That keeps the window's length, so nothing compiles again,
    and counts every reading twice, which `search` must allow for.
    """
    times = np.arange(readings.samples + 1)
    mirrored = np.minimum(times, times[::-1])
    voltage = np.where(readings.observed, readings.voltage_pu, np.nan)
    chances = []
    for rows in (mirrored, times[-1] - mirrored):
        p_kw, q_kvar = (
            None if power is None else np.asarray(power)[rows] for power in (readings.p_kw, readings.q_kvar)
        )
        chances.append(np.asarray(search(Readings(voltage[rows], p_kw=p_kw, q_kvar=q_kvar)).probability))
    return np.asarray(np.abs(chances[0] - chances[1]) > _SURE)
