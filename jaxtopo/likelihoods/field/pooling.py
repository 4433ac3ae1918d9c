"""A large grid as a small one: customers far from what is in doubt are pooled, and read as one meter."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxtopo.likelihoods.field.customers import Customers, Demand, Layout
from jaxtopo.likelihoods.field.problem import LADDER, rung
from jaxtopo.likelihoods.field.series import Series
from jaxtopo.support.arrays import summed_by

# The largest rung that is left unpooled, and the one that larger grids are brought to.
UNPOOLED, _POOLED = LADDER[-2], LADDER[-3]


class Pooled(NamedTuple):
    """A layout with its readings, each old customer's place among the new, and its `rung` if it has one."""

    layout: Layout
    series: Series
    column: Int[np.ndarray, " customers"]
    size: int | None

    @property
    def alone(self) -> Bool[np.ndarray, " customers"]:
        """The old customers that share their column with no other."""
        return np.asarray(np.bincount(self.column)[self.column] == 1)


def pooled(
    layout: Layout,
    series: Series,
    free: Bool[np.ndarray, " links"],
    focus: Bool[np.ndarray, " customers"],
    kept: Bool[np.ndarray, " buses"],
) -> Pooled:
    """Unpooled if that is small enough, and else as finely as fits.

    The `free` links, the customers in `focus` and the `kept` buses stay as they are.
    """
    network, bus = layout.network, layout.customers.bus
    series, kept = series.widened(len(bus)), kept | np.isin(np.arange(len(kept)), bus[focus])

    def grouped(least: int, alone: Bool[np.ndarray, " customers"]) -> Pooled:
        """A bus stays once `least` customers have gathered there, on their way towards the root."""
        needed, waiting = kept.copy(), np.bincount(bus, minlength=len(kept))
        for far, near in network.ends[network.graph.tree_line[::-1]].tolist():
            needed[far] |= waiting[far] >= least
            waiting[near] += 0 if needed[far] else waiting[far]
        return _pooled(layout, series, needed, free, alone)

    found = grouped(1, focus | True)
    if found.size and found.size <= UNPOOLED:
        return found
    found = grouped(len(bus) + 1, focus)
    for least in np.unique(np.geomspace(1, len(bus), 16).astype(int)) if found.size else ():
        if (finer := grouped(least, focus)).size and finer.size <= max(_POOLED, found.size or 0):
            return finer
    return found


def _pooled(
    layout: Layout,
    series: Series,
    needed: Bool[np.ndarray, " buses"],
    free: Bool[np.ndarray, " links"],
    alone: Bool[np.ndarray, " customers"],
) -> Pooled:
    (network, anchor, onward), old = layout.network.reduced(needed, free), layout.customers
    bus, weights = anchor[old.bus], np.einsum("cp,cpq->cq", old.weights, onward[old.bus])
    own = alone * np.arange(1, 1 + len(bus))
    keys = np.column_stack([own, bus, weights.real.round(1) + 0, weights.imag.round(1) + 0, *series.measured])
    _, first, column = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    column, first = np.argsort(np.argsort(first))[column], np.sort(first)

    def total(values: Float[np.ndarray, "... customers"]) -> Float[np.ndarray, "... pools"]:
        return np.asarray(summed_by(np.asarray(values).T, column, len(first)).T)

    # A meter whose noise drowns it has next to no share.
    share = series.metered / (1e-6 + series.noise[1])
    share /= np.maximum(total(share), 1e-30)[column]
    noise = total(series.noise * share**2)
    # The ratios and the drops on the way to a pool are left out, and they would shift its mean.
    noise[0] += total(network.bus[bus] != layout.network.bus[old.bus]) > 0
    power = None if series.power is None else total(series.power)
    readings = Series(
        total(series.voltage * share), power, total(share) > 0, series.measured[:, first], noise
    )
    customers = Customers(bus[first], weights[first], column[old.premises[first]], old.unknown_phase[first])
    smaller = Layout(network, customers, Demand(*map(total, layout.demand)))
    return Pooled(smaller, readings, column, rung(smaller))
