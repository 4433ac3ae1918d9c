"""A fitted likelihood on some readings of its meters."""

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
    """That of the last of `readings`, uncompressed. They must be enough for all the bands of `whole`."""
    first = -1 - padded_size(max(_LEAST_ROWS, _MOST_CELLS // whole.circuit.n_buses))
    return on_rows(whole, loads, readings, slice(first, None), compress=False)


def on_rows(
    whole: FieldModel, loads: LoadSpectrum, readings: Readings, rows: slice, *, compress: bool = True
) -> FieldModel:
    """That of some rows. Compressed, it has the shapes of the whole, so that nothing compiles again."""
    part = jax.tree.map(lambda table: np.asarray(table)[rows], readings)
    length = padded_size((readings if compress else part).samples) + 1
    window = window_of(part, loads, np.zeros(()), whole.customers, length, compress=compress)
    # The fitted scales are factors on these, which fewer readings would only give more roughly.
    kept = {name: getattr(whole.window, name) for name in ("white", "own_power", "common")}
    demand = demand_of(whole.circuit, whole.customers, window, loads)
    return eqx.tree_at(lambda old: (old.window, old.demand), whole, (window._replace(**kept), demand))
