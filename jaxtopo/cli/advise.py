"""`jaxtopo advise`."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from rich.console import RenderableType
from rich.text import Text
from tyro.conf import OmitArgPrefixes, Positional, arg

from jaxtopo.cli.inputs import InputFlags
from jaxtopo.cli.scenario import Preset
from jaxtopo.cli.terminal import Report, activity, table_of
from jaxtopo.errors import some
from jaxtopo.io.options import INFER, TableOptions
from jaxtopo.support.text import counted

if TYPE_CHECKING:
    from jaxtopo.analyses.advise import Advice

_MOST_SETS = 12


@dataclass(frozen=True, kw_only=True)
class Advise(InputFlags):
    """Pick the meters to read, or places to put them, that best settle the lines in doubt."""

    readings: Annotated[Positional[Path | None], arg(metavar="READINGS")] = None  # type: ignore[assignment]
    """Those that there are already, if any."""
    count: Annotated[int, arg(metavar="K")]
    """How many meters to pick."""
    switches_only: bool = False
    """Take every line without a switch to be closed, unless it is recorded as open."""
    samples: Annotated[int | None, arg(metavar="N")] = None
    """How many readings each meter will give. Without it, as many as there are, or 96."""
    meters: Preset = "installed"
    """The errors to expect where there are no readings, as in jaxtopo sweep."""
    json: bool = False
    """Print one JSON object in place of the table."""
    tables: OmitArgPrefixes[TableOptions] = INFER

    def run(self) -> Report:
        from jaxtopo.analyses.advise import advise
        from jaxtopo.startup import start_up

        start_up()
        with activity("compiling and ranking"):
            result = advise(
                self.grid,
                self.readings,
                count=self.count,
                loads=self.loads,
                meter_table=self.meter_table,
                switches_only=self.switches_only,
                samples=self.samples,
                meters=self.meters,
                options=self.tables,
            )
        return Report(result.to_dict(), list(_display(result)), result.warnings)


def _display(result: "Advice") -> Iterator[RenderableType]:
    errors = [result.expected_errors, *result.meters["expected_errors"]]
    yield Text(
        f"Line errors to expect from {counted(result.readings, 'reading')}: {errors[-1]:.2f} with these "
        f"{counted(len(result.meters), 'meter')}, and {errors[0]:.2f} without.",
        style="bold",
    )
    if len(result.meters):
        rows = (
            (row.name or "(new)", row.bus, row.phase, f"{row.expected_errors:.2f}")
            for row in result.meters.itertuples()
        )
        yield table_of(("meter", "bus", "phase", "errors left"), rows, right=("errors left",))
    for lines in result.unsettled[:_MOST_SETS]:
        yield f"No choice of these meters tells which of {some(lines, 8)} is open."
    for row in result.findings.head(_MOST_SETS).itertuples():
        ways = [f"about {counted(row.more_readings, 'more reading')}"] if row.more_readings else []
        ways += [f"the first {counted(row.more_meters, 'meter')} above"] if row.more_meters else []
        cure = (
            f"would take {', or '.join(ways)}"
            if ways
            else "would be settled neither by more readings nor by these meters"
        )
        yield f"Undetermined {some(row.lines, 8)} {cure}."
    if max(len(result.unsettled), len(result.findings)) > _MOST_SETS:
        yield "There are more; --json lists them all."
    for warning in result.warnings:
        yield f"Note: {warning}"
