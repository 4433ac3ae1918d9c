"""The report of `verify`."""

from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Bool

from jaxtopo.errors import some
from jaxtopo.grid.graph import build_graph
from jaxtopo.measurements.meter import Meter
from jaxtopo.reports.charts import BLUE, ORANGE, YELLOW, evidence_chart
from jaxtopo.reports.grid_map import Layer, add_map
from jaxtopo.reports.page import Finding, Page
from jaxtopo.support.text import chance, counted, readable_time
from jaxtopo.verification.exhibits import Exhibit
from jaxtopo.verification.report import Verification, meter_findings, places_of

# Of each kind of finding, so many get a chart.
_MOST_CHARTS = 20
_ASSUMED = (
    "A verdict takes a probability of 0.95. Service lines, wrong lengths and skewed clocks are allowed for.",
    "Every bus that the records supply is taken to be supplied, so an outage shows as missing readings.",
)
_HELD_OUT = (
    "These meters were left out, and predicted from the others under each state; they are those at which the "
    "two differ most. No state can predict the drop that their own loads make, so neither fits exactly."
)


def page_of(result: Verification) -> Page:
    """Its findings first."""
    counts, lines = result.lines["verdict"].value_counts(), result.lines.iloc[: result.grid.n_lines]
    differ, unsure, confirmed = (
        int(counts.get(kind, 0)) for kind in ("differs", "undetermined", "confirmed")
    )
    lead = (
        f"{counted(differ, 'line')} differ{'s' * (differ == 1)} from the records."
        if differ
        else "No line was found to differ from the records."
    )
    lead += f" {confirmed:,} confirmed, {unsure:,} undetermined. The fit is {result.fit}."
    page = Page("Which lines are closed", lead)
    findings = [*_general(result), *_of_lines(result), *_of_meters(result)]
    page.summary(findings)

    closed, verdict = lines["closed"].to_numpy(), lines["verdict"].to_numpy()
    layers = (
        Layer("Undetermined", verdict == "undetermined", YELLOW),
        Layer("Open, recorded as closed", (verdict == "differs") & ~closed, ORANGE, dashed=True),
        Layer("Closed, recorded as open", (verdict == "differs") & closed, BLUE),
    )
    about = [
        f"{row.from_bus} to {row.to_bus}: {row.verdict}; closed with probability {chance(row.probability)}"
        for row in lines.itertuples()
    ]
    meters = result.bench.question.meters if result.bench else ()
    add_map(page, result.grid, closed, layers, about, meters, result.misfit_buses)
    page.evidence(findings)
    if len(result.findings):
        page.heading("Lines that are not confirmed")
        rows = (
            (
                row.name,
                row.from_bus,
                row.to_bus,
                _state(row.recorded),
                _state(row.closed),
                chance(row.probability),
                row.verdict,
            )
            for row in result.findings.itertuples()
        )
        page.table(("Line", "From", "To", "Recorded", "Found", "P(closed)", "Verdict"), rows)
    page.basis(result.inputs, (*result.warnings, *_ASSUMED))
    return page


def _state(closed: bool) -> str:
    return "closed" if closed else "open"


def _general(result: Verification) -> Iterator[Finding]:
    if result.switchings:
        when = " and at ".join(map(readable_time, result.switchings))
        yield Finding(
            "differs", f"The topology changed at {when}.", "All below is about the time since then."
        )
    if buses := result.misfit_buses:
        yield Finding(
            "misfit",
            f"No topology explains the readings at bus {some(buses)}.",
            "The lines near there have no verdict. Look for a misfiled meter, or a line that the records lack.",
            tuple(f"bus {bus}" for bus in buses),
        )
    for line in result.missing_lines:
        yield Finding(
            "misfit",
            f'The records may lack a line between buses "{line.from_bus}" and "{line.to_bus}", or near there.',
            f"Probability {chance(line.probability)}.",
            (f"bus {line.from_bus}", f"bus {line.to_bus}"),
        )


def _of_lines(result: Verification) -> Iterator[Finding]:
    """An open point that has moved is one finding, with the line that it left."""
    grid, lines = result.grid, result.lines.iloc[: result.grid.n_lines].set_index("name")
    closed, names = lines["closed"].to_numpy(), np.array(grid.line_names)
    sure = (lines["verdict"] == "differs").to_numpy()
    groups = {name: group for group in result.groups for name in group.lines}
    told: set[str] = set()
    for number, (opened, tie) in enumerate(_exchanges(result, closed)):
        changed = [line for line in (opened, tie) if line is not None]
        group = groups.get(names[opened]) if opened is not None else None
        if not (sure[changed].any() or (group and group.verdict == "differs")):
            continue
        parts, shown = [], [str(names[line]) for line in changed]
        for line in changed:
            own = group if line == opened else None
            subject = f"one of {some(own.lines, 8)}" if own else f'"{names[line]}"'
            parts.append(f"{subject} is {'' if own or sure[line] else 'probably '}{_state(closed[line])}")
            shown += own.lines if own else ()
        doubts = (
            1 - group.probability
            if group and line == opened
            else abs(closed[line] - lines["probability"].iloc[line])
            for line in changed
        )
        told.update(shown)
        rival = closed ^ np.isin(np.arange(len(closed)), changed)
        exhibit = _exhibit(result, rival, closed) if number < _MOST_CHARTS else None
        yield _finding(
            "differs",
            f"{'Load has been transferred' if len(changed) == 2 else 'A loop has changed'}: {' and '.join(parts)}.",
            f"The records say otherwise. Probability {chance(1 - max(doubts))}.",
            shown,
            exhibit,
            ("As recorded", "As found"),
        )
    for group in result.groups:
        if not told & set(group.lines):
            details = "The readings cannot tell which. " + (
                "The records have them all closed."
                if group.verdict == "differs"
                else "That agrees with the records."
            )
            kind = "differs" if group.verdict == "differs" else "doubt"
            yield _finding(kind, f"One of {some(group.lines, 8)} is open.", details, group.lines)
            told.update(group.lines)
    rest = [
        name for name in names[(lines["verdict"] == "undetermined").to_numpy()].tolist() if name not in told
    ]
    if rest:
        others = (one for one in result.alternatives if {*one.opens, *one.closes} & set(rest))
        exhibit, details = None, "jaxtopo advise says which meters, or how many more readings, would help."
        if other := next(others, None):
            exhibit = _exhibit(result, closed ^ np.isin(names, (*other.opens, *other.closes)), closed)
            details = f"The runner-up opens {some(other.opens) or 'nothing'} and closes {some(other.closes) or 'nothing'}, with probability {chance(other.probability)}. {details}"
        headline = f"The readings do not settle {some(rest, 8)}."
        yield _finding("doubt", headline, details, rest, exhibit, ("The runner-up", "As found"))


def _exchanges(
    result: Verification, closed: Bool[np.ndarray, " lines"]
) -> Iterator[tuple[int | None, int | None]]:
    """Each line that has opened with one on its loop that has closed, if there is any; then the other ties."""
    grid = result.grid
    graph, ties = build_graph(grid.source, grid.ends, closed), list(np.flatnonzero(closed & ~grid.recorded))
    sure = (result.lines["verdict"] == "differs").to_numpy()
    for chord in sorted(
        range(len(graph.chords)), key=lambda chord: np.count_nonzero(graph.loops[ties, chord])
    ):
        if grid.recorded[line := graph.chords[chord]] and not closed[line]:
            on_loop = sorted(
                (tie for tie in ties if graph.loops[tie, chord]), key=lambda tie: sure[tie] != sure[line]
            )
            yield int(line), ties.pop(ties.index(on_loop[0])) if on_loop else None
    yield from ((None, tie) for tie in ties)


def _exhibit(result: Verification, *states: Bool[np.ndarray, " lines"]) -> Exhibit | None:
    if not (bench := result.bench):
        return None
    return bench.of_lines(
        *(bench.state(np.array(result.grid.line_names)[~state].tolist()) for state in states)
    )


def _finding(
    kind: str,
    headline: str,
    details: str,
    lines: Sequence[str],
    exhibit: Exhibit | None = None,
    states: tuple[str, str] = ("", ""),
) -> Finding:
    chart = exhibit and evidence_chart(exhibit, states)
    return Finding(
        kind, headline, details, tuple(dict.fromkeys(f"line {name}" for name in lines)), chart, _HELD_OUT
    )


def _of_meters(result: Verification) -> Iterator[Finding]:
    if result.meters is None or not (bench := result.bench):
        return
    state = bench.state(result.lines["name"][~result.lines["closed"]].to_list())
    for number, row in enumerate(meter_findings(result.meters).itertuples()):
        (recorded, found), sure, exhibit = places_of(row), row.verdict == "differs", None
        if row.bus is not None and not row.branch and number < _MOST_CHARTS:
            places = (
                Meter(row.name, row.recorded_bus, row.recorded_phase),
                Meter(row.name, row.bus, row.phase),
            )
            exhibit = bench.of_meter(state, *places)
        branch = f' All behind "{row.branch}" is on phase {row.branch_phase}.' if row.branch else ""
        yield Finding(
            "differs" if sure else "doubt",
            f'Meter "{row.name}" {"is" if sure else "may be"} {"" if row.bus is None else "at "}{found}.',
            f"The records have it at {recorded}. Probability {chance(row.probability)}.{branch}",
            (f"bus {row.recorded_bus}", f"bus {row.bus}"),
            exhibit and evidence_chart(exhibit, ("Where it is recorded", "Where it was found")),
            "The meter was left out, and the voltage at both places predicted from the others.",
        )
