"""How well each place explains a meter's readings.

The fitted model predicts the voltage at every place from the other meters. What is left of a meter's
readings is its own noise and the drop in its own service line, whose size is free at every place alike.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxtopo.grid import Grid
from jaxtopo.likelihoods.field.model import FieldModel
from jaxtopo.likelihoods.field.prediction import predict
from jaxtopo.network.phases import connection
from jaxtopo.support.arrays import padded, to_jax

# Residuals are heavy-tailed, and their spectrum is known only for all meters together.
_TEMPERATURE = 2.0
# The share by which the difference between two places may be off, whatever the number of readings.
_MODEL_ERROR = 0.15
# The share of the uncertainty of a predicted voltage that may be an error of the same kind. Behind a regulator
# with no other meter, for one, the model knows nothing of what the taps do.
_UNSEEN = 0.25
# Of the drop that a lone meter shows, the share in a transformer that a second meter would have too.
_SHARED_DROP = 0.5


class Probes(NamedTuple):
    """How to read the voltages of some places off a `Prediction`."""

    rows: Int[np.ndarray, " places"]
    weights: Float[np.ndarray, "places 6"]


class Fold(NamedTuple):
    """What the meters that were heard say, a column for each coefficient but the mean."""

    heard: Bool[np.ndarray, " customers"]
    voltages: Float[np.ndarray, "rows voltages columns"]
    doubt: Float[np.ndarray, "rows voltages blocks voltages"]
    patterns: Float[np.ndarray, "patterns columns"]


class Witness:
    """A fitted model at a topology. `rows` gives the model's row for each bus of `grid`."""

    def __init__(
        self, grid: Grid, model: FieldModel, b: Float[Array, " lines"], rows: Int[np.ndarray, " buses"]
    ) -> None:
        self._grid, self._model, self._b, self._rows = grid, model, b, rows
        window, columns = model.window, np.asarray(model.window.columns)
        band = np.repeat(np.asarray(window.band), columns.shape[-1])
        columns = columns.swapaxes(1, 2).reshape(len(columns), 3, -1)
        self._used = (band > 0) & columns.any(axis=(0, 1))
        self._band, self._counts = band[self._used], np.asarray(window.counts)
        self.metered, measured = np.asarray(window.metered), np.asarray(window.measured).T
        self.readings = columns[:, 0, self._used]
        self.powers = (columns[:, 1:, self._used] * measured[..., None])[:, measured.any(axis=0)]
        self._weights = 1.0 * (np.arange(len(self._counts)) > 0)

    @property
    def _scale(self) -> Float[np.ndarray, " columns"]:
        return np.asarray(np.sqrt(self._weights[self._band]))

    def fold(self, unheard: Int[np.ndarray, " some"]) -> Fold:
        """The prediction without these meters."""
        heard = self.metered & ~np.isin(np.arange(len(self.metered)), unheard)
        voltages, doubt, patterns = map(np.asarray, predict(self._model, self._b, to_jax(heard)))
        voltages, patterns = (
            one.reshape(*one.shape[:-2], -1)[..., self._used] for one in (voltages, patterns)
        )
        return Fold(heard, voltages, doubt, patterns)

    def probes(self, buses: Sequence[int], phases: Sequence[str]) -> Probes:
        """Those of the buses themselves."""
        one = self._model.circuit.phases == 1
        c = np.array(
            [np.eye(3)[0] if one else connection(self._grid, *at) for at in zip(buses, phases, strict=True)]
        )
        return Probes(self._rows[np.array(buses)], np.hstack([c.real, -c.imag]))

    def at_buses(self, fold: Fold, probes: Probes) -> Float[np.ndarray, "places columns"]:
        """The predicted voltages."""
        voltages = fold.voltages[probes.rows]
        return np.asarray(np.einsum("pv,pvc->pc", probes.weights[:, : voltages.shape[1]], voltages))

    def unseen(self, fold: Fold, probes: Probes) -> Float[np.ndarray, " places"]:
        """The power of what those predictions miss, by the model's own account."""
        weights = probes.weights[:, : fold.voltages.shape[1]]
        by_block = np.einsum("pi,pibj,pj->pb", weights, fold.doubt[probes.rows], weights)
        return np.asarray(np.maximum(by_block, 0) @ self._weights[np.asarray(self._model.window.band)])

    def beside_meters(
        self, fold: Fold, probes: Probes, places: Int[np.ndarray, " meters"]
    ) -> Float[np.ndarray, "places columns"]:
        """The same for a meter that shares a transformer with those at its place, if the grid lacks that."""
        customers, predicted = self._model.customers, self.at_buses(fold, probes)
        meters = np.flatnonzero(
            fold.heard[: len(places)] & ~np.asarray(customers.unknown_phase)[: len(places)]
        )
        at, outlet = places[meters], np.asarray(customers.outlet)[meters]
        predicted[at] += _SHARED_DROP * (self.readings[meters] - predicted[at])
        if customers.shared is not None:
            shared = np.asarray(customers.shared)[outlet]
            behind = Probes(self._model.circuit.n_buses + outlet[shared], probes.weights[at[shared]])
            predicted[at[shared]] = self.at_buses(fold, behind)
        return predicted

    def whiten(self, residuals: Float[np.ndarray, "meters columns"]) -> None:
        """From now on, weigh the bands by the spectrum that these residuals have in common."""
        for _ in range(2):
            shares = (residuals**2 / self.power(residuals)[:, None]).sum(axis=0)
            spectrum = np.bincount(self._band, shares, len(self._counts)) / np.maximum(self._counts, 1)
            # A slow band has few coefficients, which may be small by chance.
            self._weights[1:] = 1 / (np.maximum.accumulate(spectrum)[1:] + 1e-100)

    def power(self, residuals: Float[np.ndarray, "meters columns"]) -> Float[np.ndarray, " meters"]:
        """That of each residual, with the bands so weighed."""
        return np.asarray(residuals**2 @ self._scale**2 + 1e-300)

    def residuals(
        self,
        fold: Fold,
        members: Float[np.ndarray, "units meters"],
        predicted: Float[np.ndarray, "units columns"],
    ) -> Float[np.ndarray, "units columns"]:
        """What these predictions leave of these means of meters."""
        common, own, readings = self._units(fold, members)
        rest = readings - _without(predicted * self._scale, common)
        return np.asarray(
            (rest - np.einsum("uq,uqc->uc", np.einsum("uqc,uc->uq", own, rest), own)) / self._scale
        )

    def costs(
        self,
        fold: Fold,
        members: Float[np.ndarray, "units meters"],
        predicted: Float[np.ndarray, "places columns"],
        unseen: Float[np.ndarray, " places"],
        possible: Bool[np.ndarray, "units places"],
    ) -> tuple[Float[np.ndarray, "units places"], Float[np.ndarray, " units"]]:
        """The nats by which each place is behind the best, and the power that the best leaves."""
        common, own, readings = self._units(fold, members)
        predicted = _without(predicted * self._scale, common)
        along, powers = own @ predicted.T, (predicted**2).sum(axis=1)

        def apart(series: Float[np.ndarray, "units columns"]) -> Float[np.ndarray, "units places"]:
            whole = (series**2).sum(axis=1)[:, None] - 2 * series @ predicted.T + powers[None]
            return np.asarray(whole - ((own @ series[..., None] - along) ** 2).sum(axis=1))

        left = np.where(possible, apart(readings), np.inf)
        least = np.maximum(left.min(axis=1), 1e-12 * (readings**2).sum(axis=1) + 1e-300)
        noise = least[:, None] / max(self._counts[1:].sum() - len(common) - own.shape[1] - 2, 1)
        best = left.argmin(axis=1)
        doubt = _TEMPERATURE * noise + _MODEL_ERROR**2 * np.maximum(apart(predicted[best]), 0)
        doubt += _UNSEEN * (unseen[None] + unseen[best, None])
        return (left - least[:, None]) / (2 * doubt), least

    def _units(
        self, fold: Fold, members: Float[np.ndarray, "units meters"]
    ) -> tuple[
        Float[np.ndarray, "patterns columns"],
        Float[np.ndarray, "units powers columns"],
        Float[np.ndarray, "units columns"],
    ]:
        """Orthonormal bases of what an own drop may follow, the patterns and metered power; and the readings."""
        members = padded(members, len(self.readings), 1)
        present = members.any(axis=0)
        members, common = members[:, present], _orthonormal(fold.patterns * self._scale)
        powers = np.tensordot(members, self.powers[present], 1) * self._scale
        readings = members @ self.readings[present] * self._scale
        return common, _orthonormal(_without(powers, common)), _without(readings, common)


def _without(series: Float[np.ndarray, "... columns"], basis: Float[np.ndarray, "few columns"]) -> np.ndarray:
    return np.asarray(series - series @ basis.T @ basis)


def _orthonormal(series: Float[np.ndarray, "*batch few columns"]) -> Float[np.ndarray, "*batch few columns"]:
    """With rows of zeros in place of what the series do not span."""
    if not series.size:
        return series
    sizes, basis = np.linalg.svd(series / (np.linalg.norm(series, axis=-1, keepdims=True) + 1e-300), False)[
        1:
    ]
    return np.asarray(basis * (sizes > 1e-3)[..., None])
