"""`track`: read an export, carry the journal on, and list its events."""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from functools import partial
from itertools import compress, pairwise
from pathlib import Path
from typing import get_args

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxtopo.analyses.common.copies import without_copies
from jaxtopo.analyses.common.posing import Topology, beliefs, study_of
from jaxtopo.analyses.common.window import latest_loads
from jaxtopo.analyses.track import state_file
from jaxtopo.analyses.track.clock import Clock
from jaxtopo.analyses.track.connections import Connections
from jaxtopo.analyses.track.exhibits import scenes_of
from jaxtopo.analyses.track.following import CHUNK, Follower
from jaxtopo.analyses.track.intake import taken_in
from jaxtopo.analyses.track.journal import LEARNING, Journal
from jaxtopo.analyses.track.learning import Learnt, learn
from jaxtopo.analyses.track.report import Tracking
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
from jaxtopo.support.text import printable, readable_time
from jaxtopo.threads import one_blas_thread

_MINUTES_A_YEAR = 365.25 * 1440
_SECONDS_BETWEEN_SAVES, _WORK_PER_SAVE = 10.0, 10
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
        state: A file that carries on from the last export, and is made if there is none. Runs on one
            state take turns, and an event is `new` until one of them has returned it.
        options: What settles ambiguity in the tables.
        progress: Called with the number of readings done, their total, and a few words.

    Raises:
        InputError: if the input is unreadable or ambiguous, or the state is of another grid.
    """
    with tracking(
        grid,
        readings,
        loads=loads,
        meter_table=meter_table,
        switches_only=switches_only,
        topology=topology,
        false_alarms=false_alarms,
        state=state,
        options=options,
        progress=progress or (lambda *_: None),
    ) as result:
        return result


@contextmanager
def tracking(
    grid: GridSource,
    readings: Source | Readings,
    *,
    loads: Source | None,
    meter_table: Source | Sequence[Meter] | None,
    switches_only: bool,
    topology: Topology,
    false_alarms: float,
    state: str | Path | None,
    options: TableOptions,
    progress: Callable[[int, int, str], None],
) -> Iterator[Tracking]:
    """`track`, for a block that shows the events. They stay new unless it ends without error."""
    require_float64()
    if topology not in get_args(Topology):
        raise unknown_name("topology", topology, get_args(Topology))
    if not 0 < false_alarms < math.inf:
        raise InputError(f"the false alarms a year must be a positive number, not {false_alarms}")
    if state is not None and isinstance(readings, Readings):
        raise InputError("a state needs readings that have times: a file or a data frame")
    waiting = partial(progress, 0, 1, "waiting for another run on this state")
    with nullcontext() if state is None else state_file.locked(state, waiting):
        stored = None if state is None else state_file.load(state)
        records = Records(grid, meter_table, options)
        whole, minutes = records.imported.grid, stored.clock.step_minutes if stored else None
        data = records.readings(readings, continuing=stored is not None, known_minutes=minutes)
        history = None if loads is None else latest_loads(records.loads(loads))
        believed = beliefs(whole.lines, whole.n_lines, None, switches_only=switches_only)
        journal = _journal_for(stored, whole, believed, data, state)
        rate = false_alarms * journal.minutes / _MINUTES_A_YEAR
        if rate >= 1:
            raise InputError(f"{false_alarms:g} false alarms a year would be more than one for each reading")

        data, copies = without_copies(whole, data)
        notes = [*records.notes, *data.notes, *(history.notes if history else ()), *copies]
        own_offsets = data.utc_offset_minutes is not None and options.timezone is None
        journal, used = taken_in(journal, data, notes, own_offsets=own_offsets)
        progress(0, len(used) + 1, "compiling, and learning from the first readings")
        with one_blas_thread():
            learnt = _learnt(journal, whole, believed, history, topology, notes)
            present = journal.checkpoints[-1] if journal.checkpoints else None
            follower = Follower(learnt, present, int(journal.first.numbers[0]), rate)
            journal = _followed(follower, journal, used, state, progress)
        if state is not None:
            state_file.save(journal.shortened(), state)

        notes += [*learnt.notes, *_notes(journal, follower, data)]
        yield Tracking(
            events=pd.DataFrame(_events(journal), columns=_EVENT_COLUMNS),
            lines=_lines(journal, whole),
            first=journal.clock.stamp(journal.first.numbers[0]),
            last=journal.clock.stamp(follower.present.end - 1),
            warnings=tuple(map(printable, notes)),
            grid=whole,
            inputs=describe(records.names, readings, loads, whole, data),
            scenes=scenes_of(learnt, journal, used),
        )
        if state is not None and (shown := frozenset(follower.present.events)) != journal.shown:
            state_file.save(replace(journal.shortened(), shown=shown), state)


def _journal_for(
    stored: Journal | None,
    grid: Grid,
    believed: Float[np.ndarray, " lines"],
    data: MeterData,
    state: str | Path | None,
) -> Journal:
    """The stored one if it is of this grid, or a new one."""
    lines = tuple(compress(grid.line_names, grid.on_loop & (believed > 0) & (believed < 1)))
    if not lines:
        raise InputError("no line can switch: none that may open or close lies on a loop")
    journal, connections = stored or Journal(Clock.of(data), lines), Connections.of(grid)
    if differing := sorted(set(journal.lines) ^ set(lines)):
        raise InputError(
            f"{state}: this state is of another grid, or another --switches-only: line {some(differing)} "
            "can switch in only one of the two. Name a new file"
        )
    if lacking := sorted({meter.bus for meter in journal.first.meters} - set(grid.bus_names)):
        raise InputError(f"{state}: this state has meters on bus {some(lacking)}, which the grid lacks")
    if journal.connections and (cause := journal.connections.contradiction(connections)):
        raise InputError(f"{state}: this state is of another grid: {printable(cause)}. Name a new file")
    return replace(journal, connections=connections)


def _followed(
    follower: Follower,
    journal: Journal,
    used: Int[np.ndarray, " used"],
    state: str | Path | None,
    progress: Callable[[int, int, str], None],
) -> Journal:
    """After all readings that the follower has yet to take. The state is saved on the way."""
    numbers, due = used[used >= follower.present.end], time.monotonic() + _SECONDS_BETWEEN_SAVES
    for done in range(0, len(numbers), CHUNK):
        if state is not None and done and (began := time.monotonic()) > due:
            state_file.save(journal.shortened(), state)
            due = time.monotonic() + max(_SECONDS_BETWEEN_SAVES, _WORK_PER_SAVE * (time.monotonic() - began))
        progress(done, len(numbers) + 1, f"at {journal.clock.stamp(numbers[done])}")
        part = numbers[done : done + CHUNK]
        follower.read(part, journal.recent.at(part, journal.first)[0])
        journal = journal.reached(follower.present)
    return journal


def _learnt(
    journal: Journal,
    grid: Grid,
    believed: Float[np.ndarray, " lines"],
    history: LoadData | None,
    topology: Topology,
    notes: list[str],
) -> Learnt:
    """Metered power gives the loads' statistics, and nothing else."""
    first = journal.first
    p_kw, q_kvar = (power if np.isfinite(power).any() else None for power in first.values[1:])
    times, minutes = journal.clock.times(first.numbers), journal.clock.step_minutes
    data = MeterData(times, minutes, first.values[0], p_kw, q_kvar, (), first.meters)
    _, study, load_notes = study_of(grid, believed, data, history, topology)
    if len(study.meters) < len(first.meters):
        stranded = sorted({meter.bus for meter in first.meters} - {meter.bus for meter in study.meters})
        raise InputError(
            f"bus {some(stranded)} has readings, but every way to it has a prior of 0; raise one"
        )
    notes += load_notes
    return learn(study._replace(readings=as_measured(study.readings.with_gaps(), None, None)))


def _notes(journal: Journal, follower: Follower, data: MeterData) -> list[str]:
    entries, notes = follower.present.entries, []
    used = {meter.name: meter for meter in journal.first.meters}
    heard = list(compress(data.meters, np.isfinite(data.voltage_pu).any(axis=0)))
    if late := [meter.name for meter in heard if meter.name not in used]:
        notes.append(f"Meters that the first {LEARNING} readings lack are not used: {some(late)}.")
    if moved := [meter.name for meter in heard if used.get(meter.name, meter) != meter]:
        notes.append(f"Meters stay where they were filed when the state was made: {some(moved)}.")
    if journal.clock.step_minutes is None:
        notes.append("For the rate of false alarms, the steps are taken to be five minutes long.")
    if not journal.learnt:
        notes.append(f"With fewer than {LEARNING} readings, the answer is provisional.")
    if unsure := entries[0].unsure:
        notes.append(f"The first readings leave in doubt which lines were open: {some(unsure)}.")

    def when(number: int) -> str:
        return readable_time(journal.clock.stamp(number))

    notes += [
        f"Line {some(one.unsure)} may have switched at {when(one.start)}; time will tell."
        for one in follower.pending
        if one.start > entries[-1].start
    ]
    notes += [
        f"The switching that was shown for {when(start)} no longer holds, given all readings."
        for start in sorted({one.start for one in journal.shown} - {one.start for one in entries[1:]})
    ]
    return notes


def _events(journal: Journal) -> list[tuple[object, ...]]:
    present = journal.checkpoints[-1]
    return [
        (
            journal.clock.stamp(after.start),
            journal.clock.stamp(after.known),
            [name for name in after.open if name not in before.open],
            [name for name in before.open if name not in after.open],
            after.probability,
            after.doubt,
            list(after.unsure),
            event not in journal.shown,
        )
        for (before, after), event in zip(pairwise(present.entries), present.events, strict=True)
    ]


def _lines(journal: Journal, grid: Grid) -> pd.DataFrame:
    first, last = (set(journal.checkpoints[-1].entries[index].open) for index in (0, -1))
    rows = [
        (line.name, line.from_bus, line.to_bus, line.closed, line.name not in first, line.name not in last)
        for line in compress(grid.lines, np.isin(grid.line_names, journal.lines))
    ]
    return pd.DataFrame(rows, columns=["name", "from_bus", "to_bus", "recorded", "first", "last"])
