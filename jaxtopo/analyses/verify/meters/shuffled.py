"""A direct test for labels that are wrong throughout, which a fit takes for odd loads."""

import numpy as np
from jaxtyping import Bool, Float
from scipy.spatial.distance import cdist

from jaxtopo.analyses.verify.meters.filing import MeterRecords
from jaxtopo.likelihoods.field.meters import interpolate

_SAMPLE, _MOST_TIMES, _FEWEST = 400, 500, 16
# Where the most alike meter differs by less than this share of what a typical one does, it is a neighbour.
# If more than the second share of the others then lie nearer on the grid, the labels mean nothing.
_ALIKE, _NEARER = 0.09, 0.25
# In standard errors.
_SURELY = 3.0
_CROWD = 100


def look_shuffled(
    records: MeterRecords, voltage_pu: Float[np.ndarray, "times meters"], read: Bool[np.ndarray, " meters"]
) -> bool:
    """Whether meters that read much alike are about as far apart on the grid as any others of their phase."""
    phase, bus, values = np.array(records.phase)[read], records.bus[read], voltage_pu[-_MOST_TIMES:, read]
    kinds, counts = np.unique(phase, return_counts=True)
    some = np.flatnonzero(np.isin(phase, kinds[counts >= _FEWEST]))
    if not len(some):
        return False
    some, series = some[:: -(-len(some) // _SAMPLE)], interpolate(values, np.isfinite(values)).T
    series -= series.mean(axis=1, keepdims=True)
    others = (phase[some, None] == phase[None]) & (some[:, None] != np.arange(len(phase))[None])
    apart = np.where(others, cdist(series[some], series, "sqeuclidean") + 1e-30, np.nan)
    hops = records.places.hops(bus[some])[:, bus]
    nearer = others & (hops < np.take_along_axis(hops, np.nanargmin(apart, axis=1)[:, None], 1))
    alike = np.median(np.nanmin(apart, axis=1) / np.nanmedian(apart, axis=1))
    # Among thousands, customers with the same habits read most alike. But then neighbours still do too.
    neighbour = np.take_along_axis(apart, np.where(others, hops, np.inf).argmin(axis=1)[:, None], 1)
    rank = np.mean((apart < neighbour).sum(axis=1) / others.sum(axis=1))
    unrelated = rank > 0.5 - _SURELY / np.sqrt(12 * len(some))
    # And that test is then so sharp that the partners need not be as close.
    close = alike < _ALIKE * np.sqrt(max(1, len(phase) / _CROWD))
    return bool(unrelated and close and np.median(nearer.sum(axis=1) / others.sum(axis=1)) > _NEARER)
