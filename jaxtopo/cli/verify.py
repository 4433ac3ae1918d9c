"""`jaxtopo verify`."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

from rich.console import RenderableType
from rich.text import Text
from tyro.conf import OmitArgPrefixes, arg

from jaxtopo.cli.inputs import InputFlags, WorkerFlags, check_outputs
from jaxtopo.cli.scenario import OptionalFile
from jaxtopo.cli.terminal import Report, activity, progress_display, table_of
from jaxtopo.errors import InputError, some
from jaxtopo.io.options import INFER, TableOptions
from jaxtopo.io.output import has_columns, is_figure, is_page, together
from jaxtopo.support.text import chance, counted, printable

if TYPE_CHECKING:
    import pandas as pd

    from jaxtopo.analyses.verify import Verification

_MOST_UNDETERMINED = 12
_MOST_ALTERNATIVES = 3
_MOST_METERS = 40
_MOST_NOTES = 12


@dataclass(frozen=True, kw_only=True)
class Verify(WorkerFlags, InputFlags):
    """Tell which lines of your grid differ from the records, from a meter export."""

    switches_only: bool = False
    """Take every line without a switch to be closed, unless it is recorded as open."""
    topology: Literal["auto", "radial", "meshed"] = "auto"
    """Whether loops may be closed. auto searches for them if the records or the readings suggest any."""
    check: tuple[Literal["phases", "connections"], ...] = ()
    """Also find each meter's true phase, its true bus or transformer, or both."""
    corrected: OptionalFile = None
    """With --check, write a copy of the meter table with the cells corrected that differ."""
    corrected_grid: Annotated[Path | None, arg(metavar="PATH")] = None
    """Write the grid with the lines corrected that differ: a folder of tables, a .json for pandapower, or a
    .dss to run after OpenDSS's master."""
    plot: OptionalFile = None
    """Draw the map of the feeder to this .png, .svg or .pdf."""
    csv: OptionalFile = None
    """Write every line's verdict to this file."""
    report: OptionalFile = None
    """Write one HTML page with the findings, a map and the evidence."""
    out: Annotated[Path | None, arg(metavar="DIR")] = None
    """Keep each network's answer here, and write the ranked findings. The same command then does only what
    is unfinished or has changed."""
    json: bool = False
    """Print one JSON object in place of the table."""
    tables: OmitArgPrefixes[TableOptions] = INFER

    def run(self) -> Report:
        from jaxtopo.analyses.verify import Settings
        from jaxtopo.analyses.verify.report import COLUMNS, NOT_SAVED, receipt_of
        from jaxtopo.fleet.driver import Fleet
        from jaxtopo.fleet.running import Effort
        from jaxtopo.io.grids.corrected import require_place
        from jaxtopo.startup import start_up

        start_up()
        check_outputs(
            self.inputs,
            (self.csv, has_columns(COLUMNS)),
            (self.corrected, lambda path: receipt_of(path).lists(path)),
            (self.report, is_page),
            (self.plot, is_figure),
        )
        with activity("reading the grid"):
            settings = Settings.of(self.switches_only, self.topology, self.check)
            fleet = Fleet(self.grid, self.meter_table, settings, self.tables)
        if self.corrected and not fleet.checks_meters:
            raise InputError("--corrected needs --check, with phases, connections or both")
        if self.corrected_grid:
            require_place(fleet.records.imported, self.corrected_grid, self.inputs)
        with progress_display("compiling and searching") as progress:
            effort = Effort(self.out, self.workers, self.scheduler, self.timeout, progress)
            result = fleet.verify(self.readings, self.loads, effort)
        with together(), warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            for path, save in (
                (self.corrected, result.save_meter_table),
                (self.corrected_grid, result.save_grid),
            ):
                if path and result.correctable:
                    save(path)
                elif path:
                    warnings.warn(f"{path}: {NOT_SAVED}", stacklevel=1)
            result = replace(
                result, warnings=(*result.warnings, *(printable(f"{one.message}.") for one in caught))
            )
            if self.csv:
                result.to_csv(self.csv)
            if self.plot:
                result.plot(self.plot)
            if self.report:
                with activity("writing the report"):
                    result.to_html(self.report)
        shown = display_many(result, self.out) if result.networks[1:] else display(result)
        return Report(result.to_dict(), list(shown), result.warnings)


def display_many(result: "Verification", out: Path | None) -> Iterator[RenderableType]:
    """The top of the worklist."""
    yield Text(" ".join(result.overview), style="bold")
    if len(work := result.worklist):
        rows = (
            (
                str(row.rank),
                row.network,
                row.name,
                row.recorded,
                row.found,
                chance(row.probability),
                str(row.customers),
            )
            for row in work.head(_MOST_METERS).itertuples()
        )
        headers = ("rank", "network", "check", "recorded", "found", "probability", "customers")
        yield table_of(headers, rows, right=("rank", "probability", "customers"))
    yield f"All findings, and every verdict, are in {out}." if out else "--out or --json lists every finding."
    for warning in result.warnings[:_MOST_NOTES]:
        yield f"Note: {warning}"
    if result.warnings[_MOST_NOTES:]:
        yield "There are more notes in --report, --out and --json."


def display(result: "Verification") -> Iterator[RenderableType]:
    from jaxtopo.analyses.verify.report import state_word

    (differ, unsure, confirmed), found = result.tally, int((result.lines["verdict"] == "found").sum())
    tally = f"{differ} differ from the records, {unsure} undetermined, {confirmed} confirmed"
    tally += f", {found} found" if found else ""
    tally += f", {len(result.assumed)} assumed" if result.assumed else ""
    yield Text(f"Fit {result.fit}. Lines: {tally}.", style="bold")
    grouped = [name for group in result.groups for name in group.lines]
    shown = result.findings[~result.findings["name"].isin(grouped)].head(differ + found + _MOST_UNDETERMINED)
    if len(shown):
        rows = (
            (
                *(row.name, row.from_bus, row.to_bus),
                *map(state_word, (row.recorded, row.closed)),
                *(chance(row.probability), row.verdict),
            )
            for row in shown.itertuples()
        )
        headers = ("line", "from", "to", "recorded", "found", "P(closed)", "verdict")
        yield table_of(headers, rows, right=("P(closed)",))
    for group in result.groups:
        against = "the records have them all closed" if group.verdict == "differs" else "as in the records"
        names = ", ".join(map(printable, group.lines))
        sure = chance(group.probability)
        yield f"One of these {len(group.lines)} is open, with probability {sure}; {against}: {names}."
    if (rest := unsure - len(grouped) - _MOST_UNDETERMINED) > 0:
        yield f"{rest} more are undetermined; --csv or --json lists every line."
    for other in result.alternatives[: _MOST_ALTERNATIVES if result.fit == "good" else 0]:
        changes = [
            f"{some(lines)} {state}"
            for lines, state in ((other.opens, "open"), (other.closes, "closed"))
            if lines
        ]
        yield f"Runner-up, probability {other.probability:.3f}: {' and '.join(changes)}."
    for line in result.missing_lines:
        yield (
            f'The records may lack a line between buses "{line.from_bus}" and "{line.to_bus}", or near '
            f"there, with probability {chance(line.probability)}."
        )
    if result.impedances:
        yield f"--json and --report have the ohms of {counted(len(result.impedances), 'guessed line')}."
    if result.meters is not None:
        yield from _meters(result.meters)
    for warning in result.warnings:
        yield f"Note: {warning}"


def _meters(meters: "pd.DataFrame") -> Iterator[RenderableType]:
    """Those that differ, and then those whose likeliest answer does."""
    from jaxtopo.analyses.verify.report import meter_findings, places_of

    counts = (int((meters["verdict"] == kind).sum()) for kind in ("differs", "undetermined", "confirmed"))
    placed = f", {count} found" if (count := (meters["verdict"] == "found").sum()) else ""
    yield Text(
        "Meters: {} differ from the records, {} undetermined, {} confirmed{}.".format(*counts, placed),
        style="bold",
    )
    found = meter_findings(meters)
    if len(found):
        rows = (
            (row.name, *places_of(row), chance(row.probability), row.verdict) for row in found.itertuples()
        )
        headers = ("meter", "recorded", "found", "probability", "verdict")
        yield table_of(headers, islice(rows, _MOST_METERS), right=("probability",))
    if len(found) > _MOST_METERS:
        yield f"{len(found) - _MOST_METERS} more may differ; --json lists every meter."
    sure = meters[(meters["verdict"] == "differs") & (meters["branch"] != "")]
    for phase, own in sure.groupby("branch_phase"):
        yield f"On phase {phase}, unlike in the grid model: all behind {some(own['branch'].unique(), 20)}."
