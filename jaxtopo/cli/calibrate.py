"""`jaxtopo calibrate`."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from rich.console import RenderableType
from rich.text import Text
from tyro.conf import OmitArgPrefixes, arg

from jaxtopo.cli.inputs import InputFlags, check_outputs
from jaxtopo.cli.scenario import OptionalFile
from jaxtopo.cli.terminal import Report, activity, table_of
from jaxtopo.errors import some
from jaxtopo.io.options import INFER, TableOptions
from jaxtopo.io.output import is_page, require_apart, together
from jaxtopo.support.text import counted

if TYPE_CHECKING:
    from jaxtopo.analyses.calibrate import Calibration

_MOST_LINES, _MOST_GROUPS = 20, 5


@dataclass(frozen=True, kw_only=True)
class Calibrate(InputFlags):
    """Correct the impedances of your grid's lines, from a meter export."""

    out: Annotated[Path | None, arg(metavar="DIR")] = None
    """Write the corrected grid and every line's factor to this folder, unless the fit is poor."""
    report: OptionalFile = None
    """Write one HTML page with the findings, a map and the evidence."""
    json: bool = False
    """Print one JSON object in place of the table."""
    tables: OmitArgPrefixes[TableOptions] = INFER

    def run(self) -> Report:
        from jaxtopo.analyses.calibrate import calibrate
        from jaxtopo.analyses.calibrate.report import NOT_SAVED
        from jaxtopo.analyses.calibrate.saving import FILES, require_folder
        from jaxtopo.startup import start_up

        start_up()
        check_outputs(self.inputs, (self.report, is_page))
        if self.out:
            require_folder(self.out, self.inputs)
        if self.out and self.report:
            require_apart([self.out, *(self.out / name for name in FILES), self.report], ())
        with activity("compiling and fitting"):
            result = calibrate(
                self.grid, self.readings, loads=self.loads, meter_table=self.meter_table, options=self.tables
            )
        saved = self.out if result.fit == "good" else None
        if self.out and not saved:
            result = replace(result, warnings=(*result.warnings, f"{self.out}: {NOT_SAVED}."))
        with together():
            if saved:
                result.save(saved)
            if self.report:
                with activity("writing the report"):
                    result.to_html(self.report)
        return Report(result.to_dict(), list(_display(result, saved)), result.warnings)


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
