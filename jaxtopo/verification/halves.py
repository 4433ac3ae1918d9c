"""A direct test for a switching within the window: do its two halves tell of different topologies?

The test of residuals misses a switching that moves much load, which it takes for a step in the loads.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool

from jaxtopo.inference.posterior import Posterior
from jaxtopo.likelihoods.field.demand import demand_of
from jaxtopo.likelihoods.field.likelihood import BandedLikelihood
from jaxtopo.likelihoods.field.window import window_of
from jaxtopo.measurements.loads import LoadSpectrum
from jaxtopo.measurements.readings import Readings
from jaxtopo.support.arrays import padded_size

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
    halves = [_part(whole, loads, readings, rows) for rows in (slice(middle), slice(middle, None))]
    for thorough in (False, True):
        first, second = (np.asarray(search(half, thorough).probability) for half in halves)
        if not (switched := np.abs(first - second) > _SURE).any():
            break
    return np.asarray(switched)


def _part(whole: BandedLikelihood, loads: LoadSpectrum, readings: Readings, rows: slice) -> BandedLikelihood:
    """The likelihood of some rows, in the shapes of the whole, so that nothing compiles again."""
    part = jax.tree.map(lambda table: np.asarray(table)[rows], readings)
    window = window_of(part, loads, np.zeros(()), whole.customers, padded_size(readings.samples) + 1)
    # The fitted scales are factors on these, which half as many readings would only give more roughly.
    kept = {name: getattr(whole.window, name) for name in ("white", "own_power", "common")}
    demand = demand_of(whole.circuit, whole.customers, window, loads)
    return eqx.tree_at(lambda old: (old.window, old.demand), whole, (window._replace(**kept), demand))
