"""Readings as the steps that `discover` works on: volts of drop, and amperes."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxtopo.constants import CONSTANTS, TreeConstants
from jaxtopo.grid import BASE_KW
from jaxtopo.likelihoods.field.series import series_of, undone
from jaxtopo.likelihoods.tree import Moments
from jaxtopo.measurements.readings import Readings, as_measured

# Of Newton's method on the lags, and of the series that undoes them.
_TURNS, _ORDER = 4, 3
_STRETCHES = 8
# The correlations of a meter with no like, and with a close one; and the readings by which a clock may be
# off.
_ALONE, _CLOSE, _SHIFTS = 0.4, 0.7, (-12, -4, -2, -1, 1, 2, 4, 12)


class Steps(NamedTuple):
    """Each reading less most of the last, with gaps filled and the clocks' lags undone.

    Attributes:
        amperes: The active current, and the reactive beyond the usual; only the kinds that some meter has.
        measured: Which meters have the one, and which the other.
        floor: The variance that is known to be noise.
    """

    volts: Float[np.ndarray, "times meters"]
    amperes: Float[np.ndarray, "times kinds meters"]
    measured: Bool[np.ndarray, "2 meters"]
    floor: Float[np.ndarray, " meters"]

    def halves(self) -> list["Steps"]:
        """They take stretches of time by turns, so that a long gap empties neither."""
        turn = np.arange(len(self.volts)) * _STRETCHES // len(self.volts) % 2
        return [
            self._replace(volts=self.volts[own], amperes=self.amperes[own]) for own in (turn == 0, turn == 1)
        ]

    def moments(self, site: Int[np.ndarray, " meters"]) -> Moments:
        """Their sums. Channels of one `site` are one meter."""
        volts, inputs = self.volts, self.amperes.reshape(len(self.volts), -1)
        together = (site[:, None] == site) & ~np.eye(len(site), dtype=bool)
        sums = volts.T @ volts, inputs.T @ volts, inputs.T @ inputs
        return Moments(
            float(len(volts)), *sums, np.ones(len(site), bool), self.measured, together, self.floor
        )


def steps_of(readings: Readings, base_volts: float, constants: TreeConstants) -> Steps:
    """Those of one transformer's meters, whose voltages all vary."""
    moves = np.abs(np.diff(np.asarray(readings.with_gaps()), axis=0))
    resolution = moves.min(axis=0, where=moves > 1e-9, initial=1e-2)
    series = series_of(readings, resolution / np.sqrt(12), CONSTANTS._replace(clock_spread=1e-9))
    lag, measured = _lags(series.voltage), series.measured & series.measured[:1]
    voltage = base_volts * np.sqrt(np.maximum(1 + _on_time(series.voltage, lag), 0.01))
    amperes = np.zeros((len(voltage), 0, len(lag)))
    if series.power is not None:
        p, q = (1000 * BASE_KW * _on_time(one, lag) / voltage for one in series.power.swapaxes(0, 1))
        amperes = np.stack([p, (q - constants.tangent * p) * measured[1]], axis=1)[:, measured.any(axis=1)]
    volts, amperes = (_whitened(one, constants.memory) for one in (-voltage, amperes))
    weight = _tamed(volts)
    floor = (1 + constants.memory**2) * series.noise[1] * (base_volts / 2) ** 2 * np.mean(weight**2) / 2
    return Steps(weight * volts, weight[..., None] * amperes, measured, floor)


def plain_steps(readings: Readings, base_volts: float) -> Float[np.ndarray, "2 steps meters"]:
    """Those of the drops and of the active currents, in a time that follows the number of meters."""
    squared = series_of(
        as_measured(np.asarray(readings.with_gaps()), None, None), np.zeros(()), CONSTANTS
    ).voltage
    volts = _whitened(-base_volts * np.sqrt(np.maximum(1 + squared, 0.01)), 1.0)
    amperes = (
        0 * volts
        if readings.p_kw is None
        else np.nan_to_num(np.diff(np.asarray(readings.p_kw), axis=0)) * 1000 / base_volts
    )
    return np.asarray(np.stack([volts, amperes]) * _tamed(volts))


def whole_lags(voltage: Float[np.ndarray, "times meters"]) -> Int[np.ndarray, " meters"]:
    """By how many readings a meter is late that has no like on its own clock, and a close one on another."""
    steps = np.nan_to_num(np.diff(voltage, axis=0))
    steps -= np.median(steps, axis=1, keepdims=True)
    steps /= np.linalg.norm(steps, axis=0) + 1e-30
    likeness = steps.T @ steps
    np.fill_diagonal(likeness, 0)
    alone, lags = np.flatnonzero(likeness.max(axis=1) < _ALONE), np.zeros(len(likeness), dtype=int)
    others, shifts = np.delete(steps, alone, axis=1), np.array(_SHIFTS)
    best = np.array(
        [(np.roll(steps[:, alone], -lag, axis=0).T @ others).max(axis=1, initial=0) for lag in shifts]
    )
    lags[alone] = shifts[best.argmax(axis=0)] * (best.max(axis=0) > _CLOSE)
    return lags


def _whitened(values: Float[np.ndarray, "times ..."], memory: float) -> Float[np.ndarray, "steps ..."]:
    steps = values[1:] - memory * values[:-1]
    return np.asarray(steps - steps.mean(axis=0))


def _tamed(volts: Float[np.ndarray, "steps meters"]) -> Float[np.ndarray, "steps 1"]:
    """The roots of the weights under Student's t, so that no moment at which all jump counts for much."""
    size = (volts**2 / (volts**2).mean(axis=0)).mean(axis=1, keepdims=True)
    return np.asarray(np.sqrt((CONSTANTS.freedom + 1) / (CONSTANTS.freedom + size)))


def _lags(voltage: Float[np.ndarray, "times meters"]) -> Float[np.ndarray, " meters"]:
    """Two series on one clock move alike forwards and backwards in time. All lags are fitted to that at once.

    Against the nearest meters alone, each phase of each feeder would keep a lag of its own.
    """
    (count, meters), lag = voltage.shape, np.zeros(voltage.shape[1])
    vague, identity = 2 / (count * CONSTANTS.clock_spread**2), np.eye(meters)
    for _ in range(_TURNS):
        steps = np.diff(_on_time(voltage, lag), axis=0)
        steps /= np.linalg.norm(steps, axis=0)
        slopes, covariance = np.gradient(steps, axis=0), steps.T @ steps
        own = 1 / np.diag(np.linalg.inv(covariance + 1e-4 * identity))
        precision = np.linalg.inv(covariance + np.diag(own * (meters / count) ** 2 + 1e-6))
        normal, turning = precision * (slopes.T @ slopes), slopes.T @ steps
        pull = (precision * (turning - turning.T)).sum(axis=1) / 2
        # Moving all clocks alike changes nothing, and no direction may have less curvature than that.
        values, vectors = np.linalg.eigh(normal - np.diag(normal.sum(axis=1)))
        lag += vectors @ (vectors.T @ (pull - vague * lag) / (np.abs(values) + vague))
    return lag


def _on_time(values: Float[np.ndarray, "times meters"], lag: Float[np.ndarray, " meters"]) -> np.ndarray:
    """`undone` is right only to the first order in the lag."""
    found = values
    for _ in range(_ORDER):
        found = values + undone(found, lag) - found
    return found
