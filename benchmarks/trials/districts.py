"""Trials for `discover`: real low-voltage networks with no records, each exported in several ways."""

import tempfile
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import jaxtopo as jt
from benchmarks.metering import MARGIN, Export, Solved, exported, service_drops
from benchmarks.trials import streets
from benchmarks.trials.cases import solved_flow, written_once
from benchmarks.trials.families import Conditions
from benchmarks.trials.homes import HALVES, Half
from benchmarks.trials.networks import Script
from jaxtopo.io.grids import import_grid

DAY, WEEK = 288, 2016
SIZES = (2, 12, 24)
"""The number of districts in each of `families.SIZES`."""


class Metering(NamedTuple):
    """How many five-minute steps are exported, how, and for what share of the customers."""

    steps: int
    export: Export
    share: float = 1.0


NO_GRID = {
    "week": Metering(WEEK, Export(kw=True)),
    "day": Metering(DAY, Export(kw=True)),
    "half-hourly": Metering(WEEK, Export(kw=True, every=6, interval_means=True)),
    "unmetered": Metering(WEEK, Export(kw=True), share=0.8),
    "voltages": Metering(WEEK, Export()),
}


class District(NamedTuple):
    """The true grid, what its meters would see, and the seed of their errors."""

    grid: jt.Grid
    solved: Solved
    seed: int


def write_district(root: Path, half: Half, family: str, number: int, seed: int) -> Path:
    """As `write_trial`. All families have the same district under one number."""
    name = {"half": half, "family": family, "number": number, "seed": seed}
    return written_once(
        root, name, lambda draft: write_case(draft, _drawn(half, number, seed), NO_GRID[family])
    )


@lru_cache(maxsize=1)
def _drawn(half: Half, number: int, seed: int) -> District:
    """By turns two Spanish transformers, an Australian network, one Spanish transformer, and another."""
    rng = np.random.default_rng([seed, HALVES.index(half), number])
    if number % 2:
        return solved_district(streets.australian(half, number // 2, rng), half, rng, WEEK)
    first = 3 * (number // 4)
    chosen = [first + 2] if number % 4 else [first, first + 1]
    return solved_district(streets.spanish_district(half, chosen, rng), half, rng, WEEK)


def solved_district(script: list[str], half: Half, rng: np.random.Generator, steps: int) -> District:
    """Homes with PV on this circuit, as it is written."""
    conditions = Conditions(
        exchanges=0,
        length_sigma=0.0,
        pv=True,
        large_customers=False,
        metered_share=1.0,
        minutes=5,
        interval_means=False,
        resolution_volts=0.1,
        powers=(),
        faults=(),
        readings=steps,
    )
    with tempfile.TemporaryDirectory() as scratch:
        network = Script(script, Path(scratch), homes=None, switches_only=True)
        _, flow, first = solved_flow(network, conditions, half, rng)
        grid = import_grid(path := network.write(Path(scratch), None)).grid
    seen = network.meters, flow.voltage_pu, flow.kva.real, flow.service_kw, first
    return District(grid, Solved(path, *seen, {}, flow.kva.imag), int(rng.integers(2**32)))


def write_case(folder: Path, district: District, metering: Metering) -> dict[str, Any]:
    """The readings in volts, and the truth. A customer has all of its channels or none."""
    grid, whole, seed = district
    rows = slice(metering.steps + MARGIN)
    solved = whole._replace(voltage_pu=whole.voltage_pu[rows], p_kw=whole.p_kw[rows])
    if whole.q_kvar is not None:
        solved = solved._replace(q_kvar=whole.q_kvar[rows])
    _, readings, meters, _ = exported(solved, metering.export, seed, 0)
    base = 1000 * np.array([grid.buses[grid.bus_index(bus)].kv for bus in meters["bus"]]) / np.sqrt(3)
    volts, drop = base * solved.voltage_pu.mean(axis=0), service_drops(len(meters), seed, 0)[1]
    meters["service_ohm"] = (drop * volts**2 / (1000 * solved.mean_kw)).round(6)

    customer, names = pd.factorize(meters["meter"].str.replace(r"_[abc]$", "", regex=True))
    kept = np.random.default_rng(seed).permutation(len(names))[customer] < metering.share * len(names)
    bases = pd.Series(base, meters["meter"])[kept]
    if metering.export.kw:
        readings = readings[readings["meter"].isin(bases.index)].rename(columns={"voltage_pu": "voltage_v"})
        readings["voltage_v"] *= readings["meter"].map(bases)
    else:
        readings = pd.concat([readings["time"], readings[bases.index] * bases], axis=1)
    readings.to_parquet(folder / "readings.parquet", index=False)
    meters[kept].to_csv(folder / "true_meters.csv", index=False)
    (folder / "true_grid").mkdir()
    for name, table in zip(("buses.csv", "lines.csv"), jt.grid_tables(grid), strict=True):
        table.to_csv(folder / "true_grid" / name, index=False)
    return {}
