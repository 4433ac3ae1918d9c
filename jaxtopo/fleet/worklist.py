"""What to go and check: all that more likely differs from the records than not, the most worthwhile first."""

import json
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Int

from jaxtopo.analyses.verify import Verification
from jaxtopo.analyses.verify.report import meter_findings, places_of
from jaxtopo.fleet.splitting import Split
from jaxtopo.grid.graph import build_graph
from jaxtopo.io.output import csv_bytes

TABLES = ("findings.csv", "networks.csv", "line-verdicts.csv", "meter-verdicts.csv", "findings.geojson")
"""None has the name of an input, so that the folder of those may be used."""


class _Entry(NamedTuple):
    network: str
    kind: str
    name: str
    recorded: str
    found: str
    probability: float
    customers: int
    x: float
    y: float


def worklist(result: Verification, split: Split) -> pd.DataFrame:
    """Ranked by the probability times the customers. `expected_false` counts a row and all above it."""
    table = pd.DataFrame(_entries(result, split), columns=_Entry._fields).astype(
        {"probability": float, "customers": int}
    )
    table = table[table["probability"] >= 0.5]
    table = table.iloc[np.lexsort((-table["probability"], -table["probability"] * table["customers"]))]
    table.insert(0, "rank", np.arange(1, len(table) + 1))
    table.insert(8, "expected_false", (1 - table["probability"]).cumsum().round(3))
    return table.reset_index(drop=True)


def files_of(result: Verification) -> dict[str, bytes]:
    """Those of `TABLES` that there is something for."""
    networks = pd.DataFrame(result.networks).assign(
        warnings=[" ".join(one.warnings) for one in result.networks]
    )
    tables = zip(TABLES, (result.worklist, networks, result.lines, result.meters), strict=False)
    files = {name: csv_bytes(table) for name, table in tables if table is not None}
    if any(bus.position for bus in result.grid.buses):
        files[TABLES[-1]] = json.dumps(as_geojson(result.worklist), allow_nan=False).encode()
    return files


def as_geojson(table: pd.DataFrame) -> dict[str, Any]:
    """A point for each row of a worklist, in the grid's own coordinates; no geometry for one without."""
    features = [
        {
            "type": "Feature",
            "geometry": None if x is None else {"type": "Point", "coordinates": [x, y]},
            "properties": row,
        }
        for row in json.loads(table.to_json(orient="records"))
        for x, y in [(row.pop("x"), row.pop("y"))]
    ]
    return {"type": "FeatureCollection", "features": features}


def _entries(result: Verification, split: Split) -> Iterator[_Entry]:
    grid, lines = result.grid, result.lines.iloc[: result.grid.n_lines]
    position, names = {name: index for index, name in enumerate(grid.line_names)}, (*split.names, "")
    by_line, by_bus = _customers(result, split.meters)

    def middle(buses: Any) -> list[float]:
        known = [place for bus in np.ravel(buses) if (place := grid.buses[bus].position)]
        return list(np.mean(known, axis=0)) if known else [np.nan, np.nan]

    def of_lines(own: list[int], kind: str, closed: bool, chance: float) -> _Entry:
        network, name = names[split.line_owner[own[0]]], ", ".join(grid.line_names[one] for one in own)
        recorded, found = ("open", "closed") if closed else ("closed", "open")
        return _Entry(
            network,
            kind,
            name,
            recorded,
            found,
            round(chance, 6),
            by_line[own].max(),
            *middle(grid.ends[own[0]]),
        )

    grouped = {name for group in result.groups if group.verdict == "differs" for name in group.lines}
    differs = (grid.recorded - lines["probability"]).abs() * grid.line_values("stated")
    for index in np.flatnonzero((differs > 0.5) & ~lines["name"].isin([*grouped, *result.assumed])).tolist():
        yield of_lines([index], "line", not grid.recorded[index], differs.iloc[index])
    for group in (one for one in result.groups if one.verdict == "differs"):
        yield of_lines(
            [position[name] for name in group.lines], "one of these lines", False, group.probability
        )
    for start, end, chance in result.missing_lines:
        ends = [grid.bus_index(start), grid.bus_index(end)]
        network, name = names[split.bus_owner[ends[0]]], f"{start} to {end}"
        yield _Entry(
            network, "missing line", name, "none", "closed", chance, by_bus[ends].min(), *middle(ends)
        )
    for row in (
        () if result.meters is None else meter_findings(result.meters).query("recorded == True").itertuples()
    ):
        bus = grid.bus_index(row.recorded_bus)
        yield _Entry(
            names[split.bus_owner[bus]], "meter", row.name, *places_of(row), row.probability, 1, *middle(bus)
        )


def _customers(
    result: Verification, meters: Int[np.ndarray, " buses"]
) -> tuple[Int[np.ndarray, " lines"], Int[np.ndarray, " buses"]]:
    """Those beyond each line and each bus, as recorded or as found, whichever are more."""
    grid = result.grid
    by_line, by_bus = np.zeros(grid.n_lines, dtype=int), np.zeros(grid.n_buses, dtype=int)
    for graph in (
        grid.graph,
        build_graph(grid.source, grid.ends, result.lines["closed"].to_numpy()[: grid.n_lines]),
    ):
        beyond = graph.count_beyond(meters[graph.bus])
        np.maximum.at(by_line, graph.tree_line, beyond)
        np.maximum.at(by_bus, graph.bus, beyond)
    return by_line, by_bus
