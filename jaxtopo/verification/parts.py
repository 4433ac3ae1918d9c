"""A fitted likelihood on other readings of its meters, in a window that is not compressed."""

import equinox as eqx
import jax
import numpy as np

from jaxtopo.likelihoods.field.demand import demand_of
from jaxtopo.likelihoods.field.model import FieldModel
from jaxtopo.likelihoods.field.window import window_of
from jaxtopo.measurements.loads import LoadSpectrum
from jaxtopo.measurements.readings import Readings
from jaxtopo.support.arrays import padded_size

# A prediction holds every bus's voltage at every time, so it takes only the last readings of a long window.
_MOST_CELLS, _LEAST_ROWS = 2_000_000, 256


def latest(whole: FieldModel, loads: LoadSpectrum, readings: Readings) -> FieldModel:
    """That of the last of `readings`, which must be enough for all the bands of `whole`."""
    first = -1 - padded_size(max(_LEAST_ROWS, _MOST_CELLS // whole.circuit.n_buses))
    part = jax.tree.map(lambda table: np.asarray(table)[first:], readings)
    window = window_of(
        part, loads, np.zeros(()), whole.customers, padded_size(part.samples) + 1, compress=False
    )
    # The fitted scales are factors on these, which fewer readings would only give more roughly.
    kept = {name: getattr(whole.window, name) for name in ("white", "own_power", "common")}
    demand = demand_of(whole.circuit, whole.customers, window, loads)
    return eqx.tree_at(lambda old: (old.window, old.demand), whole, (window._replace(**kept), demand))
