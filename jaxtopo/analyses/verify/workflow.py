"""`verify`: read, infer, and give each line its verdict."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from itertools import compress
from typing import get_args

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jaxtopo.analyses.verify.exhibits import Bench
from jaxtopo.analyses.verify.meters.corrections import corrected_table
from jaxtopo.analyses.verify.meters.moves import Check
from jaxtopo.analyses.verify.meters.verdicts import withholding
from jaxtopo.analyses.verify.posing import beliefs, question_of
from jaxtopo.analyses.verify.reach import lines_near
from jaxtopo.analyses.verify.report import Alternative, Verification
from jaxtopo.analyses.verify.scope import Scope
from jaxtopo.analyses.verify.solved import Topology
from jaxtopo.analyses.verify.strategy import infer
from jaxtopo.analyses.verify.ties import find_groups, in_doubt, nearest_to_records
from jaxtopo.analyses.verify.window import latest_loads, latest_readings
from jaxtopo.costs import Objective
from jaxtopo.errors import some, unknown_name
from jaxtopo.grid import Line
from jaxtopo.inference.posterior import DECISIVE, Posterior, temperature_for
from jaxtopo.io.description import describe
from jaxtopo.io.grids import GridSource
from jaxtopo.io.inputs import Records
from jaxtopo.io.options import INFER, TableOptions
from jaxtopo.io.output import paths_of
from jaxtopo.io.tables import Source
from jaxtopo.measurements.meter import Meter
from jaxtopo.measurements.readings import Readings
from jaxtopo.support.arrays import require_float64
from jaxtopo.support.text import counted, printable, readable_time
from jaxtopo.threads import one_blas_thread

_LEAST_ALTERNATIVE = 0.001
_MOST_MISFITS = 20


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
        topology: `"radial"` allows only trees, and `"meshed"` any number of closed loops. `"auto"` searches
            for loops if the records have any, or if closing some line fits about as well as a tree.
        prior: Any cost of `b`, in the order of the lines of `read_grid(grid)`. It takes the place of the
            default odds of nine to one that a line without a switch is closed.
        check: `"phases"`, `"connections"` or both: find each meter's true phase or bus too. Without that,
            a meter that does not belong where it is filed is set aside.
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
    imported, whole, data = records.imported, records.imported.grid, records.readings(readings)
    data = latest_readings(data) if options.start is None else data
    history = None if loads is None else latest_loads(records.loads(loads))

    lines = (*whole.lines, *imported.dead_lines)
    believed = beliefs(lines, whole.n_lines, prior, switches_only=switches_only)
    scope, question, load_notes = question_of(
        whole, believed[: whole.n_lines], data, history, topology, prior
    )
    meters = question.meters
    with one_blas_thread():
        stated = records.meter_table.lacking if records.meter_table else {}
        outcome = infer(question, check, stated)

    found, emptied = outcome.found, scope.metered & ~outcome.metered
    scope = replace(scope, metered=outcome.metered)
    chance, misfit = np.asarray(found.probability), np.asarray(found.misfit)
    best = nearest_to_records(
        scope.grid, np.asarray(found.b) > 0, chance, float(temperature_for(found.likelihood))
    )
    blind, unpinned = scope.unseen(best), scope.grid.line_values("prior") < 1
    # A bus whose only meter belongs elsewhere may as well be fed from there.
    doubted = emptied[scope.grid.ends].any(axis=1)
    # A missing line that is merely possible costs the verdicts on its own loop, and a likely one as a misfit.
    doubted |= (outcome.doubted > 0)[scope.grid.ends].all(axis=1)
    near = lines_near(scope.grid, best, scope.metered, (misfit > 1) | (outcome.doubted > 0.5))
    withheld = (near | doubted) & unpinned
    # A line that the readings cannot judge keeps its recorded state and its prior. One near a misfit keeps
    # its prior too, but not so much of it as would be a verdict.
    within = np.flatnonzero(scope.lines)
    closed = np.where((believed == 0) | (believed == 1), believed == 1, [line.closed for line in lines])
    probability = believed.copy()
    closed[within[~blind]], probability[within[~blind]] = best[~blind], chance[~blind]
    probability[within[withheld]] = believed[within[withheld]]
    undetermined = np.abs(closed - probability) > 1 - DECISIVE
    undetermined[within] |= withheld | (in_doubt(scope.grid, best, chance) & ~blind)
    probability[undetermined] = probability[undetermined].clip(1 - DECISIVE, DECISIVE)

    notes = [*records.notes, *data.notes, *(history.notes if history else ())]
    if found.likelihood.circuit.phases > 1:
        notes += [*imported.phase_notes, *([] if "phases" in check else _unknown_phases(meters, scope))]
    elif "phases" in check:
        notes.append("No phase was checked, as neither the grid nor the meters tell the phases apart.")
    notes += [*load_notes, *outcome.notes]
    notes += [
        f'Buses "{line.from_bus}" and "{line.to_bus}" read as if a line joined them, but the grid has none.'
        for line in outcome.missing
        if line.probability > DECISIVE
    ]
    if hidden := list(compress(scope.grid.line_names, blind & unpinned)):
        notes.append(f"No meter lies beyond these lines, so they keep their recorded state: {some(hidden)}.")
    worst = [scope.grid.bus_names[i] for i in np.argsort(-misfit)[:_MOST_MISFITS] if misfit[i] > 1]
    switchings = tuple(data.stamp(row) for row in outcome.switchings)
    if switchings:
        notes.insert(0, _switched(switchings, len(data.times) - outcome.solved.question.first))
    if worst:
        notes.insert(0, _poor_fit(worst, int(withheld.sum())))
    # What leaves the lines around a bus in doubt leaves its meters so too.
    unsure = np.array(scope.grid.bus_names)[scope.grid.ends[near]].ravel()
    on_meters = None if outcome.meters is None else withholding(outcome.meters, unsure)
    corrections = None if on_meters is None else corrected_table(on_meters, data, records.meter_table, whole)
    return Verification(
        fit="poor" if worst else "good",
        lines=_table(lines, closed, probability, undetermined),
        warnings=tuple(map(printable, notes)),
        misfit_buses=tuple(worst),
        alternatives=_alternatives(scope.grid.line_names, best, found),
        grid=whole,
        groups=find_groups(scope.grid, best, chance, undetermined[within] & ~withheld & ~blind),
        missing_lines=outcome.missing,
        switchings=switchings,
        inputs=describe(grid, readings, meter_table, loads, whole, data),
        bench=Bench(
            outcome.solved.question,
            outcome.solved.found.likelihood,
            data.times[outcome.solved.question.first :],
        ),
        meters=on_meters,
        meter_table=corrections.frame() if corrections else None,
        corrections=corrections,
        paths=paths_of(grid, readings, loads, meter_table),
    )


def _unknown_phases(meters: Sequence[Meter], scope: Scope) -> list[str]:
    grid = scope.grid
    names = [
        one.name for one in meters if not one.phase and len(grid.bus_phases[grid.bus_index(one.bus)]) > 1
    ]
    note = f"Meters of unknown phase count for less, as a mean of their bus's phases: {some(names)}."
    return [note] if names else []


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
    lines: Sequence[Line],
    closed: np.ndarray,
    probability: Float[np.ndarray, " lines"],
    undetermined: np.ndarray,
) -> pd.DataFrame:
    recorded = np.array([line.closed for line in lines])
    return pd.DataFrame(
        {
            "name": [line.name for line in lines],
            "from_bus": [line.from_bus for line in lines],
            "to_bus": [line.to_bus for line in lines],
            "recorded": recorded,
            "closed": closed,
            "probability": probability.round(6),
            "verdict": np.select(
                [undetermined, closed != recorded], ["undetermined", "differs"], "confirmed"
            ),
        }
    )


def _alternatives(
    names: Sequence[str], best: Bool[np.ndarray, " lines"], found: Posterior
) -> tuple[Alternative, ...]:
    return tuple(
        Alternative(
            tuple(compress(names, best & ~other)), tuple(compress(names, other & ~best)), round(weight, 6)
        )
        for other, weight in zip(np.asarray(found.topologies) > 0, found.weights.tolist(), strict=True)
        if weight >= _LEAST_ALTERNATIVE and (other != best).any()
    )
