"""From the voltages that another tool solved to what a utility exports: readings and a meter table."""

from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float
from numpy.lib.stride_tricks import sliding_window_view
from scipy.signal import lfilter

import jaxtopo as jt

FIELD = jt.Meters.preset("field")
STEP_MINUTES = 5
SERVICE_DROP = (0.0015, 0.0085)
CLOCK_SKEW = 0.2

SANE_PU = (0.88, 1.12)
ATTEMPTS = 20
"""How often a run is drawn before giving up, if it does not converge or its voltages are not sane."""

MARGIN = 3
"""Solves beyond the readings: one on each side for the clocks, and one more before for interval means."""


@dataclass(frozen=True, kw_only=True)
class Export:
    """Which meters there are, and what their export holds.

    Attributes:
        installed: Whether service lines and skewed clocks come on top of `field` errors.
        share: The share of meters that are kept.
        kw: Whether it is a long table that also has each meter's kW.
        kvar: Whether that has its kvar too.
        errors: The meters' gain, noise and resolution.
        interval_means: Whether a reading is the mean since the last one, and not a snapshot.
        every: How many solves there are to a reading.
    """

    installed: bool = True
    share: float = 1.0
    kw: bool = False
    kvar: bool = False
    errors: jt.Meters = FIELD
    interval_means: bool = False
    every: int = 1


class Solved(NamedTuple):
    """A stretch of time on the true grid, seen without error from every meter.

    Attributes:
        grid: The file that holds the records.
        meters: The meter table.
        voltage_pu: The magnitudes where each meter's service line starts.
        p_kw: What each meter's customers draw, less their PV.
        mean_kw: The load at which a service line has its usual drop: for a group of homes, their mean.
        first_step: The step of the day at which the first row was solved.
        truth: Whether each line that could have moved is closed.
        q_kvar: The reactive part of `p_kw`.
        factors: Each line's true length over its recorded one.
        step_minutes: The time between two solves.
    """

    grid: Path
    meters: pd.DataFrame
    voltage_pu: Float[np.ndarray, "times meters"]
    p_kw: Float[np.ndarray, "times meters"]
    mean_kw: Float[np.ndarray, " meters"]
    first_step: int
    truth: dict[str, bool]
    q_kvar: Float[np.ndarray, "times meters"] | None = None
    factors: dict[str, float] | None = None
    step_minutes: int = STEP_MINUTES


class Trial(NamedTuple):
    """The three things that `verify` is given, and the truth, which it is not."""

    grid: Path
    readings: pd.DataFrame
    meter_table: pd.DataFrame
    truth: dict[str, bool]


def source_walk(times: int, rng: np.random.Generator) -> Float[np.ndarray, " times"]:
    """How far the source's voltage has strayed, per unit."""
    return FIELD.source_walk_pu * rng.standard_normal(times).cumsum()


def source_drift(
    times: int, rng: np.random.Generator, minutes: int = STEP_MINUTES
) -> Float[np.ndarray, " times"]:
    """The same walk, but drawn back within about a day."""
    step = FIELD.source_walk_pu * np.sqrt(minutes / STEP_MINUTES)
    return np.asarray(lfilter([step], [1, minutes / 1440 - 1], rng.standard_normal(times)))


def is_sane(voltage_pu: Float[np.ndarray, "times meters"]) -> bool:
    """Whether a utility would leave its feeder in this state."""
    return bool(SANE_PU[0] < voltage_pu.min() and voltage_pu.max() < SANE_PU[1])


def service_drops(
    count: int, seed: int, run: int
) -> tuple[np.random.Generator, Float[np.ndarray, " meters"]]:
    """The source of the meters' errors, and its first draw: what each service line drops at `mean_kw`."""
    rng = np.random.default_rng([seed, run, 1])
    return rng, rng.uniform(*SERVICE_DROP, count)


def exported(solved: Solved, export: Export, seed: int, run: int) -> Trial:
    """What the meters report. A meter's errors are the same whatever the export."""
    count = len(solved.meters)
    rng, drop = service_drops(count, seed, run)
    drop *= export.installed
    skew = export.installed * rng.uniform(-CLOCK_SKEW, CLOCK_SKEW, count)
    at_meter = solved.voltage_pu * (1 - drop * solved.p_kw / solved.mean_kw)
    voltage, p_kw = (_sampled(values, skew, export) for values in (at_meter, solved.p_kw))
    voltage *= 1 + export.errors.gain_error * rng.standard_normal(count)
    voltage *= 1 + export.errors.noise * rng.standard_normal(voltage.shape)
    if step := export.errors.resolution_pu:
        voltage = (voltage / step).round() * step

    kept = np.sort(rng.permutation(count)[: max(1, round(export.share * count))])
    table = solved.meters.iloc[kept].reset_index(drop=True)
    steps = solved.first_step + MARGIN - 2 + export.every * np.arange(1, 1 + len(voltage))
    times = pd.Timestamp("2025-06-16") + pd.to_timedelta(solved.step_minutes * steps, unit="min")
    readings = pd.DataFrame(voltage[:, kept], times.rename("time"), table.meter.to_list()).reset_index()
    if export.kw:
        readings = readings.melt("time", var_name="meter", value_name="voltage_pu")
        readings["p_kw"] = p_kw[:, kept].ravel(order="F").round(3)
    if export.kvar and solved.q_kvar is not None:
        q_kvar = _sampled(solved.q_kvar, skew, export)
        readings["q_kvar"] = q_kvar[:, kept].ravel(order="F").round(3)
    return Trial(solved.grid, readings, table, solved.truth)


def _sampled(
    values: Float[np.ndarray, "times meters"], skew: Float[np.ndarray, " meters"], export: Export
) -> Float[np.ndarray, "readings meters"]:
    """The values by each meter's own clock, taking them to change linearly between two solves."""
    now = values[1:-1]
    seen = now + np.abs(skew) * (np.where(skew > 0, values[2:], values[:-2]) - now)
    if not export.interval_means:
        return np.asarray(seen[export.every :: export.every])
    return sliding_window_view((seen[:-1] + seen[1:]) / 2, export.every, axis=0)[:: export.every].mean(axis=2)
