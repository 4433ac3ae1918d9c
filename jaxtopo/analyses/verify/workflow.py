"""`verify`: read, infer, and give each line its verdict."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from itertools import compress
from typing import get_args

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jaxtopo.analyses.common.exhibits import Bench
from jaxtopo.analyses.common.posing import Topology, beliefs, study_of
from jaxtopo.analyses.common.solving import closed_loops
from jaxtopo.analyses.common.window import latest_loads, latest_readings
from jaxtopo.analyses.verify.assignment import Check
from jaxtopo.analyses.verify.clocks import on_one_clock
from jaxtopo.analyses.verify.corrections import corrected_table
from jaxtopo.analyses.verify.groups import find_groups
from jaxtopo.analyses.verify.judgement import Judgement, judge
from jaxtopo.analyses.verify.lines import Lines, lines_of
from jaxtopo.analyses.verify.meters import meter_notes, meter_verdicts
from jaxtopo.analyses.verify.outages import cut_off
from jaxtopo.analyses.verify.report import Verification
from jaxtopo.constants import CONSTANTS, DECISIVE, Constants
from jaxtopo.costs import Objective
from jaxtopo.errors import some, unknown_name
from jaxtopo.grid import Line
from jaxtopo.io.description import describe
from jaxtopo.io.grids import GridSource
from jaxtopo.io.inputs import Records
from jaxtopo.io.meters import LoadData, MeterData
from jaxtopo.io.options import INFER, TableOptions
from jaxtopo.io.output import paths_of
from jaxtopo.io.tables import Source
from jaxtopo.measurements.meter import Meter
from jaxtopo.measurements.readings import Readings
from jaxtopo.support.arrays import require_float64
from jaxtopo.support.text import counted, printable, readable_time
from jaxtopo.threads import one_blas_thread

_MOST_MISFITS = 20
# Loads this many spreads below their first guess are as good as none.
_ABSENT = 2.0


def verify(
    grid: GridSource,
    readings: Source | Readings,
    *,
    loads: Source | None = None,
    meter_table: Source | Sequence[Meter] | None = None,
    switches_only: bool = False,
    topology: Topology = "auto",
    prior: Objective | None = None,
    check: Check | Collection[Check] = (),
    options: TableOptions = INFER,
) -> Verification:
    """Tell which lines are closed, and which differ from the records.

    Args:
        grid: A `Grid`, a bundled name, a pandapower net, a pair of data frames (buses, lines), or the path
            of a folder of CSV tables or of any model that `read_grid` takes.
        readings: A file or data frame of voltages, wide or long, with kW and kvar if they were metered.
            Or `Readings`, with a column for each meter of `meter_table`, or else for each bus.
        loads: A file or data frame of loads from an earlier period.
        meter_table: Where each meter hangs: a file or data frame with `meter`, `bus` and `phase`, or a list
            of `Meter`. Without it, readings are named by bus, by bus and phase, or by load.
        switches_only: Take every line without a switch to be closed, unless it is recorded as open.
        topology: `"radial"` allows only trees, and `"meshed"` any number of closed loops. `"auto"` gives the
            same more quickly, as it makes room for more closed loops only when it finds some.
        prior: Any cost of `b`, in the order of the lines of `read_grid(grid)`. It takes the place of the
            default beliefs that a line without a switch is closed, and that few open points have moved.
        check: `"phases"`, `"connections"` or both: find each meter's true phase or bus too. Without that,
            a meter that does not belong where it is filed is only named.
        options: What settles ambiguity in the tables.

    Raises:
        InputError: if the input is unreadable or ambiguous.
    """
    require_float64()
    if topology not in get_args(Topology):
        raise unknown_name("topology", topology, get_args(Topology))
    check = (check,) if isinstance(check, str) else tuple(check)
    if unknown := [kind for kind in check if kind not in get_args(Check)]:
        raise unknown_name("check", str(unknown[0]), get_args(Check))
    records = Records(grid, meter_table, options, any_phase="phases" in check)
    data = records.readings(readings)
    data = latest_readings(data) if options.start is None else data
    history = None if loads is None else latest_loads(records.loads(loads))
    result = verified(
        records, data, history, switches_only=switches_only, topology=topology, prior=prior, check=check
    )
    inputs = describe(grid, readings, meter_table, loads, result.grid, data)
    return replace(result, inputs=inputs, paths=paths_of(grid, readings, loads, meter_table))


def verified(
    records: Records,
    data: MeterData,
    history: LoadData | None,
    *,
    switches_only: bool,
    topology: Topology = "auto",
    prior: Objective | None = None,
    check: Collection[Check] = (),
    constants: Constants = CONSTANTS,
) -> Verification:
    """`verify` on what has been read, with any constants."""
    imported, whole = records.imported, records.imported.grid
    lines = (*whole.lines, *imported.dead_lines)
    probability = beliefs(lines, whole.n_lines, prior, switches_only=switches_only)
    assumed, ((outage, dark), outage_notes) = (probability == 0) | (probability == 1), cut_off(whole, data)
    believed = np.where(dark, 0, probability[: whole.n_lines])
    scope, study, load_notes = study_of(whole, believed, data, history, topology, prior)
    with one_blas_thread():
        study, clock_notes = on_one_clock(study._replace(constants=constants))
        judgement = judge(study, check)

    found, within = lines_of(judgement, scope), np.flatnonzero(scope.lines)
    closed = np.where(assumed, probability == 1, [line.closed for line in lines])
    closed[within], probability[within] = found.closed, found.probability
    # The readings cannot tell an area that is switched off from one whose meters are broken.
    unknown = np.flatnonzero(outage & (probability[: whole.n_lines] > 0))
    probability[unknown], assumed[unknown] = 0.5, False
    table = _table(lines, closed, probability.round(6))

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
    corrections = None if on_meters is None else corrected_table(on_meters, data, records.meter_table, whole)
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


def _table(
    lines: Sequence[Line], closed: Bool[np.ndarray, " lines"], probability: Float[np.ndarray, " lines"]
) -> pd.DataFrame:
    undetermined = (probability < DECISIVE) & (probability > round(1 - DECISIVE, 6))
    closed = np.where(undetermined, closed, probability > 0.5)
    recorded = np.array([line.closed for line in lines])
    return pd.DataFrame(
        {
            "name": [line.name for line in lines],
            "from_bus": [line.from_bus for line in lines],
            "to_bus": [line.to_bus for line in lines],
            "recorded": recorded,
            "closed": closed,
            "probability": probability,
            "verdict": np.select(
                [undetermined, closed != recorded], ["undetermined", "differs"], "confirmed"
            ),
        }
    )
