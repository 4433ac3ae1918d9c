"""`verify --switches-only` under `field` meters, as buses and samples grow. Each size has its own process."""

import tempfile
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np
import pandas as pd
from jaxtyping import Bool

import jaxtopo as jt
from benchmarks.harness import SEED, Rows, Selection, homes, isolated, timed
from benchmarks.large_feeder import large_feeder
from benchmarks.metering import Export, exported
from benchmarks.opendss_cases import OpenDSSCases
from benchmarks.opendss_feeders import FEEDERS
from experiments._inputs import public_data
from jaxtopo.io.grids import import_grid

# Buses, samples, and one meter for so many buses.
_MADE_UP = {
    "500x96": (500, 96, 1),
    "5000x96": (5000, 96, 1),
    "500x960": (500, 960, 1),
    "5000x96-few": (5000, 96, 10),
    "500x12": (500, 12, 1),
}
_TENFOLD = {
    "buses and meters": ("500x96", "5000x96"),
    "meters": ("5000x96-few", "5000x96"),
    "readings": ("500x96", "500x960"),
}
_IEEE8500_SAMPLES = 96
_IEEE8500_RUN = 1
"""The first run in which switches have moved."""


def measure(settings: Selection) -> Rows:
    usual = [*list(_MADE_UP)[:-1], *(["ieee8500"] if public_data("opendss") else [])]
    rows = {}
    for name in settings.chosen([*_MADE_UP, "ieee8500"], settings.size(usual, quick=["500x12"])):
        if name in _MADE_UP:
            buses, samples, every = _MADE_UP[name]
            rows[name] = _single_phase(name, large_feeder(buses), samples, every)
            yield rows[name]
        else:
            yield from _ieee8500()
    for what, (small, large) in _TENFOLD.items():
        if small in rows and large in rows:
            yield {"grid": f"ten times the {what}", **_ratios(rows[large], rows[small])}


def _ratios(row: dict[str, Any], base: dict[str, Any]) -> dict[str, float]:
    kinds = {"cold": "cold_seconds", "compiled": "compiled_seconds", "memory": "peak_gb"}
    return {f"{kind}_ratio": row[key] / base[key] for kind, key in kinds.items()}


def _ieee8500() -> Rows:
    """The single-phase equivalent, and then the feeder in three phases with its times as ratios to those."""
    grid = import_grid(FEEDERS["ieee8500"].path).grid
    yield (single := _single_phase("IEEE 8500", lightened(grid), _IEEE8500_SAMPLES))
    inputs, _ = isolated(_solve_ieee8500)
    three = _row("IEEE 8500, three phases", *inputs)
    yield three | _ratios(three, single)


def _single_phase(name: str, grid: jt.Grid, samples: int, every: int = 1) -> dict[str, Any]:
    (readings, truth), _ = isolated(_simulate, grid, samples)
    return _row(name, grid, readings.iloc[:, ::every], None, truth)


def _row(
    name: str,
    grid: jt.Grid,
    readings: pd.DataFrame,
    meter_table: pd.DataFrame | None,
    truth: Bool[np.ndarray, " lines"],
) -> dict[str, Any]:
    row, peak = isolated(_verify, grid, readings, meter_table, truth)
    size = {"grid": name, "buses": grid.n_buses, "switches": grid.switch.sum(), "samples": len(readings) - 1}
    return size | row | {"peak_gb": peak}


def _solve_ieee8500() -> tuple[jt.Grid, pd.DataFrame, pd.DataFrame, Bool[np.ndarray, " lines"]]:
    """OpenDSS's voltages at a meter for each customer."""
    jt.start_up()
    with tempfile.TemporaryDirectory() as folder:
        solved = OpenDSSCases("ieee8500", _IEEE8500_SAMPLES + 1).solve(SEED, _IEEE8500_RUN, Path(folder))
        grid = import_grid(solved.grid).grid
    trial = exported(solved, Export(installed=False), SEED, _IEEE8500_RUN)
    truth = np.array([trial.truth.get(line.name, line.closed) for line in grid.lines])
    return grid, trial.readings, trial.meter_table, truth


def lightened(grid: jt.Grid) -> jt.Grid:
    """One phase, a quarter of the load and no capacitors: the simulation works no taps, as the rest needs."""
    grid = grid.single_phase()
    buses = (replace(bus, load_kw=bus.load_kw / 4, capacitor_kvar=0) for bus in grid.buses)
    return jt.Grid(buses, grid.lines)


def _simulate(grid: jt.Grid, samples: int) -> tuple[pd.DataFrame, Bool[np.ndarray, " lines"]]:
    jt.start_up()
    scenario = jt.Scenario(grid, meters="field", households=homes(), switches_only=True)
    draw = eqx.filter_jit(jt.Scenario.case)
    # Some random topologies hang so much on one feeder that its voltage leaves the range that meters report.
    for run in range(10):
        case = draw(scenario, jax.random.fold_in(jax.random.key(SEED), run), samples)
        if case.converged and np.abs(case.readings.voltage_pu - 1).max() < 0.15:
            voltage = pd.DataFrame(np.asarray(case.readings.voltage_pu), columns=grid.bus_names)
            return voltage.loc[:, ~grid.source].reset_index(names="step"), np.asarray(case.truth)
    raise jt.InputError("no random topology of this grid keeps its voltages within 15%")


def _verify(
    grid: jt.Grid, readings: pd.DataFrame, meter_table: pd.DataFrame | None, truth: Bool[np.ndarray, " lines"]
) -> dict[str, object]:
    jt.start_up(cache=False)
    call = partial(jt.verify, grid, readings, meter_table=meter_table, switches_only=True)
    (_, cold), (result, warm) = timed(call), timed(call)
    lines = result.lines.iloc[: grid.n_lines]
    return {
        "cold_seconds": cold,
        "compiled_seconds": warm,
        "moved": int((truth != grid.recorded).sum()),
        "line_errors": int((lines.closed != truth).sum()),
        "undetermined": int((lines.verdict[grid.on_loop] == "undetermined").sum()),
        "fit": result.fit,
    }
