"""`advise`: from the lines in doubt to the meters that would settle them."""

from collections.abc import Sequence

import pandas as pd

from jaxtopo.analyses.advise.choice import rank
from jaxtopo.analyses.advise.conditions import Covariances
from jaxtopo.analyses.advise.doubt import after_readings, before_readings
from jaxtopo.analyses.advise.outlook import Outlook
from jaxtopo.analyses.advise.report import Advice
from jaxtopo.analyses.advise.sites import candidates, nearest_to_doubt
from jaxtopo.analyses.advise.trials import draw_trials
from jaxtopo.analyses.verify import Settings, verify_records
from jaxtopo.errors import InputError
from jaxtopo.io.grids import GridSource
from jaxtopo.io.inputs import Records
from jaxtopo.io.options import INFER, TableOptions
from jaxtopo.io.tables import Source
from jaxtopo.likelihoods.field.customers import loaded_buses
from jaxtopo.measurements.meter import Meter
from jaxtopo.measurements.readings import Readings
from jaxtopo.simulation import Meters
from jaxtopo.support.arrays import require_float64
from jaxtopo.support.text import counted, printable
from jaxtopo.threads import one_blas_thread

_USUAL_READINGS = 96
# The meters to choose among: at least so many, or so many times the count. And the largest count.
_FEWEST_SITES, _SPARE, _MOST_SITES = 64, 2.5, 400
# In pairs of topologies times meters squared, at 70 bytes each; and times meters and buses, for the time.
_MOST_CELLS, _MOST_WORK = 6e6, 3e7
# The fewest trees that can be drawn may take this many times that memory.
_OVERRUN = 8


def advise(
    grid: GridSource,
    readings: Source | Readings | None = None,
    *,
    count: int,
    loads: Source | None = None,
    meter_table: Source | Sequence[Meter] | None = None,
    switches_only: bool = False,
    samples: int | None = None,
    meters: Meters | str = "installed",
    options: TableOptions = INFER,
) -> Advice:
    """Pick the meters that best settle the lines in doubt.

    Args:
        grid: Anything that `verify` takes.
        readings: Those that there are already. The advice is then about what `verify` leaves in doubt.
        count: How many meters to pick.
        loads: A file or data frame of loads from an earlier period.
        meter_table: The meters to pick among. Without it, or if too few are unread, any load may get one.
        switches_only: Take every line without a switch to be closed, unless it is recorded as open.
        samples: How many readings each meter will give. By default as many as there are, or 96.
        meters: The errors to expect where there are no readings: a `Meters`, or the name of a preset.
        options: What settles ambiguity in the tables.

    Raises:
        InputError: if the input is unreadable or ambiguous.
    """
    require_float64()
    if not 1 <= count <= _MOST_SITES:
        raise InputError(f"the count of meters must lie between 1 and {_MOST_SITES}, not {count}")
    if samples is not None and samples < 2:
        raise InputError(f"samples must be at least 2, not {samples}")
    errors = Meters.preset(meters) if isinstance(meters, str) else meters
    records = Records(grid, meter_table, options)
    if readings is None:
        doubt = before_readings(
            records, loads, errors, samples or _USUAL_READINGS, switches_only=switches_only
        )
    else:
        doubt = after_readings(
            verify_records(Records(grid, meter_table, options), readings, loads, Settings(switches_only))
        )
    within, doubtful, notes = doubt.grid, (doubt.weights > 0) & doubt.grid.on_loop, list(doubt.notes)
    samples = samples or doubt.readings or _USUAL_READINGS
    if not doubtful.any():
        raise InputError("no line is in doubt: none that may open or close lies on a loop")
    if doubt.start.sum() > within.n_radial:
        notes.append("The advice is for radial topologies, though some loops are closed.")

    listed = records.meter_table.meters if records.meter_table else ()
    sites = candidates(within, loaded_buses(doubt.loads), listed, doubt.read, count)
    if len(sites) < count:
        left = f"only {counted(len(sites), 'place')}" if sites else "no place"
        notes.append(f"The grid has {left} left for a meter.")
    sites = nearest_to_doubt(within, doubtful, sites, max(_FEWEST_SITES, round(_SPARE * count)))
    given = nearest_to_doubt(within, doubtful, doubt.read, _FEWEST_SITES)
    size = len(given) + len(sites)
    pairs = min(_MOST_CELLS / size**2, _MOST_WORK / size / within.n_buses)
    trials = draw_trials(within, doubt.start, doubt.weights, int(pairs))
    if not len(trials.truth):
        raise InputError("no line is in doubt: no open point has another line of its phases to move to")
    if len(trials.truth) * size**2 > _OVERRUN * _MOST_CELLS:
        raise InputError("too many lines are in doubt to rank so many meters; try --switches-only, or fewer")

    outlook = Outlook(within, trials, doubt.readings, samples)
    with one_blas_thread():
        covariances = Covariances(within, doubt.loads, (*given, *sites), doubt.conditions)
        order, distances = rank(covariances, trials, len(given), outlook.errors)
    expected = outlook.errors(distances, distances[:, 0]).round(4)
    chosen = [sites[index] for index in order[:count]]
    findings = [(lines, *outlook.to_settle(lines, distances[:, : count + 1])) for lines in doubt.findings]
    rows = [
        (one.name or None, one.bus, one.phase, float(left))
        for one, left in zip(chosen, expected[1:], strict=False)
    ]
    return Advice(
        meters=pd.DataFrame(rows, columns=["name", "bus", "phase", "expected_errors"], dtype=object).astype(
            {"expected_errors": float}
        ),
        expected_errors=float(expected[0]),
        readings=samples,
        unsettled=outlook.unsettled(distances[:, -1]),
        findings=pd.DataFrame(findings, columns=["lines", "more_readings", "more_meters"], dtype=object),
        warnings=tuple(map(printable, notes)),
    )
