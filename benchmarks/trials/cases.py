"""One trial: drawn, solved, metered, spoilt, and written as a case folder."""

import dataclasses
import json
import tempfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

import jaxtopo as jt
from benchmarks.metering import ATTEMPTS, FIELD, MARGIN, Export, Solved, exported, is_sane, source_drift
from benchmarks.trials.families import FAMILIES, Conditions
from benchmarks.trials.homes import HALVES, Half, draw_homes
from benchmarks.trials.misfiling import Mistakes, mistaken
from benchmarks.trials.networks import Flow, Lengths, Network, State
from jaxtopo.io.grids import import_grid

_LIGHTER = 0.93
"""After each draw whose voltages are out of range, the loads shrink to this share."""
_LEAST_METERS = 4
_FAULTY_SHARE, _LOST_SHARE, _COARSE_READINGS = 0.12, 0.05, 3
_WRONG_PHASES, _MISFILED = 0.08, 0.04
_BLANK_SHARE, _UNPLACED_SHARE = 0.5, 0.2


def write_trial(root: Path, half: Half, family: str, number: int, seed: int) -> Path:
    """Write the case, whole or not at all, unless it is there. It depends on the arguments alone."""

    def write(draft: Path) -> dict[str, Any]:
        rng = np.random.default_rng([seed, HALVES.index(half), zlib.crc32(family.encode()), number])
        network = FAMILIES[family].network(half, number, rng, draft.parent)
        conditions = FAMILIES[family].conditions(number, len(network.meters), rng)
        _write(draft, network, conditions, half, rng, with_meters=FAMILIES[family].meters)
        return {"switches_only": network.switches_only, "conditions": dataclasses.asdict(conditions)}

    return written_once(root, {"half": half, "family": family, "number": number, "seed": seed}, write)


def written_once(root: Path, name: dict[str, Any], write: Callable[[Path], dict[str, Any]]) -> Path:
    """The folder of the trial of that name.

    `write` fills a draft of it, and gives the rest of `case.json`.
    """
    folder = root / str(name["family"]) / f"{name['number']:03d}"
    if folder.exists():
        if json.loads((folder / "case.json").read_text())["trial"] != name:
            raise jt.InputError(f"{folder} holds a trial of another half or seed; choose another folder")
        return folder
    folder.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=folder.parent, prefix=".") as scratch:
        (draft := Path(scratch, "case")).mkdir()
        (draft / "case.json").write_text(json.dumps(write(draft) | {"trial": name}, indent=1) + "\n")
        draft.rename(folder)
    return folder


def _write(
    folder: Path,
    network: Network,
    conditions: Conditions,
    half: Half,
    rng: np.random.Generator,
    *,
    with_meters: bool,
) -> None:
    state, flow, first = solved_flow(network, conditions, half, rng)
    ties = [name for name, closed in state.items() if closed and not network.recorded[name]]
    lacking = ties[0] if ties and "missing-line" in conditions.faults else None
    grid = network.write(folder, lacking)
    export = Export(
        share=max(conditions.metered_share, _LEAST_METERS / len(network.meters)),
        kw="kw" in conditions.powers,
        kvar="kvar" in conditions.powers,
        errors=dataclasses.replace(FIELD, resolution_pu=conditions.resolution_volts / 230),
        interval_means=conditions.interval_means,
        every=conditions.minutes // conditions.solve_minutes,
    )
    seen = network.meters, flow.voltage_pu, flow.kva.real, flow.service_kw, first
    solved = Solved(grid, *seen, {}, flow.kva.imag, step_minutes=conditions.solve_minutes)
    _, readings, meters, _ = exported(solved, export, int(rng.integers(2**32)), 0)
    _spoilt(readings, len(meters), conditions.faults, rng).to_parquet(folder / "readings.parquet")

    truth = [(name, int(closed)) for name, closed in state.items() if name != lacking]
    pd.DataFrame(truth, columns=["line", "closed"]).to_csv(folder / "truth.csv", index=False)
    if with_meters:
        meters.to_csv(folder / "true_meters.csv", index=False)
        meters = _misrecorded(grid, meters, conditions.faults, rng)
    meters.to_csv(folder / "meters.csv", index=False)


def solved_flow(
    network: Network, conditions: Conditions, half: Half, rng: np.random.Generator
) -> tuple[State, Flow, int]:
    """The last state, the flow, and the step of the day at which it starts."""
    minutes = conditions.solve_minutes
    times = conditions.readings * conditions.minutes // minutes + MARGIN
    for attempt in range(ATTEMPTS):
        state = network.exchanged(conditions.exchanges, rng)
        lengths = Lengths(conditions.length_sigma, int(rng.integers(2**32)))
        kw, kvar, _ = network.customers
        lighter = network.customers._replace(kw=kw * _LIGHTER**attempt, kvar=kvar * _LIGHTER**attempt)
        demand = draw_homes(
            lighter, half, times, minutes, rng, pv=conditions.pv, large=conditions.large_customers
        )
        source = source_drift(times, rng, minutes)
        if (flow := network.solve(state, lengths, demand, source)) is None or not is_sane(flow.voltage_pu):
            continue
        if "switching" in conditions.faults:
            if (before := network.solve(network.recorded, lengths, demand, source)) is None:
                continue
            early = np.arange(times)[:, None] < rng.uniform(0.25, 0.75) * times
            flow = flow._replace(
                voltage_pu=np.where(early, before.voltage_pu, flow.voltage_pu),
                kva=np.where(early, before.kva, flow.kva),
            )
        return state, flow, demand.first_step
    raise jt.InputError(f"none of {ATTEMPTS} draws converged with its voltages in range")


def _spoilt(
    readings: pd.DataFrame, meters: int, faults: tuple[str, ...], rng: np.random.Generator
) -> pd.DataFrame:
    """A wide or a long table, with the faults of the clocks and the gaps in all its quantities alike."""
    long = "meter" in readings
    numbers = readings.columns[2 if long else 1 :]
    values = readings[numbers].to_numpy(copy=True)
    values = values.reshape(meters, -1, len(numbers)).swapaxes(0, 1) if long else values[..., None]
    _spoil(values, faults, rng)
    values = values.swapaxes(0, 1).reshape(len(readings), -1) if long else values[..., 0]
    return pd.concat([readings.drop(columns=numbers), pd.DataFrame(values, columns=numbers)], axis=1)


def _spoil(
    values: Float[np.ndarray, "times meters quantities"], faults: tuple[str, ...], rng: np.random.Generator
) -> None:
    """Meters that are listed together are near each other, and share a concentrator and so its fault."""
    times, meters, _ = values.shape
    count = max(1, round(_FAULTY_SHARE * meters))
    late, coarse, silent = (slice(first, first + count) for first in rng.integers(meters - count + 1, size=3))
    if "late" in faults:
        values[1:, late], values[0, late] = values[:-1, late].copy(), np.nan
    if "coarse" in faults:
        values[:, coarse] = values[np.arange(times) // _COARSE_READINGS * _COARSE_READINGS, coarse]
    if "gaps" in faults:
        first = rng.integers(times)
        values[first : first + times // 4, silent] = np.nan
        values[rng.random((times, meters)) < _LOST_SHARE] = np.nan


def _misrecorded(
    grid: Path, meters: pd.DataFrame, faults: tuple[str, ...], rng: np.random.Generator
) -> pd.DataFrame:
    """The meter table as the utility has it. The grid's file gives way to tables with the same mistakes."""
    mistakes = Mistakes(
        loads=int(np.ceil(_WRONG_PHASES * len(meters))) * ("wrong-phases" in faults),
        laterals=int("wrong-phases" in faults and rng.random() < 0.5),
        misfiled=int(np.ceil(_MISFILED * len(meters))) * ("misfiled" in faults),
    )
    recorded, table = mistaken(import_grid(grid).grid, meters, mistakes, rng)
    grid.unlink()
    buses, lines = jt.grid_tables(recorded)
    if "blank-impedances" in faults:
        blank = (
            (rng.random(len(lines)) < _BLANK_SHARE)
            & (lines.get("prior", 0) != 1)
            & (lines.get("transformer", 0) == 0)
        )
        lines.loc[blank, lines.columns.str.endswith("_ohm")] = None
    if "unknown-states" in faults:
        lines["closed"] = lines["closed"].astype("Int64").mask(recorded.on_loop)
    if "unplaced" in faults:
        table = table.assign(bus=table["bus"].mask(rng.random(len(table)) < _UNPLACED_SHARE))
    for name, frame in (("buses.csv", buses), ("lines.csv", lines)):
        frame.to_csv(grid.with_name(name), index=False)
    return table
