"""A direct test for a switching within the window: do its two halves tell of different topologies?

The test of residuals misses a switching that moves much load, which it takes for a step in the loads.
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import Bool

from jaxtopo.inference.posterior import Posterior
from jaxtopo.likelihoods.field.likelihood import BandedLikelihood
from jaxtopo.measurements.loads import LoadSpectrum
from jaxtopo.measurements.readings import Readings
from jaxtopo.verification.parts import on_rows

_SURE = 0.98


def switched_lines(
    search: Callable[[BandedLikelihood, bool], Posterior],
    whole: BandedLikelihood,
    loads: LoadSpectrum,
    readings: Readings,
) -> Bool[np.ndarray, " lines"]:
    """The lines that are surely closed in one half of the window, and surely open in the other.

    Args:
        search: The posterior of a likelihood: from a quick look, or if its second argument says so, in full.
        whole: The likelihood of the whole window, with its fitted parameters.
        loads: The loads' moments.
        readings: The whole window.
    """
    middle = (readings.samples + 1) // 2
    halves = [on_rows(whole, loads, readings, rows) for rows in (slice(middle), slice(middle, None))]
    for thorough in (False, True):
        first, second = (np.asarray(search(half, thorough).probability) for half in halves)
        if not (switched := np.abs(first - second) > _SURE).any():
            break
    return np.asarray(switched)
