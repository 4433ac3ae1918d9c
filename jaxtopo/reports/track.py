"""The report of `track`."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from jaxtopo.analyses.track.report import Tracking
from jaxtopo.errors import some
from jaxtopo.reports.charts import BLUE, ORANGE, YELLOW, evidence_chart, timeline
from jaxtopo.reports.grid_map import Layer, add_map
from jaxtopo.reports.page import Finding, Page
from jaxtopo.support.text import chance, counted, readable_time

_MOST_ROWS = 40
_ASSUMED = (
    "Steps of taps and capacitors, outages and gaps are not switchings.",
    "A switching that moves only a few customers takes hours to show, and can be missed.",
    "Only events whose readings the state still keeps have their evidence here, and at most the last 40.",
)
_CAPTION = (
    "These meters were left out, and predicted from the others under each state. Each prediction is "
    "brought to the level of the readings while its state held, so the jump at the dotted line is the event."
)


def page_of(result: Tracking) -> Page:
    """Its events first."""
    events, lines, grid = result.events, result.lines.set_index("name"), result.grid
    differing = lines.index[lines["last"] != lines["recorded"]]
    now = f"differs from the records in {some(differing, 8)}" if len(differing) else "is as in the records"
    period = " and ".join(map(readable_time, (result.first, result.last)))
    page = Page(
        "Switchings over time", f"{counted(len(events), 'switching')} between {period}. The last state {now}."
    )
    findings = list(_findings(result))
    page.summary(findings)

    moved = list(dict.fromkeys(name for row in events.itertuples() for name in (*row.closed, *row.opened)))
    shown = (moved or lines.index[~lines["last"]].to_list())[:_MOST_ROWS]
    page.heading("Timeline")
    spells = pd.DataFrame(_spells(result, shown), columns=["line", "closed", "start", "end"])
    marks = [(time, finding.headline) for time, finding in zip(events["time"], findings, strict=True)]
    page.figure(
        timeline(shown, spells, marks), "The lines that have switched." if moved else "The open lines."
    )

    closed = (
        lines["last"]
        .reindex(grid.line_names)
        .where(lambda known: known.notna(), grid.recorded)
        .to_numpy(bool)
    )
    layers = (
        Layer(
            "Switched, and as recorded now",
            np.isin(grid.line_names, moved) & (closed == grid.recorded),
            YELLOW,
        ),
        Layer("Open, recorded as closed", ~closed & grid.recorded, ORANGE, dashed=True),
        Layer("Closed, recorded as open", closed & ~grid.recorded, BLUE),
    )
    about = [
        f"{line.from_bus} to {line.to_bus}: {'closed' if state else 'open'} at the last reading"
        for line, state in zip(grid.lines, closed, strict=True)
    ]
    add_map(page, grid, closed, layers, about, result.scenes.learnt.study.meters if result.scenes else ())
    page.evidence(findings)
    page.basis(result.inputs, (*result.warnings, *_ASSUMED))
    return page


def _findings(result: Tracking) -> Iterator[Finding]:
    for number, row in enumerate(result.events.itertuples()):
        changes = [
            f"{some(names)} {verb}"
            for names, verb in ((row.opened, "opened"), (row.closed, "closed"))
            if names
        ]
        details = f"Probability {chance(row.probability)}; known at {readable_time(row.known_at)}."
        details += f" The time may be off by {row.doubt} readings." if row.doubt > 1 else ""
        details += f" These lines are in doubt: {some(row.unsure, 8)}." if row.unsure else ""
        exhibit = result.scenes and result.scenes.exhibit(number)
        yield Finding(
            "doubt" if row.unsure else "differs",
            f"{readable_time(row.time)}: {' and '.join(changes)}.",
            details,
            tuple(f"line {name}" for name in (*row.opened, *row.closed)),
            exhibit and evidence_chart(exhibit, ("The state before", "The state after"), row.time),
            _CAPTION,
        )


def _spells(result: Tracking, lines: list[str]) -> Iterator[tuple[str, bool, str | float, str | float]]:
    first = result.lines.set_index("name")["first"]
    for line in lines:
        times = [row.time for row in result.events.itertuples() if line in (*row.opened, *row.closed)]
        for number, (start, end) in enumerate(
            zip([result.first, *times], [*times, result.last], strict=True)
        ):
            yield line, first[line] != number % 2, start, end
