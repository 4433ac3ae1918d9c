"""`track`: read an export, carry the journal on, and list its events."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import compress, pairwise
from pathlib import Path
from typing import get_args

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxtopo.errors import InputError, some, unknown_name
from jaxtopo.grid import Grid
from jaxtopo.io.description import describe
from jaxtopo.io.grids import GridSource
from jaxtopo.io.inputs import Records
from jaxtopo.io.meters import LoadData, MeterData
from jaxtopo.io.options import INFER, TableOptions
from jaxtopo.io.tables import Source
from jaxtopo.measurements.meter import Meter
from jaxtopo.measurements.readings import Readings, as_measured
from jaxtopo.support.arrays import require_float64
from jaxtopo.support.text import counted, printable
from jaxtopo.threads import one_blas_thread
from jaxtopo.tracking import state_file
from jaxtopo.tracking.exhibits import Scene, Scenes
from jaxtopo.tracking.following import CHUNK, Follower
from jaxtopo.tracking.journal import LEARNING, Clock, Journal
from jaxtopo.tracking.learning import Learnt, learn
from jaxtopo.tracking.report import Tracking
from jaxtopo.verification.posing import beliefs, question_of
from jaxtopo.verification.solved import Topology
from jaxtopo.verification.window import latest_loads

_MINUTES_A_YEAR, _USUAL_MINUTES = 365.25 * 1440, 5.0
_SECONDS_BETWEEN_SAVES = 10.0
_MOST_SCENES = 40
_EVENT_COLUMNS = ("time", "known_at", "opened", "closed", "probability", "doubt", "unsure", "new")


def track(
    grid: GridSource,
    readings: Source | Readings,
    *,
    loads: Source | None = None,
    meter_table: Source | Sequence[Meter] | None = None,
    switches_only: bool = False,
    topology: Topology = "auto",
    false_alarms: float = 1.0,
    state: str | Path | None = None,
    options: TableOptions = INFER,
    progress: Callable[[int, int, str], None] | None = None,
) -> Tracking:
    """Date and name every switching in the readings.

    Args:
        grid: Anything that `verify` takes.
        readings: Voltages as for `verify`, over any length of time.
        loads: A file or data frame of loads from an earlier period.
        meter_table: Where each meter hangs. Without it, readings are named by bus or by load.
        switches_only: Take every line without a switch to be closed, unless it is recorded as open.
        topology: `"radial"` allows no closed loop, and is quicker.
        false_alarms: How many a year to allow. More are quicker to tell of a small switching.
        state: A file that carries on from the last export, and is made if there is none.
        options: What settles ambiguity in the tables.
        progress: Called with the number of readings done, their total, and a few words.

    Raises:
        InputError: if the input is unreadable or ambiguous, or the state is of another grid.
    """
    require_float64()
    if topology not in get_args(Topology):
        raise unknown_name("topology", topology, get_args(Topology))
    if not 0 < false_alarms < math.inf:
        raise InputError(f"the false alarms a year must be a positive number, not {false_alarms}")
    if state is not None and isinstance(readings, Readings):
        raise InputError("a state needs readings that have times: a file or a data frame")
    tell = progress or (lambda *_: None)
    stored = None if state is None else state_file.load(state)
    records = Records(grid, meter_table, options)
    whole, data = records.imported.grid, records.readings(readings, continuing=stored is not None)
    history = None if loads is None else latest_loads(records.loads(loads))
    believed = beliefs(whole.lines, whole.n_lines, None, switches_only=switches_only)
    movable = whole.on_loop & (believed > 0) & (believed < 1)
    if not movable.any():
        raise InputError("no line can switch: none that may open or close lies on a loop")

    notes = [*records.notes, *data.notes, *(history.notes if history else ())]
    switchable = tuple(compress(whole.line_names, movable))
    journal = stored or Journal(Clock.of(data), switchable)
    _require_same(journal, switchable, whole, state)
    numbers = journal.clock.numbers(data)
    rows = _new_rows(journal, data, numbers, notes)
    known, replay = journal.entries, not journal.learnt
    if replay:
        taken = min(LEARNING - len(journal.numbers), len(rows))
        journal, rows = replace(journal.learning(data, rows), entries=(), arrays={}), rows[taken:]
    rate = false_alarms * (journal.clock.step_minutes or _USUAL_MINUTES) / _MINUTES_A_YEAR
    if rate >= 1:
        raise InputError(f"{false_alarms:g} false alarms a year would be more than one for each reading")

    tell(0, len(rows) + 1, "compiling, and learning from the first readings")
    with one_blas_thread():
        learnt = _learnt(journal, whole, believed, history, topology, notes)
        follower, due = Follower(learnt, journal, rate), 0.0
        if replay:
            follower.read(journal.numbers, journal.first[0])
        for done in range(0, len(rows), CHUNK):
            if state is not None and time.monotonic() > due:
                state_file.save(follower.journal, state)
                due = time.monotonic() + _SECONDS_BETWEEN_SAVES
            tell(done, len(rows) + 1, f"at {journal.clock.stamp(numbers[rows[done]])}")
            part = rows[done : done + CHUNK]
            follower.read(numbers[part], journal.values(data, part, 1)[0])
    journal = follower.journal
    if state is not None:
        state_file.save(journal, state)

    notes += [*learnt.notes, *_notes(follower, data)]
    return Tracking(
        events=pd.DataFrame(
            _events(journal, {(one.start, one.open) for one in known}), columns=_EVENT_COLUMNS
        ),
        lines=_lines(journal, whole),
        first=journal.clock.stamp(journal.numbers[0]),
        last=journal.clock.stamp(journal.count - 1),
        warnings=tuple(map(printable, notes)),
        grid=whole,
        inputs=describe(grid, readings, meter_table, loads, whole, data),
        scenes=_scenes(learnt, journal, data, numbers),
    )


def _require_same(journal: Journal, lines: tuple[str, ...], grid: Grid, state: str | Path | None) -> None:
    if differing := sorted(set(journal.lines) ^ set(lines)):
        raise InputError(
            f"{state}: this state is of another grid, or another --switches-only: line {some(differing)} "
            "can switch in only one of the two. Name a new file"
        )
    if lacking := sorted({meter.bus for meter in journal.meters} - set(grid.bus_names)):
        raise InputError(f"{state}: this state has meters on bus {some(lacking)}, which the grid lacks")


def _new_rows(
    journal: Journal, data: MeterData, numbers: Int[np.ndarray, " times"], notes: list[str]
) -> Int[np.ndarray, " rows"]:
    """The rows that hold a reading and come after the journal's last."""
    meters = np.isfinite(data.voltage_pu).sum(axis=1)
    if old := np.count_nonzero((meters > 0) & (numbers < journal.count)):
        notes.append(f"Skipped {counted(old, 'time')} up to the last of the state.")
    rows = np.flatnonzero((meters > 0) & (numbers >= journal.count))
    if not journal.count and (early := int(np.argmax(2 * meters[rows] > meters.max()))):
        notes.append(f"Skipped the first {counted(early, 'time')}, which few meters have.")
        return rows[early:]
    return rows


def _learnt(
    journal: Journal,
    grid: Grid,
    believed: Float[np.ndarray, " lines"],
    history: LoadData | None,
    topology: Topology,
    notes: list[str],
) -> Learnt:
    """Metered power gives the loads' statistics, and nothing else."""
    p_kw, q_kvar = (power if np.isfinite(power).any() else None for power in journal.first[1:])
    times, minutes = journal.clock.times(journal.numbers), journal.clock.step_minutes
    data = MeterData(times, minutes, journal.first[0], p_kw, q_kvar, (), journal.meters)
    _, question, load_notes = question_of(grid, believed, data, history, topology)
    if len(question.meters) < len(journal.meters):
        stranded = sorted({meter.bus for meter in journal.meters} - {meter.bus for meter in question.meters})
        raise InputError(
            f"bus {some(stranded)} has readings, but every way to it has a prior of 0; raise one"
        )
    notes += load_notes
    return learn(question._replace(readings=as_measured(journal.first[0], None, None)))


def _notes(follower: Follower, data: MeterData) -> list[str]:
    journal, notes = follower.journal, []
    used = {meter.name: meter for meter in journal.meters}
    heard = list(compress(data.meters, np.isfinite(data.voltage_pu).any(axis=0)))
    if late := [meter.name for meter in heard if meter.name not in used]:
        notes.append(f"Meters that the first {LEARNING} readings lack are not used: {some(late)}.")
    if moved := [meter.name for meter in heard if used.get(meter.name, meter) != meter]:
        notes.append(f"Meters stay where they were filed when the state was made: {some(moved)}.")
    if journal.clock.step_minutes is None:
        notes.append("For the rate of false alarms, the steps are taken to be five minutes long.")
    if not journal.learnt:
        notes.append(f"With fewer than {LEARNING} readings, the answer is provisional.")
    if unsure := journal.entries[0].unsure:
        notes.append(f"The first readings leave in doubt which lines were open: {some(unsure)}.")
    notes += [
        f"Line {some(one.unsure)} may have switched at {journal.clock.stamp(one.start)}; time will tell."
        for one in follower.pending
        if one.start > journal.entries[-1].start
    ]
    return notes


def _events(journal: Journal, known: set[tuple[int, tuple[str, ...]]]) -> list[tuple[object, ...]]:
    return [
        (
            journal.clock.stamp(after.start),
            journal.clock.stamp(after.known),
            [name for name in after.open if name not in before.open],
            [name for name in before.open if name not in after.open],
            after.probability,
            after.doubt,
            list(after.unsure),
            (after.start, after.open) not in known,
        )
        for before, after in pairwise(journal.entries)
    ]


def _lines(journal: Journal, grid: Grid) -> pd.DataFrame:
    first, last = (set(entry.open) for entry in (journal.entries[0], journal.entries[-1]))
    rows = [
        (line.name, line.from_bus, line.to_bus, line.closed, line.name not in first, line.name not in last)
        for line in compress(grid.lines, np.isin(grid.line_names, journal.lines))
    ]
    return pd.DataFrame(rows, columns=["name", "from_bus", "to_bus", "recorded", "first", "last"])


def _scenes(learnt: Learnt, journal: Journal, data: MeterData, numbers: Int[np.ndarray, " times"]) -> Scenes:
    rows, length = (
        np.flatnonzero(np.isfinite(data.voltage_pu).any(axis=1)),
        learnt.question.readings.samples + 1,
    )
    numbers, scenes = numbers[rows], {}
    for event, (before, after) in list(enumerate(pairwise(journal.entries)))[-_MOST_SCENES:]:
        row = int(np.searchsorted(numbers, after.start))
        if len(rows) >= length and 0 < row < len(rows):
            first = min(max(row - length // 2, 0), len(rows) - length)
            cut = slice(first, first + length)
            seen = journal.clock.times(numbers[cut]), journal.values(data, rows[cut], 1)[0]
            scenes[event] = Scene(*seen, row - first, before.open, after.open)
    return Scenes(learnt, scenes)
