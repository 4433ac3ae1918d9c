"""Two made-up four-wire streets, solved by sweeps of their own, with nothing of jaxtopo."""

from functools import cache

import numpy as np
import pandas as pd
from scipy.signal import lfilter

# Each bus's parent and the ohms of its line. Bus 0 is the busbar, behind the transformer.
LINES = {1: (0, 0.02), 2: (1, 0.03), 3: (1, 0.025), 4: (2, 0.03), 5: (0, 0.03), 6: (5, 0.02)}
PLACES = {0: (0, 0), 1: (20, 0), 2: (50, 10), 3: (40, -20), 4: (80, 20), 5: (-30, 0), 6: (-50, 10)}
TRANSFORMER, X_OVER_R = 0.012 + 0.03j, 0.3
HOMES = [(bus, phase) for bus in LINES for phase in "abc"]
TURNS = np.exp(-2j * np.pi / 3 * np.arange(3))


def way(bus):
    return [bus, *way(LINES[bus][0])] if bus else []


def name(street, bus, phase):
    return f"{street}{bus}{'xyz'['abc'.index(phase)]}"


def branches(street):
    """The ohms of each set of meters."""
    return {
        frozenset(name(street, *home) for home in HOMES if line in way(home[0])): ohm
        for line, (_, ohm) in LINES.items()
    }


def services(street):
    return np.random.default_rng(ord(street)).uniform(0.02, 0.08, len(HOMES))


def loop_ohms(street):
    mains = [TRANSFORMER.real + 2 * sum(LINES[line][1] for line in way(bus)) for bus, _ in HOMES]
    return pd.Series(mains + services(street), [name(street, *home) for home in HOMES])


@cache
def long(streets="n", times=800, seed=0):
    """With `voltage_v`, `p_kw` and `q_kvar`. The streets share their source."""
    rng, tables = np.random.default_rng(seed), []
    source = 236 + 0.1 * rng.standard_normal(times).cumsum()
    turn = TURNS[["abc".index(phase) for _, phase in HOMES]]
    same = np.isclose(turn[:, None], turn)
    shared = np.array([[sum(LINES[k][1] for k in {*way(i)} & {*way(j)}) for j, _ in HOMES] for i, _ in HOMES])
    for street in streets:
        z = shared * (1 + 1j * X_OVER_R) * (1 + same) + TRANSFORMER * same + np.diag(services(street))
        bursts = rng.exponential(1.2, (times, len(HOMES))) * (rng.random((times, len(HOMES))) < 0.15)
        p = 0.2 + lfilter([1], [1, -0.6], bursts, axis=0)
        q = p * rng.uniform(0.2, 0.4, len(HOMES)) + 0.15 * rng.standard_normal(p.shape)
        volts = source[:, None] * turn
        for _ in range(20):
            volts = source[:, None] * turn - (1000 * (p + 1j * q) / volts).conj() @ z
        read = (np.abs(volts) + 0.02 * rng.standard_normal(p.shape)).round(1)
        index = pd.MultiIndex.from_product(
            [pd.date_range("2025-06-16", periods=times, freq="5min"), loop_ohms(street).index],
            names=["time", "meter"],
        )
        columns = {"voltage_v": read.ravel(), "p_kw": p.ravel().round(3), "q_kvar": q.ravel().round(3)}
        tables.append(pd.DataFrame(columns, index).reset_index())
    return pd.concat(tables, ignore_index=True)


def wide(*arguments):
    return long(*arguments).pivot(index="time", columns="meter", values="voltage_v").reset_index()


def truth(streets="n"):
    rows = [(name(one, bus, phase), one, bus, phase) for one in streets for bus, phase in HOMES]
    return pd.DataFrame(rows, columns=["meter", "transformer", "bus", "phase"])


def stated(result, least=0.95):
    return {frozenset(row.meters) for row in result.forks.itertuples() if row.probability >= least}
