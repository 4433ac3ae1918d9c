"""The report of `verify`."""

from collections.abc import Collection, Iterator, Sequence

import numpy as np
import pandas as pd

from jaxtopo.analyses.common.exhibits import Exhibit
from jaxtopo.analyses.verify.report import Group, Verification, meter_findings, state_word
from jaxtopo.errors import some
from jaxtopo.grid.branches import single_phase_branches
from jaxtopo.grid.graph import build_graph
from jaxtopo.io.description import without_folders
from jaxtopo.measurements.meter import Meter
from jaxtopo.reports.charts import BLUE, ORANGE, YELLOW, evidence_chart
from jaxtopo.reports.grid_map import Layer, add_map
from jaxtopo.reports.page import Finding, Page
from jaxtopo.support.text import chance, counted, readable_time

# Of each kind of finding, so many get a chart.
_MOST_CHARTS, _CHARTS_OF_MANY = 20, 2
_ASSUMED = (
    "A verdict takes a probability of 0.95. Service lines, wrong lengths and skewed clocks are allowed for.",
    "Every bus that the records supply is taken to be supplied, unless all meters there read 0 V.",
)
_HELD_OUT = (
    "These meters were left out, and predicted from the others under each state; they are those at which the "
    "two differ most. No state can predict the drop that their own loads make, so neither fits exactly."
)


def page_of(result: Verification, network: str = "") -> Page:
    """Its findings first. As one `network` of many, it has labels on its map, and fewer charts."""
    (differ, unsure, confirmed), lines = result.tally, result.lines.iloc[: result.grid.n_lines]
    lead = (
        f"{counted(differ, 'line')} differ{'s' * (differ == 1)} from the records."
        if differ
        else "No line was found to differ from the records."
    )
    lead += f" {confirmed:,} confirmed, {unsure:,} undetermined"
    lead += f", {len(result.assumed):,} assumed" if result.assumed else ""
    lead += (
        f", {found:,} found that had no record" if (found := int((lines["verdict"] == "found").sum())) else ""
    )
    lead += f". The fit is {result.fit}."
    if result.meters is not None:
        wrong = int((result.meters["verdict"] == "differs").sum())
        lead += (
            f" {counted(wrong, 'meter')} of {len(result.meters):,} {'is' if wrong == 1 else 'are'} misfiled."
        )
    page = Page(f"Network {network}" if network else "Which lines are closed", lead)
    charts = _CHARTS_OF_MANY if network else _MOST_CHARTS
    findings = [*_general(result), *_of_lines(result, charts), *_of_meters(result, charts)]
    page.summary(findings)

    closed, verdict = lines["closed"].to_numpy(), lines["verdict"].to_numpy()
    layers = (
        Layer("Undetermined", verdict == "undetermined", YELLOW),
        Layer("Open, recorded as closed", (verdict == "differs") & ~closed, ORANGE, dashed=True),
        Layer("Closed, recorded as open", (verdict == "differs") & closed, BLUE),
        Layer("Open, with no record", (verdict == "found") & ~closed, BLUE, dashed=True),
    )
    about = [
        f"{row.from_bus} to {row.to_bus}: {row.verdict}; closed with probability {chance(row.probability)}"
        for row in lines.itertuples()
    ]
    meters = result.bench.study.meters if result.bench else ()
    add_map(page, result.grid, closed, layers, about, meters, result.misfit_buses, labelled=bool(network))
    page.evidence(findings)
    if len(result.findings):
        page.heading("Lines that are not confirmed")
        rows = (
            (
                row.name,
                row.from_bus,
                row.to_bus,
                state_word(row.recorded),
                state_word(row.closed),
                chance(row.probability),
                row.verdict,
            )
            for row in result.findings.itertuples()
        )
        page.table(("Line", "From", "To", "Recorded", "Found", "P(closed)", "Verdict"), rows)
    if result.impedances:
        page.heading("Impedances that were guessed, as the readings show them")
        page.table(("Line", "r, ohm", "x, ohm"), result.impedances)
    page.basis(result.inputs, (*without_folders(result.warnings, result.paths), *_ASSUMED))
    return page


def _general(result: Verification) -> Iterator[Finding]:
    if result.switchings:
        when = " and ".join(map(readable_time, result.switchings))
        yield Finding(
            "differs", f"The topology changed at about {when}.", "All below is about the time since then."
        )
    if buses := result.misfit_buses:
        yield Finding(
            "misfit",
            f"No topology explains the readings at bus {some(buses)}.",
            "The lines near there have no verdict. Look for a misfiled meter, or an unrecorded line.",
            tuple(f"bus {bus}" for bus in buses),
        )
    for line in result.missing_lines:
        yield Finding(
            "misfit",
            f'The records may lack a line between "{line.from_bus}" and "{line.to_bus}", or near there.',
            f"Probability {chance(line.probability)}.",
            (f"bus {line.from_bus}", f"bus {line.to_bus}"),
        )


def _of_lines(result: Verification, charts: int) -> Iterator[Finding]:
    """An open point that has moved is one finding, with the line that it left."""
    lines, told = result.lines.iloc[: result.grid.n_lines].set_index("name"), set[str]()
    for number, changed in enumerate(_exchanges(result)):
        group = next((one for one in result.groups if changed[0] in one.lines), None)
        if "differs" in (*lines["verdict"][changed], group and group.verdict):
            told.update(changed, group.lines if group else ())
            exhibit = _exhibit(result, changed) if number < charts else None
            yield _of_exchange(lines.loc[changed], group, exhibit)
    for group in result.groups:
        if not told & set(group.lines):
            differs = group.verdict == "differs"
            records = "The records have them all closed." if differs else "That agrees with the records."
            headline, details = f"One of {some(group.lines, 8)} is open.", "The readings cannot tell which."
            yield _finding("differs" if differs else "doubt", headline, f"{details} {records}", group.lines)
            told.update(group.lines)
    if rest := [name for name in lines.index[lines["verdict"] == "undetermined"] if name not in told]:
        exhibit, details = None, "jaxtopo advise says which meters, or how many more readings, would help."
        if other := next((one for one in result.alternatives if {*one.opens, *one.closes} & set(rest)), None):
            exhibit = _exhibit(result, (*other.opens, *other.closes)) if charts == _MOST_CHARTS else None
            changes = f"opens {some(other.opens) or 'nothing'} and closes {some(other.closes) or 'nothing'}"
            details = f"The runner-up {changes}, with probability {chance(other.probability)}. {details}"
        headline = f"The readings do not settle {some(rest, 3)}."
        yield _finding("doubt", headline, details, rest, exhibit, ("The runner-up", "As found"))


def _exchanges(result: Verification) -> Iterator[list[str]]:
    """Each line that has opened, with one on its loop that has closed if any; then the other ties."""
    grid, names = result.grid, result.grid.line_names
    closed, sure = result.lines["closed"].to_numpy()[: grid.n_lines], result.lines["verdict"] == "differs"
    graph, ties = (
        build_graph(grid.source, grid.ends, closed),
        np.flatnonzero(closed & ~grid.recorded).tolist(),
    )
    # The loop with the fewest ties has the first choice.
    for chord in np.argsort(np.count_nonzero(graph.loops[ties], axis=0), kind="stable"):
        if grid.recorded[line := graph.chords[chord]] and not closed[line]:
            on_loop = [tie for tie in ties if graph.loops[tie, chord]]
            paired = sorted(on_loop, key=lambda tie: sure[tie] != sure[line])[:1]
            ties = [tie for tie in ties if tie not in paired]
            yield [names[one] for one in (line, *paired)]
    yield from ([names[tie]] for tie in ties)


def _of_exchange(changed: pd.DataFrame, group: Group | None, exhibit: Exhibit | None) -> Finding:
    parts, chances = [], []
    for row in changed.itertuples():
        if group and row.Index in group.lines:
            parts.append(f"one of {some(group.lines, 8)} is open")
            chances.append(group.probability)
        else:
            parts.append(
                f'"{row.Index}" is {"probably " * (row.verdict == "undetermined")}{state_word(row.closed)}'
            )
            chances.append(1 - abs(row.closed - row.probability))
    what = "Load has been transferred" if len(changed) == 2 else "A loop has changed"
    return _finding(
        "differs",
        f"{what}: {' and '.join(parts)}.",
        f"The records say otherwise. Probability {chance(min(chances))}.",
        (*changed.index, *(group.lines if group else ())),
        exhibit,
        ("As recorded", "As found"),
    )


def _exhibit(result: Verification, changed: Collection[str]) -> Exhibit | None:
    """The topology that was found, against the same with these lines the other way."""
    if not (bench := result.bench):
        return None
    opened = set(result.lines["name"][~result.lines["closed"]])
    return bench.of_lines(bench.state(list(opened ^ set(changed))), bench.state(list(opened)))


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


def _of_meters(result: Verification, charts: int) -> Iterator[Finding]:
    if result.meters is None or not (bench := result.bench):
        return
    state = bench.state(result.lines["name"][~result.lines["closed"]].to_list())
    branches = {result.grid.line_names[one.line]: one for one in single_phase_branches(result.grid)}
    for number, row in enumerate(meter_findings(result.meters).itertuples()):
        sure, charted, exhibit = row.verdict != "undetermined", number < charts, None
        if charted and (turned := branches.get(row.branch)):
            root = result.grid.bus_names[turned.root]
            places = Meter(row.name, root, turned.phase), Meter(row.name, root, row.branch_phase)
            exhibit = bench.of_branch(state, row.branch, *places)
        elif charted and row.bus is not None and not row.branch:
            places = (
                Meter(row.name, row.recorded_bus, row.recorded_phase),
                Meter(row.name, row.bus, row.phase),
            )
            exhibit = bench.of_meter(state, *places)
        site = f'bus "{row.bus}"'
        if row.transformer and row.bus != row.recorded_bus:
            site = f'transformer "{row.transformer}"'
        found = "on none of this grid" if row.bus is None else _at(site, row.phase)
        recorded = _at(f'bus "{row.recorded_bus}"' if row.recorded else "no bus", row.recorded_phase)
        branch = f' All behind "{row.branch}" is on phase {row.branch_phase}.' if row.branch else ""
        yield Finding(
            "differs" if sure else "doubt",
            f'Meter "{row.name}" {"is" if sure else "may be"} {found}.',
            f"The records have it {recorded}. Probability {chance(row.probability)}.{branch}",
            (f"bus {row.recorded_bus}", f"bus {row.bus}"),
            exhibit and evidence_chart(exhibit, ("Where it is recorded", "Where it was found")),
            "The meter was left out, and the voltage at both places predicted from the others.",
        )


def _at(site: str, phase: str) -> str:
    return f"at {site}, phase {phase}" if phase else f"at {site}"
