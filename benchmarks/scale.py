"""`verify --switches-only` under `field` meters, as buses and samples grow. Each size has its own process."""

from dataclasses import replace
from functools import partial

import equinox as eqx
import jax
import numpy as np
import pandas as pd

import jaxtopo as jt
from benchmarks.harness import SEED, Rows, homes, isolated, timed
from benchmarks.large_feeder import large_feeder
from experiments._inputs import Settings, public_data
from jaxtopo.io.grids import import_grid


def measure(settings: Settings) -> Rows:
    sizes = settings.size([(500, 96), (5000, 96), (500, 960)], quick=[(500, 12)])
    cases = [("made up", large_feeder(buses), samples) for buses, samples in sizes]
    if not settings.quick and (master := public_data("opendss/ieee8500/Master.dss")):
        cases.append(("IEEE 8500", lightened(import_grid(master).grid), 96))
    for name, grid, samples in cases:
        (readings, truth), _ = isolated(_simulate, grid, samples)
        row, peak = isolated(_verify, grid, readings, truth)
        size = {"grid": name, "buses": grid.n_buses, "switches": grid.switch.sum(), "samples": samples}
        yield (size | row | {"peak_gb": peak})


def lightened(grid: jt.Grid) -> jt.Grid:
    """A quarter of the load and no capacitors: the simulation does not work the taps that the rest needs."""
    buses = (replace(bus, load_kw=bus.load_kw / 4, capacitor_kvar=0) for bus in grid.buses)
    return jt.Grid(buses, grid.lines)


def _simulate(grid: jt.Grid, samples: int) -> tuple[pd.DataFrame, np.ndarray]:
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


def _verify(grid: jt.Grid, readings: pd.DataFrame, truth: np.ndarray) -> dict[str, object]:
    jt.start_up(cache=False)
    call = partial(jt.verify, grid, readings, switches_only=True)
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
