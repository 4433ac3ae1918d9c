"""A simulated run as the files that a user would bring."""

from collections.abc import Iterable
from itertools import compress
from pathlib import Path

import numpy as np
import pandas as pd
from jaxtyping import Bool

from jaxtopo.case import Case
from jaxtopo.grid.wiring import CONNECTIONS
from jaxtopo.io.grids import grid_tables
from jaxtopo.io.output import Receipt, csv_bytes, require_apart
from jaxtopo.simulation.cases import Run

_TABLES = ("buses", "lines", "readings", "loads", "truth")
_MARKER = "README.txt"
_DESCRIPTION = """\
A case written by jaxtopo simulate.

buses.csv, lines.csv  The grid. The column "closed" is the recorded state.
readings.csv          Voltage magnitudes, per unit.
loads.csv             Loads of an earlier period, consumption positive.
truth.csv             The true state, which verify never reads.
"""
_WITH_METERS = f"{_DESCRIPTION}meters.csv            The bus and the phase of each column of the readings.\n"
_WITH_RECEIPT = (
    "\njaxtopo simulate replaces these files only as long as they match the hidden .jaxtopo-case.\n"
)
# A Monday in June, well away from any change of the clocks.
_FIRST_READING = pd.Timestamp("2025-06-16")


def _files(meter_table: bool) -> list[str]:
    return [_MARKER, *(f"{table}.csv" for table in _TABLES), *["meters.csv"] * meter_table]


def _described(path: Path) -> bool:
    """Whether the description of a case from before there were receipts names this file."""
    marker = path.with_name(_MARKER)
    text = marker.read_bytes() if marker.is_file() else None
    is_case = text in (_DESCRIPTION.encode(), _WITH_METERS.encode())
    return is_case and path.name in _files(text == _WITH_METERS.encode())


def _receipt(folder: Path) -> Receipt:
    return Receipt(folder, "case", _described)


def require_replaceable(folder: Path, inputs: Iterable[Path], *, meter_table: bool) -> None:
    """Raise if writing a case would replace an input, or any file but an unchanged one of an earlier case."""
    require_apart((folder / name for name in _files(True)), inputs)
    _receipt(folder).require(_files(meter_table))


def write_case(folder: Path, run: Run, period_minutes: float) -> dict[str, str]:
    """Write the tables, and return their paths by name."""
    case, grid = run.case, run.case.grid
    step = pd.Timedelta(minutes=period_minutes)
    metered = np.asarray(np.any(case.readings.observed, axis=0))
    names = np.array(grid.bus_names)
    loaded = np.asarray(run.history).any(axis=(0, 1)) if case.meters else ~grid.source

    readings = _readings(case, metered, step)
    p, q = np.asarray(run.history)[:, :, loaded].round(3)
    earlier = _FIRST_READING + step * np.arange(-len(p), 0)
    loads = pd.DataFrame(
        {
            "time": np.repeat(earlier, p.shape[1]),
            "bus": np.tile(names[loaded], len(p)),
            "p_kw": p.ravel(),
            "q_kvar": q.ravel(),
        }
    )
    truth = pd.DataFrame({"line": grid.line_names, "closed": np.asarray(case.truth).astype(int)})

    tables = dict(zip(_TABLES, (*grid_tables(grid), readings, loads, truth), strict=True))
    if case.meters or case.check_meters:
        rows = [(meter.name, meter.bus, meter.phase) for meter in compress(case.columns, metered.tolist())]
        tables["meters"] = pd.DataFrame(rows, columns=["meter", "bus", "phase"])
    if case.true_places is not None:
        bus, phase = np.asarray(case.true_places)[metered].T
        tables["true_meters"] = tables["meters"].assign(
            bus=names[bus], phase=np.array([*CONNECTIONS, ""])[phase]
        )

    files = {f"{name}.csv": csv_bytes(table) for name, table in tables.items()}
    description = (_WITH_METERS if "meters" in tables else _DESCRIPTION) + _WITH_RECEIPT
    files |= {"case.json": b'{"switches_only": true}\n'} if case.switches_only else {}
    stale = [*_files(True), "true_meters.csv", "case.json"]
    _receipt(folder).write({_MARKER: description.encode(), **files}, stale=stale)
    return {name: str(folder / f"{name}.csv") for name in tables}


def _readings(case: Case, metered: Bool[np.ndarray, " columns"], step: pd.Timedelta) -> pd.DataFrame:
    """A column for each meter; or with powers, a row for each reading."""
    readings, names = case.readings, np.array([meter.name for meter in case.columns])[metered]
    voltage = np.asarray(readings.with_gaps())[:, metered].round(10)
    times = _FIRST_READING + step * np.arange(len(voltage))
    if readings.p_kw is None:
        wide = pd.DataFrame(voltage, columns=names)
        wide.insert(0, "time", times, allow_duplicates=True)
        return wide
    powers = {"p_kw": readings.p_kw, "q_kvar": readings.q_kvar}
    key = "meter" if case.meters or case.check_meters else "bus"
    return pd.DataFrame(
        {"time": np.repeat(times, len(names)), key: np.tile(names, len(times)), "voltage_pu": voltage.ravel()}
        | {
            name: np.asarray(one)[:, metered].round(3).ravel()
            for name, one in powers.items()
            if one is not None
        }
    )
