"""`jaxtopo calibrate`."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from rich.console import RenderableType
from rich.text import Text
from tyro.conf import OmitArgPrefixes, arg

from jaxtopo.cli.inputs import InputFlags
from jaxtopo.cli.scenario import OptionalFile
from jaxtopo.cli.terminal import Report, activity, table_of
from jaxtopo.errors import InputError, some
from jaxtopo.io.options import INFER, TableOptions
from jaxtopo.support.text import counted

if TYPE_CHECKING:
    from jaxtopo.calibration import Calibration

_MOST_LINES, _MOST_GROUPS = 20, 5


@dataclass(frozen=True, kw_only=True)
class Calibrate(InputFlags):
    """Correct the impedances of your grid's lines, from a meter export."""

    out: Annotated[Path | None, arg(metavar="DIR")] = None
    """Write the corrected grid to this folder, as tables that verify reads, and every line's factor."""
    report: OptionalFile = None
    """Write one HTML page with the findings, a map and the evidence."""
    json: bool = False
    """Print one JSON object in place of the table."""
    tables: OmitArgPrefixes[TableOptions] = INFER

    def run(self) -> Report:
        from jaxtopo.calibration import calibrate
        from jaxtopo.startup import start_up

        start_up()
        self.check_outputs(self.report)
        if self.out:
            self._check_folder(self.out)
        with activity("compiling and fitting"):
            result = calibrate(
                self.grid, self.readings, loads=self.loads, meter_table=self.meter_table, options=self.tables
            )
        if self.out:
            result.save(self.out)
        if self.report:
            with activity("writing the report"):
                result.to_html(self.report)
        return Report(result.to_dict(), list(_display(result, self.out)), result.warnings)

    def _check_folder(self, folder: Path) -> None:
        factors, *tables = (folder / f"{name}.csv" for name in ("factors", "buses", "lines"))
        if folder.exists() and not folder.is_dir():
            raise InputError(f"{folder}: that is a file; --out takes a folder")
        self.check_outputs(factors, *tables, self.report)
        if not factors.exists() and any(table.exists() for table in tables):
            raise InputError(f"{folder} holds a grid that calibrate did not write; choose another --out")


def _display(result: "Calibration", out: Path | None) -> Iterator[RenderableType]:
    counts, findings = result.lines["status"].value_counts(), result.findings
    tally = ", ".join(f"{count} {status}" for status, count in counts.items())
    basis = "voltages and powers" if result.method == "powers" else "voltages alone"
    yield Text(f"Fit {result.fit}, from {basis}. Lines: {tally}.", style="bold")
    if result.method == "powers":
        yield f"The recorded impedances are off by about {result.spread:.0%}."
    yield f"The records lie outside the interval of {counted(len(findings), 'line')}."
    if len(findings):
        rows = (
            (
                *(row.name, row.from_bus, row.to_bus),
                *(
                    f"{row.factor:.2f}",
                    f"{row.low:.2f} to {row.high:.2f}",
                    f"{row.r_ohm:.4g}",
                    f"{row.x_ohm:.4g}",
                ),
            )
            for row in findings.head(_MOST_LINES).itertuples()
        )
        numbers = ("factor", "95% interval", "r_ohm", "x_ohm")
        yield table_of(("line", "from", "to", *numbers), rows, right=numbers)
    for group in result.groups[:_MOST_GROUPS]:
        yield f"The readings show only the sum of {some(group, 8)}."
    if len(findings) > _MOST_LINES or len(result.groups) > _MOST_GROUPS:
        yield "There are more; --json lists every line and group."
    for warning in result.warnings:
        yield f"Note: {warning}"
    if out:
        yield f"Wrote the corrected grid to {out}."
