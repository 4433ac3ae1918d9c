"""`jaxtopo track`."""

from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Literal

from rich.console import RenderableType
from rich.text import Text
from tyro.conf import OmitArgPrefixes, arg

from jaxtopo.cli.inputs import InputFlags, check_outputs
from jaxtopo.cli.scenario import OptionalFile
from jaxtopo.cli.terminal import Report, progress_display, table_of
from jaxtopo.errors import some
from jaxtopo.io.options import INFER, TableOptions
from jaxtopo.io.output import is_page
from jaxtopo.support.text import chance, counted, readable_time

if TYPE_CHECKING:
    from jaxtopo.analyses.track import Tracking


@dataclass(frozen=True, kw_only=True)
class Track(InputFlags):
    """List the switchings in weeks of readings, each with its time."""

    switches_only: bool = False
    """Take every line without a switch to be closed, unless it is recorded as open."""
    topology: Literal["auto", "radial"] = "auto"
    """Whether loops may close. radial is quicker."""
    false_alarms: Annotated[float, arg(metavar="N")] = 1.0
    """How many a year to allow."""
    state: OptionalFile = None
    """Carry on from the last export. The file is made if there is none, and keeps all events."""
    report: OptionalFile = None
    """Write one HTML page with the events, a timeline, a map and the evidence."""
    json: bool = False
    """Print one JSON object in place of the table."""
    tables: OmitArgPrefixes[TableOptions] = INFER

    def run(self) -> Report:
        from jaxtopo.analyses.track.workflow import tracking
        from jaxtopo.startup import start_up

        start_up()
        # Loading tells whether a file is a state.
        check_outputs(self.inputs, (self.state, lambda _: True), (self.report, is_page))
        with ExitStack() as held, progress_display() as progress:
            run = tracking(
                self.grid,
                self.readings,
                loads=self.loads,
                meter_table=self.meter_table,
                switches_only=self.switches_only,
                topology=self.topology,
                false_alarms=self.false_alarms,
                state=self.state,
                options=self.tables,
                progress=progress,
            )
            result = held.enter_context(run)
            if self.report:
                result.to_html(self.report)
            return Report(result.to_dict(), list(_display(result)), result.warnings, held.pop_all())


def _display(result: "Tracking") -> Iterator[RenderableType]:
    events, period = result.events, " to ".join(map(readable_time, (result.first, result.last)))
    new = "" if events["new"].all() else f", {events['new'].sum()} of them new"
    yield Text(f"{counted(len(events), 'switching')} from {period}{new}.", style="bold")
    if len(events):
        rows = (
            (
                readable_time(row.time) + (f" ±{row.doubt}" if row.doubt > 1 else ""),
                ", ".join(row.opened),
                ", ".join(row.closed),
                chance(row.probability),
                readable_time(row.known_at),
            )
            for row in events.itertuples()
        )
        yield table_of(("time", "opened", "closed", "probability", "known at"), rows, right=("probability",))
    if (events["doubt"] > 1).any():
        yield "A time with ± showed no clear jump, and may be off by about so many readings."
    for row in events[events["unsure"].map(bool)].itertuples():
        yield f"At {readable_time(row.time)}, these lines are in doubt: {some(row.unsure, 8)}."
    for moment in ("first", "last"):
        differing = result.lines[result.lines[moment] != result.lines["recorded"]]
        states = [
            f"{some(names, 8)} {state}"
            for state, closed in (("open", False), ("closed", True))
            if len(names := differing["name"][differing[moment] == closed])
        ]
        if states or moment == "last":
            found = f"unlike in the records, {' and '.join(states)}" if states else "all is as in the records"
            yield f"At the {moment} reading, {found}."
    for warning in result.warnings:
        yield f"Note: {warning}"
