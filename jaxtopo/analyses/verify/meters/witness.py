"""The voltage at every place and time, as the fitted model predicts it without some of the meters."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.fft
from jaxtyping import Array, Bool, Float, Int

from jaxtopo.grid import Grid
from jaxtopo.likelihoods.field.model import FieldModel
from jaxtopo.likelihoods.field.prediction import predict
from jaxtopo.measurements.bands import band_of
from jaxtopo.physics.phases import connection
from jaxtopo.support.arrays import summed_by, to_jax

# Of the drop that a lone meter shows, the share in a transformer that a second meter would have too.
_SHARED_DROP = 0.5


class Probes(NamedTuple):
    """How to read the voltages of some places off a `Prediction`."""

    rows: Int[np.ndarray, " places"]
    weights: Float[np.ndarray, "places 6"]

    def of(self, places: Int[np.ndarray, " some"]) -> "Probes":
        """Those of some of the places."""
        return Probes(self.rows[places], self.weights[places])


class Fold(NamedTuple):
    """A `Prediction` from the meters that were heard, in time and without the means."""

    heard: Bool[np.ndarray, " customers"]
    voltages: Float[np.ndarray, "rows voltages times"]
    doubt: Float[np.ndarray, "rows voltages blocks voltages"]
    patterns: Float[np.ndarray, "patterns times"]


class Witness:
    """A fitted model at a topology, whose window is not compressed. `rows` are its rows for `grid`'s buses.

    Attributes:
        metered: Which customers have voltages.
        readings: Those.
        powers: Their metered p and q, if any has one.
    """

    def __init__(
        self, grid: Grid, model: FieldModel, b: Float[Array, " lines"], rows: Int[np.ndarray, " buses"]
    ) -> None:
        self._grid, self._model, self._b, self._rows = grid, model, b, rows
        window, columns = model.window, np.asarray(model.window.columns)
        band, self._block_band = band_of(int(np.sum(window.counts))), np.asarray(window.band)
        within = np.arange(len(band)) - np.argmax(band[:, None] == band[None], axis=1)
        self._column = np.searchsorted(self._block_band, band) * columns.shape[-1] + within
        self.metered, measured = np.asarray(window.metered), np.asarray(window.measured).T
        series = self._in_time(columns.swapaxes(1, 2))
        self.readings = series[:, 0]
        self.powers = (series[:, 1:] * measured[..., None])[:, measured.any(axis=0)]

    def _in_time(self, blocks: Float[np.ndarray, "... blocks width"]) -> Float[np.ndarray, "... times"]:
        coefficients = blocks.reshape(*blocks.shape[:-2], -1)[..., self._column]
        coefficients[..., 0] = 0
        return np.asarray(scipy.fft.idct(coefficients, norm="ortho"))

    def fold(self, unheard: Int[np.ndarray, " some"]) -> Fold:
        """The prediction without these meters."""
        heard = self.metered & ~np.isin(np.arange(len(self.metered)), unheard)
        voltages, doubt, patterns = map(np.asarray, predict(self._model, self._b, to_jax(heard)))
        return Fold(heard, self._in_time(voltages), doubt, self._in_time(patterns))

    def probes(self, buses: Sequence[int], phases: Sequence[str]) -> Probes:
        """Those of the buses themselves."""
        if self._model.circuit.phases == 1:
            c = np.tile(np.eye(3)[0], (len(buses), 1))
        else:
            c = np.array([connection(self._grid, *place) for place in zip(buses, phases, strict=True)])
        return Probes(self._rows[np.array(buses)], np.hstack([c.real, -c.imag]))

    def at_buses(self, fold: Fold, probes: Probes) -> Float[np.ndarray, "places times"]:
        """The predicted voltages."""
        voltages = fold.voltages[probes.rows]
        return np.asarray(np.einsum("pv,pvt->pt", probes.weights[:, : voltages.shape[1]], voltages))

    def unseen(
        self, fold: Fold, probes: Probes, by_band: Float[np.ndarray, " bands"]
    ) -> Float[np.ndarray, " places"]:
        """The power of what those predictions miss by the model's own account, with the bands so weighed."""
        weights = probes.weights[:, : fold.voltages.shape[1]]
        by_block = np.einsum("pi,pibj,pj->pb", weights, fold.doubt[probes.rows], weights)
        return np.asarray(np.maximum(by_block, 0) @ by_band[self._block_band])

    def beside(
        self, fold: Fold, probes: Probes, places: Int[np.ndarray, " meters"]
    ) -> Float[np.ndarray, "places times"]:
        """The voltage of a meter that shares with those at its place a transformer that the grid lacks."""
        customers, predicted = self._model.customers, self.at_buses(fold, probes)
        meters = np.flatnonzero((fold.heard & ~np.asarray(customers.unknown_phase))[: len(places)])
        at, outlet = places[meters], np.asarray(customers.outlet)[meters]
        drops = _SHARED_DROP * (self.readings[meters] - predicted[at])
        # The phases of one load draw alike, so a drop that a meter shares with them favours no phase.
        rows = self._model.circuit.n_buses
        count = np.maximum(np.bincount(probes.rows[at], minlength=rows), 1)
        usual = (summed_by(drops, probes.rows[at], rows) / count[:, None])[probes.rows]
        usual[at] = drops
        predicted += usual
        if customers.shared is not None:
            shared = np.asarray(customers.shared)[outlet]
            behind = Probes(self._model.circuit.n_buses + outlet[shared], probes.weights[at[shared]])
            predicted[at[shared]] = self.at_buses(fold, behind)
        return predicted
