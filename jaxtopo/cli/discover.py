"""`jaxtopo discover`."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from rich.console import RenderableType
from rich.text import Text
from tyro.conf import OmitArgPrefixes, Positional, arg

from jaxtopo.cli.inputs import WorkerFlags, check_outputs
from jaxtopo.cli.scenario import OptionalFile
from jaxtopo.cli.terminal import Report, activity, progress_display, table_of
from jaxtopo.constants import DECISIVE
from jaxtopo.io.options import INFER, TableOptions
from jaxtopo.io.output import is_page, paths_of

if TYPE_CHECKING:
    from jaxtopo.analyses.discover import Discovery

_MOST_ROWS, _MOST_NOTES = 40, 12


@dataclass(frozen=True, kw_only=True)
class Discover(WorkerFlags):
    """Find the transformers, phases and lines that your meters show, with no grid."""

    readings: Annotated[Positional[Path], arg(metavar="READINGS")]
    """Voltages as CSV, Parquet or xlsx, with kW and kvar if you have them; or a folder of such files, or a
    pattern in quotes."""
    meter_table: OptionalFile = None
    """What you know: a column meter, and any of transformer, phase, network, x and y."""
    out: Annotated[Path | None, arg(metavar="DIR")] = None
    """Write the grid and its meter table here, for every other command. The same command then finds only
    the trees that are unfinished or have changed."""
    report: OptionalFile = None
    """Write one HTML page with each tree and its doubts."""
    json: bool = False
    """Print one JSON object in place of the table."""
    tables: OmitArgPrefixes[TableOptions] = INFER

    def run(self) -> Report:
        from jaxtopo.fleet.discovering import discover
        from jaxtopo.startup import start_up

        start_up()
        check_outputs(paths_of(None, self.readings, self.meter_table), (self.report, is_page))
        with progress_display("reading") as progress:
            result = discover(
                self.readings,
                meter_table=self.meter_table,
                options=self.tables,
                out=self.out,
                workers=self.workers,
                scheduler=self.scheduler,
                timeout=self.timeout,
                progress=progress,
            )
        if self.report:
            with activity("writing the report"):
                result.to_html(self.report)
        return Report(result.to_dict(), list(display(result, self.out)), result.warnings)


def display(result: "Discovery", out: Path | None) -> Iterator[RenderableType]:
    """A row for each transformer."""
    yield Text(result.overview, style="bold")
    rows = []
    for one in result.transformers[:_MOST_ROWS]:
        meters, forks = (table[table["transformer"] == one.name] for table in (result.meters, result.forks))
        sure = [f"{(table['probability'] >= DECISIVE).sum()} of {len(table)}" for table in (meters, forks)]
        phases = " / ".join(str((meters["phase"] == phase).sum()) for phase in "abc")
        rows.append((one.name, phases, *sure, f"{meters['loop_ohm'].max():.3f}" if one.in_ohms else ""))
    if rows:
        headers = ("transformer", "on a / b / c", "meters sure", "branches sure", "furthest, ohm")
        yield table_of(headers, rows, right=headers[1:])
    if out and result.grid:
        yield f"The grid is in {out}. Next: jaxtopo verify {out} READINGS --meter-table {out / 'meters.csv'}"
    elif rows:
        yield "--report draws the trees, --out writes them as a grid, and --json lists all that was found."
    for warning in result.warnings[:_MOST_NOTES]:
        yield f"Note: {warning}"
    if result.warnings[_MOST_NOTES:]:
        yield "There are more notes in --report and --json."
