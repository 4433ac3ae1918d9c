"""Two feeders with a tie, and exports of their meters from the linear model in NumPy."""

import numpy as np
import pandas as pd

import jaxtopo as jt
from tests import examples, oracles

_FEEDERS = examples.grid_of("s-a a-b b-c c-d d-e s-f f-g g-h h-i e-i b-j g-k", opened=[9])
# Lines l2, l7 and the tie l9 have switches.
GRID = jt.Grid(
    _FEEDERS.buses,
    [jt.Line(**vars(line) | {"switch": line.name in ("l2", "l7", "l9")}) for line in _FEEDERS.lines],
)
START = pd.Timestamp("2025-03-29 12:00")


def time_of(row):
    return (START + pd.Timedelta(minutes=5 * row)).isoformat()


def export(rows, opened=None, *, seed=0, lengths=None, unloaded="", grid=GRID):
    """`opened` names the open lines from each row on. The source takes tap steps, and loads swing daily."""
    rng, buses = np.random.default_rng(seed), int((~grid.source).sum())
    swing = 1 + 0.5 * np.sin(2 * np.pi * np.arange(rows) / 288)[:, None]
    p = 0.02 * swing * rng.gamma(4, 0.25, (rows, buses)) + 0.03 * swing
    p *= ~np.isin(np.array(grid.bus_names)[~grid.source], list(unloaded))
    q = 0.3 * p * rng.uniform(0.7, 1.3, p.shape)
    source = 5e-4 * rng.standard_normal(rows).cumsum() + 0.00625 * (np.arange(rows) // 37 % 2)
    lengths = rng.lognormal(0, 0.1, grid.n_lines) if lengths is None else lengths
    stretched = (
        vars(one) | {"r_ohm": f * one.r_ohm, "x_ohm": f * one.x_ohm}
        for one, f in zip(grid.lines, lengths, strict=True)
    )
    true, drop = jt.Grid(grid.buses, (jt.Line(**one) for one in stretched)), np.zeros_like(p)
    for row, names in sorted(({0: np.array(grid.line_names)[~grid.recorded]} | (opened or {})).items()):
        r, x = oracles.sensitivities(true, 1.0 * ~np.isin(grid.line_names, names))
        drop[row:] = (p @ r + q @ x)[row:]
    voltage = np.sqrt(1.03 + 2 * source[:, None] - drop) * (1 + 0.002 * rng.standard_normal(buses))
    voltage += 5e-5 * rng.standard_normal(voltage.shape)
    table = pd.DataFrame(voltage, columns=np.array(grid.bus_names)[~grid.source])
    table.insert(0, "time", pd.date_range(START, periods=rows, freq="5min"))
    return table
