"""What was read from which file, in a few words for a report."""

import os
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from jaxtopo.errors import some
from jaxtopo.grid import Grid
from jaxtopo.io.meters import MeterData
from jaxtopo.io.tables import Table
from jaxtopo.support.text import counted


def describe(
    names: tuple[str, str | None], readings: object, loads: object, read: Grid, data: MeterData
) -> tuple[tuple[str, str], ...]:
    """Pairs of a heading and a text. `names` are those of the grid and of the meter table."""
    step = "" if data.step_minutes is None else f", {data.step_minutes:g} minutes apart"
    powers = "".join(
        f", {unit}" for unit, one in (("kW", data.p_kw), ("kvar", data.q_kvar)) if one is not None
    )
    uses: dict[str, list[str]] = {}
    for column in data.columns:
        uses.setdefault(column.use, []).append(column.header)
    rows = {
        "Grid": _sized(names[0], read),
        "Readings": f"{name_of(readings)}: voltage{powers} of {counted(len(data.meters), 'meter')}",
        "Times": f"{len(data.times):,} from {data.stamp(0)} to {data.stamp(-1)}{step}",
        "Columns": "; ".join(f"{use}: {some(headers, 3)}" for use, headers in uses.items()),
        "One per unit": ", ".join(f"{base:.6g}" for base in np.unique([b for b in data.bases if b > 0])[:8]),
        "Meter table": names[1] or "none; readings are named by bus or load",
        "Earlier loads": "none" if loads is None else name_of(loads),
    }
    return tuple((heading, text) for heading, text in rows.items() if text)


def describe_many(
    names: tuple[str, str | None], readings: object, loads: object, read: Grid
) -> tuple[tuple[str, str], ...]:
    """The same for many networks, each of which tells how its own readings were read."""
    rows = {"Grid": _sized(names[0], read), "Readings": name_of(readings), "Meter table": names[1] or "none"}
    return (*rows.items(), ("Earlier loads", "none" if loads is None else name_of(loads)))


def _sized(name: str, grid: Grid) -> str:
    sizes = {
        "bus": grid.n_buses,
        "line": grid.n_lines,
        "switch": grid.switch.sum(),
        "source": grid.source.sum(),
    }
    return f"{name}: {', '.join(counted(count, noun) for noun, count in sizes.items())}"


def name_of(source: object) -> str:
    """A file goes by its name alone, since a report may be passed on."""
    source = source.name if isinstance(source, Table) else source
    return Path(source).name or str(source) if isinstance(source, str | Path) else "given in Python"


def without_folders(messages: Iterable[str], paths: Iterable[Path]) -> list[str]:
    """For a report: without the folders that hold these files."""
    folders, found = {f"{path.parent}{os.sep}" for path in paths if path.parent.name}, list(messages)
    for folder in sorted(folders, key=len, reverse=True):
        found = [message.replace(folder, "") for message in found]
    return found
