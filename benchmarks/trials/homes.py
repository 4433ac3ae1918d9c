"""Loads for the trials: measured days, each customer's drawn and shifted on its own."""

from functools import cache
from pathlib import Path
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy.signal import lfilter

from benchmarks.demand import PV_KW, PV_SHARE, Demand
from experiments._inputs import AUSNET, public_data
from jaxtopo.errors import InputError

Half: TypeAlias = Literal["tuning", "reporting"]
HALVES: tuple[Half, ...] = ("tuning", "reporting")

_DAY = 1440
_REFIT_HOUSE = {"tuning": 2, "reporting": 20}
_MOST_FLAT = 0.2
"""A REFIT day is left out if more of its minutes than this repeat the last one, as in a filled gap."""
_AUSNET_REPEATS = 3
"""REFIT's days are of one house and outnumber the AusNet homes, which are therefore drawn more often."""
_SHIFT_MINUTES = 120
_SIZE_SPREAD = 0.3
_SERVICE_KW = 5.0
"""The load at which a single home's service line drops its usual 0.5%: that is about 50 mΩ."""
_SERVICE_PEAK = 6
"""A service line is built for its peak, at which it drops at most this many times as much."""
_LARGE_CUSTOMERS, _LARGE_SHARE, _LARGE_MINUTES = 3, 0.04, 40


class Customers(NamedTuple):
    """The nominal loads, and the fewest and the most homes in each.

    Without `homes`, each is one home as it was measured, times its `kw`. Else it peaks at about its `kw`.
    """

    kw: Float[np.ndarray, " loads"]
    kvar: Float[np.ndarray, " loads"]
    homes: tuple[int, int] | None


def required(name: str) -> Path:
    """A file or folder of the public data."""
    if not (path := public_data(name)):
        raise InputError(f"{name} is not in the public data; set JAXTOPO_DATA")
    return path


@cache
def measured_days(half: Half, minutes: int) -> Float[np.ndarray, "days steps"]:
    """The kW of the days that this half may use, as means over one minute or five. No home is in both."""
    watts = pd.read_csv(required(f"households/refit/house{_REFIT_HOUSE[half]}_watts.csv.gz"))
    by_day = watts.groupby(watts.Time.str[:10]).Aggregate
    refit = np.array([day for _, day in by_day if day.count() == _DAY]) / 1000
    refit = refit[(np.diff(refit) == 0).mean(axis=1) < _MOST_FLAT]
    if minutes == 1:
        return np.asarray(refit)
    ausnet = pd.read_csv(required(AUSNET), index_col=0).to_numpy().T[HALVES.index(half) :: 2]
    return np.vstack([refit.reshape(len(refit), -1, minutes).mean(axis=2), *[ausnet] * _AUSNET_REPEATS])


def draw_homes(
    customers: Customers,
    half: Half,
    times: int,
    minutes: int,
    rng: np.random.Generator,
    *,
    pv: bool,
    large: bool,
) -> Demand:
    """The loads at `times` steps of so many minutes, from a random time of day on."""
    pool, loads = measured_days(half, minutes), len(customers.kw)
    steps = pool.shape[1]
    first = int(rng.integers(steps))
    counts = rng.integers(*(customers.homes or (1, 1)), loads, endpoint=True)
    days = np.array([_day(pool, counts, rng) for _ in range(-(-(first + times) // steps))])
    size = customers.kw * rng.lognormal(0, _SIZE_SPREAD, loads) * np.exp(-(_SIZE_SPREAD**2) / 2)
    scale = size / days.max(axis=1).mean(axis=0) if customers.homes else size
    whole = scale * days.reshape(-1, loads)
    used = whole[first : first + times]
    service_kw = whole.mean(axis=0) if customers.homes else np.full(loads, _SERVICE_KW)
    if large:
        chosen = np.argsort(-size * rng.random(loads))[:_LARGE_CUSTOMERS]
        kw = _LARGE_SHARE * whole.sum(axis=1).max()
        flips = rng.random((times, len(chosen))) < minutes / _LARGE_MINUTES
        used[:, chosen] += kw * ((flips.cumsum(axis=0) + rng.integers(2, size=len(chosen))) % 2)
        service_kw[chosen] += kw / 2
    roofs = pv * PV_KW * rng.binomial(counts, PV_SHARE) * (scale if customers.homes else 1)
    tangent = customers.kvar / customers.kw * rng.uniform(0.8, 1.2, loads) * rng.uniform(0.7, 1.3, used.shape)
    service_kw = np.maximum(service_kw, np.maximum(whole.max(axis=0), roofs) / _SERVICE_PEAK)
    return Demand(used - np.outer(_sky(first, times, minutes, rng), roofs), used * tangent, service_kw, first)


def _day(
    pool: Float[np.ndarray, "days steps"], counts: np.ndarray, rng: np.random.Generator
) -> Float[np.ndarray, "steps loads"]:
    """No measured day is drawn a second time before all others have been."""
    homes, steps = int(counts.sum()), pool.shape[1]
    drawn = np.concatenate([rng.permutation(len(pool)) for _ in range(-(-homes // len(pool)))])[:homes]
    most = _SHIFT_MINUTES * steps // _DAY
    rows = (np.arange(steps)[:, None] + rng.integers(-most, most, homes, endpoint=True)) % steps
    return np.add.reduceat(pool[drawn, rows], counts.cumsum() - counts, axis=1)


def _sky(first: int, times: int, minutes: int, rng: np.random.Generator) -> Float[np.ndarray, " times"]:
    """The measured shape of PV under clouds that last about half an hour, as a share of capacity."""
    shape = pd.read_csv(required("households/ausnet/pv_shape.csv")).pv_pu.to_numpy()
    clear = np.interp(minutes * (first + np.arange(times)), 5 * np.arange(len(shape)), shape, period=_DAY)
    memory = np.exp(-minutes / 30)
    clouds = lfilter([np.sqrt(1 - memory**2)], [1, -memory], rng.standard_normal(times))
    return np.asarray(clear * np.clip(rng.uniform(0.4, 1.1) + 0.25 * clouds, 0.1, 1))
