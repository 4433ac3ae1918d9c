"""A simulated run as the files that a user would bring."""

from pathlib import Path

import numpy as np
import pandas as pd

from jaxtopo.errors import InputError
from jaxtopo.io.grids import grid_tables
from jaxtopo.io.output import whole_file, write_csv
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
# A Monday in June, well away from any change of the clocks.
_FIRST_READING = pd.Timestamp("2025-06-16")


def require_replaceable(folder: Path) -> None:
    """Raise if writing a case would replace files that are not a simulated case's."""
    marker = folder / _MARKER
    if marker.is_file() and marker.read_bytes() == _DESCRIPTION.encode():
        return
    for name in (_MARKER, *(f"{table}.csv" for table in _TABLES)):
        if (folder / name).exists():
            raise InputError(f"{folder / name} exists and is not from a simulated case; choose another --out")


def write_case(folder: Path, run: Run, period_minutes: float) -> dict[str, str]:
    """Write the tables, and return their paths by name."""
    case, grid = run.case, run.case.grid
    step = pd.Timedelta(minutes=period_minutes)
    metered = np.asarray(case.readings.observed).any(axis=0)
    names = np.array(grid.bus_names)

    readings = pd.DataFrame(
        np.asarray(case.readings.voltage_pu)[:, metered].round(10), columns=names[metered]
    )
    readings.insert(0, "time", _FIRST_READING + step * np.arange(len(readings)), allow_duplicates=True)
    p, q = np.asarray(run.history)[:, :, ~grid.source].round(3)
    earlier = _FIRST_READING + step * np.arange(-len(p), 0)
    loads = pd.DataFrame(
        {
            "time": np.repeat(earlier, p.shape[1]),
            "bus": np.tile(names[~grid.source], len(p)),
            "p_kw": p.ravel(),
            "q_kvar": q.ravel(),
        }
    )
    truth = pd.DataFrame({"line": grid.line_names, "closed": np.asarray(case.truth).astype(int)})

    with whole_file(folder / _MARKER) as path:
        path.write_bytes(_DESCRIPTION.encode())
    for name, table in zip(_TABLES, (*grid_tables(grid), readings, loads, truth), strict=True):
        write_csv(table, folder / f"{name}.csv")
    return {name: str(folder / f"{name}.csv") for name in _TABLES}
