"""A pool of daily household loads and of solar days: measured, or from a built-in generator."""

import math

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxtopo.errors import InputError
from jaxtopo.support.arrays import checked

DAY_MINUTES = 1440


class Households(eqx.Module):
    """The days from which a simulation draws each home's load and the sun.

    Args:
        p_kw: Consumption of shape (steps, homes). A longer record is cut into whole days, each of which
            then counts as a home.
        step_minutes: The time between rows.
        start_minute: The time of day of the first row.
        pv_pu: Solar output as a share of capacity, of shape (steps, days), at the same times. By default
            it comes from a built-in generator of partly cloudy days.
    """

    p_kw: Float[Array, "steps homes"]
    pv_pu: Float[Array, "steps days"]
    step_minutes: float = eqx.field(static=True)

    def __init__(
        self,
        p_kw: ArrayLike,
        step_minutes: float,
        *,
        start_minute: float = 0.0,
        pv_pu: ArrayLike | None = None,
    ) -> None:
        _require_period(step_minutes)
        self.step_minutes = float(step_minutes)
        self.p_kw = _by_day(checked("the households' p_kw", p_kw, (None, None)), step_minutes)
        steps, homes = self.p_kw.shape
        if steps < 2 or homes < 1:
            raise InputError(f"households need at least two rows and one home, not {steps} and {homes}")
        sun = _solar_days(start_minute + step_minutes * np.arange(steps)) if pv_pu is None else pv_pu
        self.pv_pu = _by_day(checked("pv_pu", sun, (None, None)), step_minutes)
        if len(self.pv_pu) != steps:
            raise InputError(f"pv_pu has {len(self.pv_pu)} rows a day, but the households have {steps}")

    @classmethod
    def synthetic(cls, step_minutes: float = 5.0, *, homes: int = 200, seed: int = 0) -> "Households":
        """Homes whose steps are about as large and as heavy-tailed as those of measured ones.

        Each has a size, a daily cycle, a slow drift, fast jitter, and appliances that run in short bursts.
        """
        _require_period(step_minutes)
        rng = np.random.default_rng(seed)
        hours = np.arange(0, DAY_MINUTES, step_minutes)[:, None] / 60
        shape = (len(hours), homes)

        def peak(hour: float, width: float) -> Float[np.ndarray, "steps homes"]:
            return np.exp(
                (np.cos((hours - rng.normal(hour, 1, homes)) * np.pi / 12) - 1) / (width * np.pi / 12) ** 2
            )

        cycle = 0.55 + 0.4 * peak(10, 3) + 1.0 * peak(19.5, 2.8)
        drift, jitter, urge = (_smooth_noise(rng, shape, step_minutes / memory) for memory in (120, 2, 5))
        size = rng.lognormal(-1.3, 0.5, homes)
        bursts = (urge > 2.7 - 0.4 * cycle) * rng.lognormal(0, 0.4, homes) * 3.2
        return cls(size * (cycle * np.exp(0.3 * drift + 0.35 * jitter) + bursts), step_minutes)

    def every(self, minutes: float) -> "Households":
        """The same pool as a meter would sample it at a longer period."""
        _require_period(minutes)
        stride = round(minutes / self.step_minutes)
        if not math.isclose(stride * self.step_minutes, minutes):
            raise InputError(
                f"the households were measured every {self.step_minutes:g} minutes, "
                f"so the sampling period must be a multiple of that, not {minutes:g}"
            )
        return self if stride == 1 else Households(self.p_kw[::stride], minutes, pv_pu=self.pv_pu[::stride])


def _require_period(minutes: float) -> None:
    if not 0 < minutes <= DAY_MINUTES / 2:
        raise InputError(f"the sampling period must be above 0 and at most 720 minutes, not {minutes}")


def _by_day(table: Float[Array, "rows columns"], step_minutes: float) -> Float[Array, "steps days"]:
    steps = math.ceil(DAY_MINUTES / step_minutes - 1e-9)
    days = len(table) // steps
    return (
        table
        if days < 1 or len(table) == steps
        else table[: days * steps].reshape(days, steps, -1).swapaxes(0, 1).reshape(steps, -1)
    )


def _smooth_noise(rng: np.random.Generator, shape: tuple[int, int], rate: float) -> np.ndarray:
    """Stationary Gaussian noise of unit variance, whose correlation falls by exp(-rate) a row."""
    keep = math.exp(-rate)
    shocks = rng.standard_normal(shape)
    shocks[1:] *= math.sqrt(1 - keep**2)
    for row in range(1, len(shocks)):
        shocks[row] += keep * shocks[row - 1]
    return shocks


def _solar_days(minutes: Float[np.ndarray, " steps"], days: int = 16) -> Float[np.ndarray, "steps days"]:
    clear = np.clip(np.cos((minutes / 60 - 12.5) * np.pi / 12) + 0.15, 0, None) / 1.15
    rng = np.random.default_rng(0)
    clouds = _smooth_noise(rng, (len(minutes), days), (minutes[1] - minutes[0]) / 20) + rng.normal(
        -0.7, 0.5, days
    )
    return 0.85 * clear[:, None] * (1 - 0.7 / (1 + np.exp(-3 * clouds)))
