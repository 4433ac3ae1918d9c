"""What was read from which file, in a few words for a report."""

from pathlib import Path

import numpy as np

from jaxtopo.errors import some
from jaxtopo.grid import Grid
from jaxtopo.io.meters import MeterData
from jaxtopo.support.text import counted


def describe(
    grid: object, readings: object, meter_table: object, loads: object, read: Grid, data: MeterData
) -> tuple[tuple[str, str], ...]:
    """Pairs of a heading and a text. Files go by their names alone, since a report may be passed on."""
    sizes = (
        (read.n_buses, "bus"),
        (read.n_lines, "line"),
        (read.switch.sum(), "switch"),
        (read.source.sum(), "source"),
    )
    step = "" if data.step_minutes is None else f", {data.step_minutes:g} minutes apart"
    powers = "".join(
        f", {unit}" for unit, one in (("kW", data.p_kw), ("kvar", data.q_kvar)) if one is not None
    )
    uses: dict[str, list[str]] = {}
    for column in data.columns:
        uses.setdefault(column.use, []).append(column.header)
    rows = {
        "Grid": f"{_name(grid)}: {', '.join(counted(*size) for size in sizes)}",
        "Readings": f"{_name(readings)}: voltage{powers} of {counted(len(data.meters), 'meter')}",
        "Times": f"{len(data.times):,} from {data.stamp(0)} to {data.stamp(-1)}{step}",
        "Columns": "; ".join(f"{use}: {some(headers, 3)}" for use, headers in uses.items()),
        "One per unit": ", ".join(f"{base:.6g}" for base in np.unique([b for b in data.bases if b > 0])[:8]),
        "Meter table": "none; readings are named by bus or load"
        if meter_table is None
        else _name(meter_table),
        "Earlier loads": "none" if loads is None else _name(loads),
    }
    return tuple((heading, text) for heading, text in rows.items() if text)


def _name(source: object) -> str:
    return Path(source).name or str(source) if isinstance(source, str | Path) else "given in Python"
