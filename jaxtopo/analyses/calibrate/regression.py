"""A linear model of readings whose errors are correlated between meters and in time, with fitted sizes.

    y[t] = Σ_f gain[:, f] · series[t, f] · coefficient[owner[f]] + Σ_k direction[:, k] · drift[t, k] + noise

Drifts and noise are independent between the coefficients of a cosine transform, with a variance for each
kind and octave. They are integrated out, and every variance is fitted by MacKay's rule. The Jacobian, which
has times · meters · coefficients entries, is never formed.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.linalg
from jaxtyping import Bool, Float, Int
from scipy.sparse import csr_array

from jaxtopo.measurements.bands import band_of, cosine_transform

_VARIANCE_STEPS, _GAP_STEPS = 6, 12
# The slow bands have too few coefficients to tell a drift from a load that happens to look like it. So each
# band is held, as by this many observations, to the next faster: noise as if white, and a drift as if a walk.
_BAND_WEIGHT, _WALK = 2.0, 4.0
_FIRST_WEIGHT, _METER_WEIGHT = 0.05, 8.0
_LEAST_NOISE = 1e-5
# Steps cluster this closely at whole notches if their error is a fifth of one, and 1% are then miscounted.
_DISTINCT = 0.45
# A drift is as good as free at this many times its size.
_FREE = 100.0
# A healthy χ² exceeds the largest of its many by at most this, and this share of what is explained, squared.
_SURPRISE, _MODEL_ERROR = 12.0, 0.02


class Size(NamedTuple):
    """First guesses at the standard deviations of a drift: from one time to the next, and of its mean."""

    step: float
    level: float


_NOISE = Size(1e-3, 2e-3)


class Prior(NamedTuple):
    """A block of normal coefficients.

    Attributes:
        length: How many there are.
        spread: A first guess at the standard deviation of each one's own part.
        weight: The number of observations that this guess is worth.
        together: The variance of a part that they all share, over that of their own.
    """

    length: int
    spread: float
    weight: float
    together: float = 0.0

    def shape(self) -> Float[np.ndarray, "length length"]:
        """The precision at a spread of one."""
        return np.eye(self.length) - self.together / (1 + self.length * self.together)


class Terms(NamedTuple):
    """The parts of the model that change as it is linearized anew."""

    gain: Float[np.ndarray, "meters features"]
    series: Float[np.ndarray, "times features"]
    owner: Int[np.ndarray, " features"]
    directions: Float[np.ndarray, "meters drifts"]

    def explained(self, coefficients: Float[np.ndarray, " n"]) -> Float[np.ndarray, "times meters"]:
        """What these coefficients add to the readings."""
        return np.asarray((self.series * coefficients[self.owner]) @ self.gain.T)


class Fitted(NamedTuple):
    """The posterior of the coefficients, and the expected drifts."""

    coefficients: Float[np.ndarray, " n"]
    covariance: Float[np.ndarray, "n n"]
    drifts: Float[np.ndarray, "times drifts"]


class Regression:
    """The variances, which each call of `fit` improves.

    Args:
        observed: Where there is a reading.
        priors: The blocks of coefficients, in order.
        sizes: Those of each kind of drift.
        kind: The kind of each drift.
    """

    def __init__(
        self,
        observed: Bool[np.ndarray, "times meters"],
        priors: Sequence[Prior],
        sizes: Sequence[Size],
        kind: Int[np.ndarray, " drifts"],
    ) -> None:
        self._observed, self._priors, self._kind = observed, priors, kind
        band = band_of(len(observed))
        self._bands = [np.flatnonzero(band == index) for index in range(band.max() + 1)]
        self._counts = np.bincount(band)
        step, level = np.array([*sizes, _NOISE]).T ** 2
        self._growth = np.append(np.full(len(sizes), _WALK), 1)
        slower = step * self._growth ** np.arange(band.max())[:, None]
        self._guess = np.vstack([level * len(observed), slower])
        self._variances = self._guess.copy()
        self._weights = np.ones(observed.shape[1])
        self.spreads = np.array([prior.spread for prior in priors])

    def fit(self, terms: Terms, y: Float[np.ndarray, "times meters"]) -> Fitted:
        """The posterior at the present variances, which are then updated. `y` holds a guess in each gap."""
        spectral = terms._replace(series=cosine_transform(terms.series))
        precisions = self._precisions(terms.directions)
        sums = _sums(terms.owner, sum(prior.length for prior in self._priors))
        information = np.zeros((len(terms.owner),) * 2)
        for part in self._information(spectral, precisions):
            information += part
        blocks = (prior.shape() / spread**2 for prior, spread in zip(self._priors, self.spreads, strict=True))
        covariance = _inverse(sums @ (sums @ information).T + scipy.linalg.block_diag(*blocks))
        del information

        # Expectation-maximization: a gap takes what the model expects there.
        for _ in range(1 if self._observed.all() else _GAP_STEPS):
            data = cosine_transform(y)
            coefficients = covariance @ (sums @ sum(self._scores(spectral, precisions, data)))
            residual = data - spectral.explained(coefficients)
            drifts = np.zeros((len(y), len(self._kind)))
            for rows, precision, variances in zip(self._bands, precisions, self._variances, strict=True):
                drifts[rows] = residual[rows] @ precision @ terms.directions * variances[self._kind]
            drifts = scipy.fft.idct(drifts, axis=0, norm="ortho")
            y = np.where(self._observed, y, terms.explained(coefficients) + drifts @ terms.directions.T)

        doubt, scatters = covariance[np.ix_(terms.owner, terms.owner)], []
        for rows in self._bands:
            unsure = terms.gain @ (doubt * (spectral.series[rows].T @ spectral.series[rows])) @ terms.gain.T
            scatters.append(residual[rows].T @ residual[rows] + unsure)
        self._fit_variances(terms.directions, scatters)
        self._fit_spreads(coefficients, covariance)
        return Fitted(coefficients, covariance, drifts)

    def start(self, terms: Terms, y: Float[np.ndarray, "times meters"]) -> None:
        """Size the variances as if the coefficients explained nothing, which errs on the safe side."""
        data = cosine_transform(y)
        self._fit_variances(terms.directions, [data[rows].T @ data[rows] for rows in self._bands])

    def jumps(
        self,
        terms: Terms,
        residual: Float[np.ndarray, "times meters"],
        notch: Float[np.ndarray, " drifts"],
    ) -> tuple[Float[np.ndarray, "times drifts"], Bool[np.ndarray, " drifts"]]:
        """The part of each drift that moves in whole notches, and for which drifts those could be counted.

        A tap follows the load, and so would pass for impedance. Once its moves are known, they cost nothing.
        """
        variances = np.where(notch > 0, (2 * notch) ** 2, self._variances[1, self._kind])
        covariance = terms.directions * variances @ terms.directions.T + np.diag(self._noise()[1])
        steps = np.diff(residual, axis=0, prepend=residual[:1]) @ _inverse(covariance) @ terms.directions
        notches = steps * variances / np.where(notch > 0, notch, np.inf)
        distinct = (notch > 0) & (np.cos(2 * np.pi * notches).mean(axis=0) > _DISTINCT)
        moved = np.cumsum(notches.round() * distinct * notch, axis=0)
        return moved - moved.mean(axis=0), distinct

    def dispersion(self, terms: Terms, y: Float[np.ndarray, "times meters"], fitted: Fitted, n: int) -> float:
        """How far the bands disagree on the first `n` coefficients, as a variance over that of chance."""
        residual = y - terms.explained(fitted.coefficients)
        residual = np.where(self._observed, residual, fitted.drifts @ terms.directions.T)
        spectral, precisions = (
            terms._replace(series=cosine_transform(terms.series)),
            self._precisions(terms.directions),
        )
        sums, covariance = _sums(terms.owner, len(fitted.coefficients)), fitted.covariance
        # Each band's pull on those coefficients, in units of their standard deviations.
        pull = scipy.linalg.solve_triangular(
            np.linalg.cholesky(covariance[:n, :n]), covariance[:n], lower=True
        )
        scores = self._scores(spectral, precisions, cosine_transform(residual))
        # Where the data say next to nothing, these keep the ratio at one.
        found, expected = 1.0, 1.0
        for score, information in zip(scores, self._information(spectral, precisions), strict=True):
            seen = pull @ (sums @ (sums @ information).T)
            found += np.sum((pull @ (sums @ score)) ** 2)
            expected += np.sum(seen * pull) - np.sum(seen @ covariance * seen)
        return found / expected

    def crossings(
        self, terms: Terms, y: Float[np.ndarray, "times meters"], fitted: Fitted
    ) -> Float[np.ndarray, " meters"]:
        """How clearly each meter follows a series that the model keeps from it; above one is no chance.

        It is a score test of every gain with every series. Drifts other than those of kind 0 are left free
        for it, since taps and unmetered loads do follow the metered ones.
        """
        residual = y - terms.explained(fitted.coefficients)
        residual = cosine_transform(np.where(self._observed, residual, fitted.drifts @ terms.directions.T))
        series = cosine_transform(terms.series)
        precisions = self._precisions(terms.directions * np.where(self._kind > 0, _FREE, 1))
        explained = terms._replace(series=series).explained(fitted.coefficients)
        seen, sizes, signal = np.zeros(series.shape), [], 0.0
        for rows, precision in zip(self._bands[1:], precisions[1:], strict=True):
            weighted = precision @ terms.gain
            seen[rows] = residual[rows] @ weighted
            sizes.append([np.sum(weighted * terms.gain, axis=0), np.sum(series[rows] ** 2, axis=0)])
            signal += np.sum(explained[rows] @ precision * explained[rows])
        of_gain, of_series = np.swapaxes(sizes, 0, 1)
        squares = np.max((seen.T @ series) ** 2 / (np.abs(of_gain.T) @ of_series + 1e-30), axis=1)
        allowed = 4 * np.log(len(squares)) + _SURPRISE + _MODEL_ERROR**2 * signal
        worst = np.zeros(len(terms.gain))
        np.maximum.at(worst, np.abs(precisions[1] @ terms.gain).argmax(axis=0), squares / allowed)
        return worst

    def _information(self, spectral: Terms, precisions: Sequence[np.ndarray]) -> Iterator[np.ndarray]:
        for rows, precision in zip(self._bands, precisions, strict=True):
            part = spectral.gain.T @ (precision @ spectral.gain)
            part *= spectral.series[rows].T @ spectral.series[rows]
            yield part

    def _scores(
        self, spectral: Terms, precisions: Sequence[np.ndarray], data: np.ndarray
    ) -> Iterator[np.ndarray]:
        for rows, precision in zip(self._bands, precisions, strict=True):
            yield np.sum(data[rows] @ precision @ spectral.gain * spectral.series[rows], axis=0)

    def _noise(self) -> Float[np.ndarray, "bands meters"]:
        """The variances of the noise. In band 0 it is each meter's gain."""
        weights = np.where(np.arange(len(self._bands))[:, None] > 0, self._weights, 1)
        return np.asarray(self._variances[:, -1:] * weights + _LEAST_NOISE**2)

    def _precisions(self, directions: Float[np.ndarray, "meters drifts"]) -> list[np.ndarray]:
        return [
            _inverse(directions * variances[self._kind] @ directions.T + np.diag(noise))
            for variances, noise in zip(self._variances, self._noise(), strict=True)
        ]

    def _fit_variances(self, directions: np.ndarray, scatters: Sequence[np.ndarray]) -> None:
        # A meter with a share s of its readings shows s times its noise, and is worth 1 / s times that noise.
        unseen = (1 - self._observed.mean(axis=0) ** 2) * (np.arange(len(self._bands)) > 0)[:, None]
        kinds = _sums(self._kind, self._variances.shape[1] - 1)
        for _ in range(_VARIANCE_STEPS):
            noise, by_meter = self._noise(), np.zeros((2, len(self._weights)))
            for band, precision in enumerate(self._precisions(directions)):
                count, now = self._counts[band], self._variances[band]
                scatter = scatters[band] + np.diag(count * unseen[band] * noise[band])
                weighted = precision @ directions
                own = noise[band] * [
                    np.sum(precision @ scatter * precision, axis=1),
                    count * precision.diagonal(),
                ]
                shared = np.array([scatter @ weighted, count * directions]) * weighted
                power, freedom = np.column_stack([now[:-1] * (shared.sum(axis=1) @ kinds.T), own.sum(axis=1)])
                guess = self._guess[band] if band < 2 else self._growth * self._variances[band - 1]
                weight = np.full(len(now), _FIRST_WEIGHT if band == 1 else _BAND_WEIGHT)
                weight[-1] = _FIRST_WEIGHT if band < 2 else _BAND_WEIGHT
                self._variances[band] = (now * power + weight * guess) / (freedom + weight)
                # What the band's own update has taken up is not the meters' to take again.
                by_meter += (band > 0) * own * [[freedom[-1] / max(power[-1], 1e-300)], [1]]
            self._weights = (self._weights * by_meter[0] + _METER_WEIGHT) / (by_meter[1] + _METER_WEIGHT)

    def _fit_spreads(self, coefficients: np.ndarray, covariance: np.ndarray) -> None:
        ends = np.cumsum([prior.length for prior in self._priors])
        for index, (prior, end) in enumerate(zip(self._priors, ends, strict=True)):
            block, shape = slice(end - prior.length, end), prior.shape()
            freedom = prior.length - np.sum(shape * covariance[block, block]) / self.spreads[index] ** 2
            power = coefficients[block] @ shape @ coefficients[block]
            self.spreads[index] = np.sqrt((power + prior.weight * prior.spread**2) / (freedom + prior.weight))


def _sums(group: Int[np.ndarray, " items"], groups: int) -> csr_array:
    return csr_array((np.ones(len(group)), (group, np.arange(len(group)))), shape=(groups, len(group)))


def _inverse(matrix: Float[np.ndarray, "n n"]) -> Float[np.ndarray, "n n"]:
    return np.asarray(scipy.linalg.cho_solve(scipy.linalg.cho_factor(matrix), np.eye(len(matrix))))
