"""A direct test for a switching within the window: do its two halves tell of different topologies?

The test of residuals misses a switching that moves much load, which it takes for a step in the loads.
"""

from collections.abc import Callable

import equinox as eqx
import numpy as np
from jaxtyping import Bool

from jaxtopo.inference.posterior import Posterior, temperature_for
from jaxtopo.likelihoods import RadialFieldLikelihood
from jaxtopo.likelihoods.field.base import BandedLikelihood
from jaxtopo.loads import LoadSpectrum
from jaxtopo.readings import Readings

_SURE = 0.98


def switched_lines(
    search: Callable[..., Posterior], whole: BandedLikelihood, loads: LoadSpectrum, readings: Readings
) -> Bool[np.ndarray, " lines"]:
    """The lines that are surely closed in one half of the window, and surely open in the other.

    Each half is followed by its mirror image. That keeps the window's length, so nothing compiles again,
    and counts every reading twice, which a doubled temperature allows for.

    Args:
        search: `posterior`, with all but its likelihood and temperature given.
        whole: The likelihood of the whole window, with its fitted scales.
        loads: The loads' moments.
        readings: The whole window.
    """
    times = np.arange(readings.samples + 1)
    mirrored = np.minimum(times, times[::-1])
    voltage = np.where(readings.observed, readings.voltage_pu, np.nan)
    chances = []
    for rows in (mirrored, times[-1] - mirrored):
        p_kw, q_kvar = (
            None if power is None else np.asarray(power)[rows] for power in (readings.p_kw, readings.q_kvar)
        )
        repeated = Readings(voltage[rows], p_kw=p_kw, q_kvar=q_kvar)
        half = RadialFieldLikelihood(whole.evidence.grid, loads, repeated)
        # Repeated readings have half the rank, and would pass for free of noise.
        half = eqx.tree_at(lambda half: half.evidence.white, half, whole.evidence.white)
        found = search(half.with_scales(whole.scales), temperature=2 * temperature_for(whole))
        chances.append(np.asarray(found.probability))
    return np.asarray(np.abs(chances[0] - chances[1]) > _SURE)
