"""`jaxtopo inspect`."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from rich import box
from rich.console import RenderableType
from rich.table import Table
from rich.text import Text
from tyro.conf import OmitArgPrefixes

from jaxtopo.cli.inputs import InputFlags, check_outputs
from jaxtopo.cli.scenario import OptionalFile
from jaxtopo.cli.terminal import Report, activity
from jaxtopo.errors import some
from jaxtopo.io.options import INFER, TableOptions
from jaxtopo.io.output import is_figure
from jaxtopo.support.text import counted, printable

if TYPE_CHECKING:
    import pandas as pd

    from jaxtopo.analyses.inspect import Inspection

_MOST_ROWS = 20
_USES = {"p": "power", "q": "reactive power"}


@dataclass(frozen=True, kw_only=True)
class Inspect(InputFlags):
    """Show how your files are read: the columns, units, times and meters taken, and what is dropped."""

    plot: OptionalFile = None
    """Draw the voltages, their gaps and the loads to this .png, .svg or .pdf."""
    json: bool = False
    """Print one JSON object, with every meter and bus, in place of the tables."""
    tables: OmitArgPrefixes[TableOptions] = INFER

    def run(self) -> Report:
        from jaxtopo.analyses.inspect import inspect

        check_outputs(self.inputs, (self.plot, is_figure))
        with activity("reading"):
            result = inspect(
                self.grid, self.readings, loads=self.loads, meter_table=self.meter_table, options=self.tables
            )
        if self.plot:
            result.plot(self.plot)
        return Report(result.to_dict(), list(_display(result)), result.warnings)


def _display(result: "Inspection") -> Iterator[RenderableType]:
    times, meters = result.times, result.meters
    every = f", every {times['step_minutes']:g} minutes" if times["step_minutes"] else ""
    buses = f"{meters['bus'].nunique():,} of {counted(result.grid.n_buses, 'bus')}"
    yield Text(f"{counted(len(meters), 'meter')} on {buses}.", style="bold")
    yield f"{counted(times['count'], 'time')} from {times['first']} to {times['last']}{every}."
    rows = [
        [table, ", ".join(_USES.get(one, one) for one in use.split(", ")), unit, some(group["header"], 3)]
        for (table, use, unit), group in result.columns.fillna("").groupby(
            ["table", "use", "unit"], sort=False
        )
    ]
    yield _table({"table": "", "use": "", "stated unit": "", "columns": ""}, rows)
    formats = {"name": "", "bus": "", "phase": "", "readings": ",", "base": ".5g"}
    formats |= {"min_pu": ".4f", "mean_pu": ".4f", "max_pu": ".4f", "mean_kw": ",.2f"}
    yield from _head(meters.sort_values("readings", kind="stable"), formats, "meters, with no fewer readings")
    if len(result.loads):
        loads = result.loads.sort_values("used", kind="stable")
        loads["used"] = loads["used"].map({True: "yes", False: "no"})
        yield from _head(loads, {"bus": "", "mean_kw": ",.2f", "nominal_kw": ",.2f", "used": ""}, "buses")
    for warning in result.warnings:
        yield f"Note: {warning}"


def _head(frame: "pd.DataFrame", formats: dict[str, str], rest: str) -> Iterator[RenderableType]:
    filled = {
        name: form for name, form in formats.items() if (frame[name].notna() & (frame[name] != "")).any()
    }
    headers = {name.replace("_", " ").replace("kw", "kW"): form for name, form in filled.items()}
    yield _table(headers, frame[list(filled)].head(_MOST_ROWS).to_numpy().tolist())
    if len(frame) > _MOST_ROWS:
        yield f"--json lists the other {len(frame) - _MOST_ROWS:,} {rest}."


def _table(formats: dict[str, str], rows: list[list[Any]]) -> Table:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False)
    for header, form in formats.items():
        table.add_column(header, justify="right" if form else "left", overflow="fold")
    for row in rows:
        cells = zip(row, formats.values(), strict=True)
        table.add_row(
            *(
                Text("" if form and math.isnan(cell) else printable(format(cell, form)))
                for cell, form in cells
            )
        )
    return table
