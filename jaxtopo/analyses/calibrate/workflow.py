"""`calibrate`: read, weigh the evidence on the recorded topology, and give each line its factor."""

from collections.abc import Sequence
from itertools import compress

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxtopo.analyses.calibrate.evidence import Estimate, estimate
from jaxtopo.analyses.calibrate.exhibits import Comparison
from jaxtopo.analyses.calibrate.loads import loads_of
from jaxtopo.analyses.calibrate.powers import FEWEST_READINGS, from_powers
from jaxtopo.analyses.calibrate.report import Calibration
from jaxtopo.analyses.calibrate.voltages import from_voltages
from jaxtopo.analyses.common.loads import choose_loads
from jaxtopo.analyses.common.scope import find_scope
from jaxtopo.analyses.common.window import latest_loads
from jaxtopo.errors import InputError, some
from jaxtopo.grid import Grid, Line
from jaxtopo.grid.elements import stretched
from jaxtopo.grid.graph import energized
from jaxtopo.io.description import describe
from jaxtopo.io.grids import GridSource
from jaxtopo.io.inputs import Records
from jaxtopo.io.meters import MeterData
from jaxtopo.io.options import INFER, TableOptions
from jaxtopo.io.output import paths_of
from jaxtopo.io.tables import Source
from jaxtopo.likelihoods.field.customers import phases_for
from jaxtopo.measurements.meter import Meter
from jaxtopo.measurements.readings import Readings
from jaxtopo.support.arrays import require_float64
from jaxtopo.support.text import printable
from jaxtopo.threads import one_blas_thread

_FEWEST_TIMES = 8
# In times by lines, of which each takes about 300 bytes in three phases.
_MOST_DROPS = 1_500_000
# With less of the load than this metered, the power flow would rest mostly on guesses.
_LEAST_METERED = 0.25
# Less impedance than this, per unit, drops 0.001% under 1 MVA: a switch or a busbar.
_IDEAL_PU = 1e-5
_Z95 = 1.959964
# No logarithm is surer than this, since meters of class 1 know the power no better.
_LEAST_DEVIATION = 0.005
# A line is estimated if the readings leave at most this share of the prior's standard deviation.
_INFORMED = 0.7
# A line that is surely off by more than this factor is more likely on another path than so badly recorded.
_IMPLAUSIBLE = 3.0
# So are lines whose logarithms have a larger standard deviation than this.
_WIDE = 0.45
_MOST_MISFITS = 20


def calibrate(
    grid: GridSource,
    readings: Source | Readings,
    *,
    loads: Source | None = None,
    meter_table: Source | Sequence[Meter] | None = None,
    options: TableOptions = INFER,
) -> Calibration:
    """Estimate each line's true impedance over its recorded one, taking the recorded topology as true.

    Args:
        grid: Anything that `verify` takes.
        readings: Voltages as for `verify`, best with the kW and kvar of each meter.
        loads: A file or data frame of loads from an earlier period, for readings without power.
        meter_table: Where each meter hangs. Without it, readings are named by bus or by load.
        options: What settles ambiguity in the tables.

    Raises:
        InputError: if the input is unreadable or ambiguous, or the grid is too large.
    """
    require_float64()
    records = Records(grid, meter_table, options)
    imported, whole = records.imported, records.imported.grid
    read = records.readings(readings)
    data, stranded = _usable(whole, read)
    history = None if loads is None else latest_loads(records.loads(loads))
    heard = compress(data.meters, np.isfinite(data.voltage_pu).mean(axis=0) >= FEWEST_READINGS)
    scope = find_scope(whole, 1.0 * whole.recorded, np.isin(whole.bus_names, [meter.bus for meter in heard]))
    closed, phases = scope.grid, phases_for(scope.grid, data.meters)
    adjustable = ~whole.tapped & (np.hypot(*whole.impedance_pu) >= _IDEAL_PU)
    free = adjustable[scope.lines]

    notes = [*records.notes, *data.notes, *(imported.phase_notes if phases > 1 else ())]
    metered = loads_of(closed, phases, data)
    with one_blas_thread():
        if metered is not None and metered.metered_share >= _LEAST_METERED:
            evidence = from_powers(closed, phases, data, metered, free)
            notes += ["The loads of the earlier period are not used, as power is metered."] * bool(history)
        else:
            spectrum, load_notes = choose_loads(scope, whole, data, history)
            metered, evidence = None, from_voltages(closed, data, spectrum)
            notes += [*(history.notes if history else ()), *load_notes]
            notes.append(
                "Without the kW of most loads, voltages show only how lines compare with each other."
            )
        found = estimate(evidence, free)

    lines = (*whole.lines, *imported.dead_lines)
    table = _table(lines, np.flatnonzero(scope.lines), np.flatnonzero(~adjustable), found)
    absurd = table[(table["low"] > _IMPLAUSIBLE) | (table["high"] < 1 / _IMPLAUSIBLE)]
    misfits = [closed.bus_names[i] for i in np.argsort(-evidence.misfit) if evidence.misfit[i] > 1]
    worst = list(dict.fromkeys([*stranded, *misfits]))[:_MOST_MISFITS]
    notes = [*_doubts(worst, absurd["name"].to_list(), found.spread), *notes, *evidence.notes]
    corrected = Grid(whole.buses, map(stretched, whole.lines, table["factor"][: whole.n_lines]))
    return Calibration(
        fit="poor" if worst else "good",
        method="voltages" if metered is None else "powers",
        lines=table,
        groups=tuple(tuple(closed.line_names[index] for index in group) for group in found.groups),
        spread=round(float(found.spread), 4),
        warnings=tuple(map(printable, notes)),
        misfit_buses=tuple(worst),
        grid=corrected,
        inputs=describe(records.names, readings, loads, whole, read),
        comparison=Comparison(whole, corrected, data, history),
        origin=records.imported.origin._replace(paths=(*records.paths, *paths_of(None, readings, loads))),
    )


def _usable(grid: Grid, data: MeterData) -> tuple[MeterData, list[str]]:
    """The latest times that most meters have, without the buses that the records leave unsupplied."""
    supplied = energized(grid.source, grid.ends[grid.recorded])
    kept = supplied[[grid.bus_index(meter.bus) for meter in data.meters]]
    seen = np.isfinite(data.voltage_pu)
    stranded = [meter.bus for meter in compress(data.meters, ~kept & seen.any(axis=0))]
    count = seen[:, kept].sum(axis=1)
    rows = np.flatnonzero(count > count.max() / 3)
    if len(rows) < _FEWEST_TIMES:
        raise InputError(
            f"calibrate needs voltages at {_FEWEST_TIMES} times or more, from buses that the recorded "
            f"topology supplies, but has {len(rows)}; a few hundred are better"
        )
    notes = []
    if len(rows) < len(count):
        notes.append(f"Left out {len(count) - len(rows):,} of {len(count):,} times, which few meters have.")
    if len(rows) > (most := _MOST_DROPS // max(grid.n_lines, len(data.meters), 100)):
        notes.append(f"Used only the last {most:,} of {len(rows):,} times; --end chooses others.")
        rows = rows[-most:]
    if stranded:
        notes.append(f"The records leave bus {some(stranded)} without supply, so its readings are left out.")

    def cut(values: Float[np.ndarray, "times meters"] | None) -> Float[np.ndarray, "rows kept"] | None:
        return None if values is None else values[np.ix_(rows, kept)]

    voltage, meters = data.voltage_pu[np.ix_(rows, kept)], tuple(compress(data.meters, kept))
    share = np.isfinite(voltage).mean(axis=0)
    if sparse := list(compress(meters, (share > 0) & (share < FEWEST_READINGS))):
        notes.append(f"Voltages that are mostly gaps are left out: {some(meter.name for meter in sparse)}.")
        voltage[:, share < FEWEST_READINGS] = np.nan
    parts = data.times[rows], data.step_minutes, voltage, cut(data.p_kw), cut(data.q_kvar)
    return MeterData(*parts, (*data.notes, *notes), meters), stranded


def _doubts(worst: Sequence[str], absurd: Sequence[str], spread: float) -> list[str]:
    notes = ["The recorded topology is taken as true; verify checks it."]
    if worst:
        notes[0] = (
            f"No impedances explain the readings, least of all at bus {some(worst)}, so the factors are not "
            "to be trusted. The recorded topology, or a meter's bus or phase, may be wrong: run verify first."
        )
    if spread > _WIDE:
        notes.append(
            f"The factors scatter by {spread:.0%}, which is more often a wrong topology than bad lengths."
        )
    if absurd:
        notes.append(
            f"Lines that are off by a factor of more than {_IMPLAUSIBLE:g} suggest a wrong topology or wrong "
            f"units: {some(absurd)}."
        )
    return notes


def _table(lines: Sequence[Line], within: np.ndarray, fixed: np.ndarray, found: Estimate) -> pd.DataFrame:
    """The lines, of which those `within` were estimated. Of the others, only the prior is known."""
    mean, deviation = np.zeros(len(lines)), np.full(len(lines), found.spread)
    mean[within], deviation[within] = found.mean, np.hypot(found.deviation, _LEAST_DEVIATION)
    status = np.where([line.closed for line in lines], "undetermined", "open").astype(object)
    for group in found.groups:
        status[within[group]] = "inseparable"
    status[(deviation <= _INFORMED * found.spread) & (status != "inseparable")] = "estimated"
    mean[fixed], deviation[fixed], status[fixed] = 0, 0, "fixed"
    factor, low, high = np.exp(mean + _Z95 * deviation * np.array([[0], [-1], [1]])).round(6)
    return pd.DataFrame(
        {
            "name": [line.name for line in lines],
            "from_bus": [line.from_bus for line in lines],
            "to_bus": [line.to_bus for line in lines],
            "factor": factor,
            "low": low,
            "high": high,
            "r_ohm": factor * [line.r_ohm for line in lines],
            "x_ohm": factor * [line.x_ohm for line in lines],
            "status": status,
        }
    )
