"""Cases on SimBench's medium-voltage grids: a month of readings, and the month before as history."""

import copy

import numpy as np
import pandas as pd
import simbench
from jaxtyping import Float
from scipy.signal import lfilter

from benchmarks.network_cases import stamped
from benchmarks.network_flow import Net, solve_voltages

GRIDS = tuple(f"1-MV-{kind}--0-sw" for kind in ("rural", "semiurb", "urban", "comm"))
NOISE_PU = 0.0025
_DAY = 96
_PERSISTENCE = 0.9


def month_case(net: Net, rng: np.random.Generator, *, days: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Noisy voltages at the load buses for `days` days, and those buses' net loads for as long before."""
    net = copy.deepcopy(net)
    year = {key: table.to_numpy() for key, table in simbench.get_absolute_values(net, True).items()}
    first, times = int(rng.integers(366 - 2 * days)), days * _DAY
    rows = _individual_rows(first, 2 * days, len(net.load), rng)
    shocks = rng.standard_normal(rows.shape) * np.sqrt(1 - _PERSISTENCE**2)
    wobble = 1 + 0.1 * lfilter([1], [1, -_PERSISTENCE], shocks, axis=0)
    p, q = (np.take_along_axis(year["load", column], rows, axis=0) * wobble for column in ("p_mw", "q_mvar"))
    generation = year["sgen", "p_mw"][first * _DAY : first * _DAY + 2 * times]

    now = {("load", "p_mw"): p[times:], ("load", "q_mvar"): q[times:], ("sgen", "p_mw"): generation[times:]}
    voltage = solve_voltages(net, now)
    voltage += NOISE_PU * rng.standard_normal(voltage.shape)

    def by_bus(values: Float[np.ndarray, "times elements"], buses: pd.Series) -> pd.DataFrame:
        return 1000 * pd.DataFrame(values[:times].T).groupby(buses.to_numpy()).sum().T

    p_kw = by_bus(p, net.load.bus).sub(by_bus(generation, net.sgen.bus), fill_value=0)
    q_kvar = by_bus(q, net.load.bus).reindex(columns=p_kw.columns, fill_value=0)
    history = stamped(p_kw, "2025-05-01", 15).melt("time", var_name="bus", value_name="p_kw")
    history["q_kvar"] = q_kvar.to_numpy().ravel(order="F")
    return stamped(voltage, "2025-06-01", 15), history


def _individual_rows(first: int, days: int, loads: int, rng: np.random.Generator) -> np.ndarray:
    """Rows of the year for each load: the same weekday up to two weeks away, shifted by up to an hour."""
    day = (first + np.arange(days)[:, None] + 7 * rng.integers(-2, 3, (days, loads))) % 364
    rows = day[:, None] * _DAY + np.arange(_DAY)[:, None] + rng.integers(-4, 5, loads)
    return np.asarray(rows.reshape(-1, loads) % (364 * _DAY))
