"""Loads for the cases that other tools solve: sums of measured homes, some with PV."""

from functools import cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from benchmarks.harness import homes

PV_SHARE, PV_KW = 0.25, 5.0


class Demand(NamedTuple):
    """Net consumption, each load's mean over the day before PV, and the step of the day that comes first."""

    p_kw: Float[np.ndarray, "times loads"]
    q_kvar: Float[np.ndarray, "times loads"]
    mean_kw: Float[np.ndarray, " loads"]
    first_step: int


def draw_demand(
    kw: Float[np.ndarray, " loads"],
    kvar: Float[np.ndarray, " loads"],
    times: int,
    rng: np.random.Generator,
    homes_per_load: tuple[int, int] = (4, 10),
) -> Demand:
    """Each load is some homes, scaled to peak at its nominal kW, from a random time of day on.

    The homes have one day each. No customer repeats a day, so on every further one it is other homes.
    """
    pool, sun = _pool()
    counts = rng.integers(*homes_per_load, len(kw), endpoint=True)

    def homes_day() -> Float[np.ndarray, "steps loads"]:
        return np.column_stack(
            [pool[:, rng.choice(pool.shape[1], n, replace=False)].sum(axis=1) for n in counts]
        )

    day = homes_day()
    scale = kw / day.max(axis=0)
    first = int(rng.integers(len(day)))
    rows = (first + np.arange(times)) % len(day)
    used, sky = scale * day[rows], sun[rows, rng.integers(sun.shape[1])]
    for later in np.array_split(np.arange(times), max(round(times / len(day)), 1))[1:]:
        other = homes_day()
        used[later] = kw / other.max(axis=0) * other[rows[later]]
        sky[later] = sun[rows[later], rng.integers(sun.shape[1])]
    made = np.outer(sky, scale * PV_KW * rng.binomial(counts, PV_SHARE))
    tangent = kvar / kw * rng.uniform(0.8, 1.2, len(kw)) * rng.uniform(0.7, 1.3, used.shape)
    return Demand(used - made, used * tangent, scale * day.mean(axis=0), first)


@cache
def _pool() -> tuple[Float[np.ndarray, "steps homes"], Float[np.ndarray, "steps days"]]:
    pool = homes()
    return np.asarray(pool.p_kw, float), np.asarray(pool.pv_pu, float)
