"""A fitted likelihood on a part of its readings."""

import equinox as eqx
import jax
import numpy as np

from jaxtopo.likelihoods.field.demand import demand_of
from jaxtopo.likelihoods.field.likelihood import BandedLikelihood
from jaxtopo.likelihoods.field.window import window_of
from jaxtopo.measurements.loads import LoadSpectrum
from jaxtopo.measurements.readings import Readings
from jaxtopo.support.arrays import padded_size


def on_rows(
    whole: BandedLikelihood, loads: LoadSpectrum, readings: Readings, rows: slice, *, compress: bool = True
) -> BandedLikelihood:
    """That of some rows. Compressed, it has the shapes of the whole, so that nothing compiles again.

    If not, there must be enough rows for all the bands of the whole.
    """
    part = jax.tree.map(lambda table: np.asarray(table)[rows], readings)
    length = padded_size((readings if compress else part).samples) + 1
    window = window_of(part, loads, np.zeros(()), whole.customers, length, compress=compress)
    # The fitted scales are factors on these, which fewer readings would only give more roughly.
    kept = {name: getattr(whole.window, name) for name in ("white", "own_power", "common")}
    demand = demand_of(whole.circuit, whole.customers, window, loads)
    return eqx.tree_at(lambda old: (old.window, old.demand), whole, (window._replace(**kept), demand))
