"""How well each place explains a meter's readings.

What a prediction leaves of them is the meter's noise and the drop in its own service line. Most meters are
where the records say, so their residuals show what that is like: its spectrum, its size, and how much of it
follows the patterns that all loads share.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxtopo.measurements.bands import MAX_OCTAVES

# Loads are heavy-tailed and partly alike, and their spectrum is known only for all meters together.
# The second is for residuals whose tails have been cut.
_TEMPERATURE, _TAMED_TEMPERATURE = 2.5, 1.6
# The share by which the difference between two places may be off, whatever the number of readings.
_MODEL_ERROR = 0.12
# Some errors do not average out, as they may follow the difference between two places. These shares of two
# powers count as such: what a prediction cannot know, as of the taps of a regulator with no other meter
# behind it; and what a meter leaves beyond the others, as of the losses in its transformer.
_UNSEEN, _EXCESS = 0.2, 0.03
# The most lags of the filter that whitens the residuals, and the readings that each lag needs.
_LAGS, _READINGS_PER_LAG = 3, 24
# A home's load steps are far from normal. These are the degrees of freedom of Student's t for them, and the
# share of a residual's variance that it must save to be used.
_FREEDOM, _SAVING = 3.0, 0.15
# Along a pattern, a residual may have this many times the power that nine in ten stay below.
_PATTERN_CAUTION = 2.0
# So many meters are enough to show how alike their customers' loads are.
_SAMPLE = 256


class Unit(NamedTuple):
    """Whitened readings of meters, or of means of meters.

    Attributes:
        readings: Those.
        own: Orthonormal bases of their metered power.
        temperature: How far the evidence of their noise is overstated.
        alike: The share of a residual's power that may follow any other series, however long the window.
    """

    readings: Float[np.ndarray, "units times"]
    own: Float[np.ndarray, "units powers times"]
    temperature: float
    alike: float = 0.0


class Yardstick:
    """What the residuals of all meters have in common. They come in the order of the tree.

    Attributes:
        by_band: The gain of the whitening filter in each band, and none for the mean.
        quartiles: Those of the logarithms of the whitened residuals' powers.
    """

    def __init__(
        self,
        residuals: Float[np.ndarray, "meters times"],
        powers: Float[np.ndarray, "meters powers times"],
        patterns: Float[np.ndarray, "patterns times"],
    ) -> None:
        self._taps = _whitening(_rest(residuals, powers, _orthonormal(patterns)))
        middles = 0.75 * np.pi / 2.0 ** np.arange(MAX_OCTAVES)
        self.by_band = np.append(0, np.abs(np.polyval(self._taps, np.exp(1j * middles))) ** 2)
        residuals, powers, self._patterns = map(self._filtered, (residuals, powers, patterns))
        self._patterns = _orthonormal(self._patterns)
        rest = _rest(residuals, powers, self._patterns)
        self._freedom = max(rest.shape[1] - len(self._patterns) - powers.shape[1] - 1, 1)
        along = _rest(residuals, powers, self._patterns[:0]) @ self._patterns.T
        spread = np.quantile(along**2 * self._freedom / _power(rest)[:, None], 0.9, axis=0)
        self._damping = 1 - np.maximum(_PATTERN_CAUTION * spread, 1) ** -0.5
        self.quartiles = np.quantile(np.log(_power(rest)), [0.25, 0.5, 0.75])
        self._alike = max(_squared_correlation(rest[:: -(-len(rest) // _SAMPLE)]) - 1 / self._freedom, 0)

    def _filtered(self, series: Float[np.ndarray, "... times"]) -> Float[np.ndarray, "... fewer"]:
        lags, times = len(self._taps) - 1, series.shape[-1]
        return np.asarray(
            sum(tap * series[..., lags - lag : times - lag] for lag, tap in enumerate(self._taps))
        )

    def whitened(self, series: Float[np.ndarray, "... times"]) -> Float[np.ndarray, "... fewer"]:
        """Filtered, and with as little of the patterns as leaves a residual white."""
        series = self._filtered(series)
        return np.asarray(series - (series @ self._patterns.T * self._damping) @ self._patterns)

    def each(
        self, readings: Float[np.ndarray, "meters times"], powers: Float[np.ndarray, "meters powers times"]
    ) -> Unit:
        """These meters, one by one."""
        return Unit(self.whitened(readings), _orthonormal(self.whitened(powers)), _TEMPERATURE, self._alike)

    def together(
        self,
        readings: Float[np.ndarray, "meters times"],
        powers: Float[np.ndarray, "meters powers times"],
        expected: Float[np.ndarray, " times"],
    ) -> Unit:
        """Their mean, in which the quiet ones count most, and large steps away from `expected` little.

        That suits a choice among phases. Between transformers, a neighbour's large steps are the evidence.
        """
        rest = _rest(self._filtered(readings - expected[None]), self._filtered(powers), self._patterns)
        tamed = _tamed(rest)
        weights = 1 / _power(tamed) / np.sum(1 / _power(tamed))
        own = _orthonormal(self.whitened(np.tensordot(weights, powers, 1)))
        return Unit(weights[None] @ (self.whitened(readings) + tamed - rest), own[None], _TAMED_TEMPERATURE)

    def costs(
        self,
        unit: Unit,
        predicted: Float[np.ndarray, "places times"],
        unseen: Float[np.ndarray, " places"],
        possible: Bool[np.ndarray, "units places"],
    ) -> tuple[Float[np.ndarray, "units places"], Float[np.ndarray, " units"]]:
        """The nats by which each whitened prediction is behind the best, and the power that this leaves."""
        along, powers = unit.own @ predicted.T, _power(predicted)

        def apart(series: Float[np.ndarray, "units times"]) -> Float[np.ndarray, "units places"]:
            whole = _power(series)[:, None] - 2 * series @ predicted.T + powers[None]
            return np.maximum(whole - ((unit.own @ series[..., None] - along) ** 2).sum(axis=1), 0)

        left = np.where(possible, apart(unit.readings), np.inf)
        best, least = left.argmin(axis=1), left.min(axis=1)[:, None] + 1e-12 * _power(unit.readings)[:, None]
        between = apart(predicted[best])
        # But for chance, the true place leads another by their distance. More than that is some other error.
        lead = np.minimum(np.maximum(left - least, 0), between) + 1e-200
        by_noise = self._freedom / 2 * np.log1p(lead / least) / unit.temperature + 1e-200
        lasting = _MODEL_ERROR**2 * between + _UNSEEN * np.minimum(unseen[None], least)
        lasting += _EXCESS * np.maximum(least - np.exp(self.quartiles[2]), 0) + unit.alike * least
        return np.where(possible, 1 / (1 / by_noise + 2 * lasting / lead), np.inf), least[:, 0]


def _whitening(residuals: Float[np.ndarray, "meters times"]) -> Float[np.ndarray, " taps"]:
    """The error filter of one autoregression for all."""
    lags = int(np.clip(residuals.shape[1] // _READINGS_PER_LAG, 1, _LAGS))
    windows = np.lib.stride_tricks.sliding_window_view(residuals, lags + 1, axis=1)[..., ::-1]
    moments = np.einsum("mti,mtj,m->ij", windows, windows, 1 / _power(np.diff(residuals)))
    return np.append(1, -np.linalg.lstsq(moments[1:, 1:], moments[1:, 0])[0])


def _squared_correlation(residuals: Float[np.ndarray, "meters times"]) -> float:
    """Its mean over the pairs that are far apart in the order given. Neighbours predict one another."""
    unit = residuals / np.sqrt(_power(residuals))[:, None]
    return float(np.mean((unit @ unit.T)[np.triu_indices(len(unit), max(len(unit) // 3, 1))] ** 2))


def _tamed(residuals: Float[np.ndarray, "meters times"]) -> Float[np.ndarray, "meters times"]:
    """Huber's pseudo-observations: a small shift moves them as it does the residuals, but they vary less."""
    squares = (residuals / (np.median(np.abs(residuals), axis=1, keepdims=True) / 0.675 + 1e-100)) ** 2
    weights = 1 / (1 + squares / _FREEDOM)
    slope = np.mean(weights * (2 * weights - 1), axis=1, keepdims=True)
    tamed = weights * residuals / np.maximum(slope, 1e-3)
    return np.where((_power(tamed) < (1 - _SAVING) * _power(residuals))[:, None], tamed, residuals)


def _power(series: Float[np.ndarray, "... times"]) -> Float[np.ndarray, "..."]:
    return np.asarray((series**2).sum(axis=-1) + 1e-200)


def _rest(
    series: Float[np.ndarray, "meters times"],
    powers: Float[np.ndarray, "meters powers times"],
    basis: Float[np.ndarray, "few times"],
) -> Float[np.ndarray, "meters times"]:
    """What neither an orthonormal basis nor each meter's own powers explain."""
    series, powers = (part - part @ basis.T @ basis for part in (series, powers))
    own = _orthonormal(powers)
    return np.asarray(series - np.einsum("mq,mqt->mt", np.einsum("mqt,mt->mq", own, series), own))


def _orthonormal(series: Float[np.ndarray, "*batch few times"]) -> Float[np.ndarray, "*batch few times"]:
    """With rows of zeros in place of what the series do not span."""
    if not series.size:
        return series
    _, sizes, basis = np.linalg.svd(series / np.sqrt(_power(series))[..., None], full_matrices=False)
    return np.asarray(basis * (sizes > 1e-3)[..., None])
