"""`verify`: read, infer, and give each line its verdict."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from itertools import compress
from typing import NamedTuple, get_args

import numpy as np

from jaxtopo.analyses.common.clocks import on_one_clock
from jaxtopo.analyses.common.exhibits import Bench
from jaxtopo.analyses.common.posing import Topology, beliefs, study_of
from jaxtopo.analyses.common.solving import closed_loops
from jaxtopo.analyses.common.window import latest_loads, latest_readings
from jaxtopo.analyses.verify.assignment import Check
from jaxtopo.analyses.verify.corrections import corrected_table
from jaxtopo.analyses.verify.groups import find_groups
from jaxtopo.analyses.verify.judgement import Judgement, judge
from jaxtopo.analyses.verify.lines import Lines, fitted_impedances, lines_of
from jaxtopo.analyses.verify.meters import meter_notes, meter_verdicts
from jaxtopo.analyses.verify.outages import cut_off
from jaxtopo.analyses.verify.report import Verification, line_table
from jaxtopo.constants import CONSTANTS, Constants
from jaxtopo.costs import Objective
from jaxtopo.errors import some, unknown_name
from jaxtopo.io.description import describe
from jaxtopo.io.inputs import Records
from jaxtopo.io.meters import LoadData, MeterData
from jaxtopo.io.output import paths_of
from jaxtopo.io.tables import Source, Table
from jaxtopo.measurements.readings import Readings
from jaxtopo.support.text import counted, printable, readable_time
from jaxtopo.threads import one_blas_thread

_MOST_MISFITS = 20
# Loads this many spreads below their first guess are as good as none.
_ABSENT = 2.0


class Settings(NamedTuple):
    """The arguments of `verify` that can change a verdict, and its constants."""

    switches_only: bool = False
    topology: Topology = "auto"
    check: tuple[Check, ...] = ()
    prior: Objective | None = None
    constants: Constants = CONSTANTS

    @classmethod
    def of(
        cls,
        switches_only: bool,
        topology: Topology,
        check: Check | Collection[Check],
        prior: Objective | None = None,
    ) -> "Settings":
        """From what a user gave."""
        if topology not in get_args(Topology):
            raise unknown_name("topology", topology, get_args(Topology))
        check = (check,) if isinstance(check, str) else tuple(check)
        if unknown := [kind for kind in check if kind not in get_args(Check)]:
            raise unknown_name("check", str(unknown[0]), get_args(Check))
        return cls(bool(switches_only), topology, tuple(sorted(set(check))), prior)


def verify_records(
    records: Records, readings: Source | Table | Readings, loads: Source | Table | None, settings: Settings
) -> Verification:
    """`verify` of the whole grid in one search."""
    data = records.readings(readings)
    data = latest_readings(data) if records.options.start is None else data
    history = None if loads is None else latest_loads(records.loads(loads))
    result = _verified(records, data, history, settings)
    inputs = describe(records.names, readings, loads, result.grid, data)
    paths = (*records.paths, *paths_of(None, readings, loads))
    return replace(result, inputs=inputs, paths=paths, channels=data.channels, imported=records.imported)


def _verified(
    records: Records, data: MeterData, history: LoadData | None, settings: Settings
) -> Verification:
    switches_only, topology, check, prior, constants = settings
    imported, whole = records.imported, records.imported.grid
    lines = (*whole.lines, *imported.dead_lines)
    probability = beliefs(lines, whole.n_lines, prior, switches_only=switches_only)
    assumed, ((outage, dark), outage_notes) = (probability == 0) | (probability == 1), cut_off(whole, data)
    believed = np.where(dark, 0, probability[: whole.n_lines])
    scope, study, load_notes = study_of(whole, believed, data, history, topology, prior)
    with one_blas_thread():
        timed, clock_notes = on_one_clock(study.readings, study.meters, constants)
        judgement = judge(study._replace(readings=timed, constants=constants), check)

    found, within = lines_of(judgement, scope), np.flatnonzero(scope.lines)
    closed = np.where(assumed, probability == 1, [line.closed for line in lines])
    closed[within], probability[within] = found.closed, found.probability
    # The readings cannot tell an area that is switched off from one whose meters are broken.
    unknown = np.flatnonzero(outage & (probability[: whole.n_lines] > 0))
    probability[unknown], assumed[unknown] = 0.5, False
    table = line_table(lines, closed, probability.round(6))

    notes = [*records.notes, *data.notes, *(history.notes if history else ())]
    if judgement.records.phased:
        notes += imported.phase_notes
    elif "phases" in check:
        notes.append("No phase was checked, as neither the grid nor the meters tell the phases apart.")
    notes += [*load_notes, *clock_notes, *meter_notes(judgement), *_line_notes(judgement, found)]
    worst = [
        scope.grid.bus_names[i] for i in np.argsort(-found.misfit)[:_MOST_MISFITS] if found.misfit[i] > 1
    ]
    switchings, first = tuple(map(data.stamp, judgement.switchings)), sum(judgement.switchings[-1:])
    if switchings:
        notes.insert(0, _switched(switchings, len(data.times) - first))
    if worst:
        notes.insert(0, _poor_fit(worst, int(found.withheld.sum())))

    stated = records.meter_table.lacking if records.meter_table else {}
    on_meters = meter_verdicts(judgement, stated) if check else None
    corrections = (
        None if on_meters is None else corrected_table(on_meters, data.channels, records.meter_table, whole)
    )
    doubtful = (table["verdict"] == "undetermined").to_numpy()[within] & ~found.withheld & ~found.blind
    return Verification(
        fit="poor" if worst else "good",
        lines=table,
        warnings=tuple(map(printable, (*outage_notes, *notes))),
        misfit_buses=tuple(worst),
        alternatives=found.alternatives,
        grid=whole,
        groups=find_groups(scope.grid, found.closed, found.probability, doubtful),
        missing_lines=found.missing,
        switchings=switchings,
        impedances=fitted_impedances(judgement, found),
        assumed=tuple(compress(table["name"], assumed)),
        bench=Bench(judgement.records.study, data.times[first:], judgement.solution),
        meters=on_meters,
        meter_table=corrections.frame() if corrections else None,
        corrections=corrections,
    )


def _line_notes(judgement: Judgement, found: Lines) -> list[str]:
    solution, grid = judgement.solution, judgement.solution.study.grid
    notes = [
        f'Buses "{line.from_bus}" and "{line.to_bus}" read as if a line joined them, but the grid has none.'
        for line in found.missing[: found.lacking]
    ]
    if any(loops := [closed_loops(solution.study, closed) for closed in (found.closed, grid.recorded)]):
        notes.append("Closed loops: {} found, {} in the records.".format(*loops))
    if hidden := list(compress(grid.line_names, found.blind & (grid.line_values("prior") < 1))):
        notes.append(f"No meter lies beyond these lines, so they keep their recorded state: {some(hidden)}.")
    if solution.problem.parameters.sizes.load < -_ABSENT * CONSTANTS.level_spread:
        notes.append("The readings show next to none of the drops that this grid and its loads would make.")
    if not solution.pool.size:
        notes.append(
            "With so many lines in doubt, no switching within the window was looked for; "
            "--switches-only would allow it."
        )
    return notes


def _switched(times: Sequence[str | float], readings: int) -> str:
    when = " and ".join(map(readable_time, times))
    return (
        f"The topology changed at about {when}, so the verdicts are about the {counted(readings, 'reading')} "
        "since then. jaxtopo track names every switching."
    )


def _poor_fit(worst: list[str], withheld: int) -> str:
    return (
        f"No topology explains the readings, least of all at bus {some(worst)}, so "
        f"{counted(withheld, 'line')} near there cannot be judged. Look for meters mapped to the wrong bus "
        "or phase, a line missing from the grid, or a switching within the window (--start and --end "
        "narrow it)."
    )
