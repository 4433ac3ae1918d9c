"""Merge an export into the journal, whenever its readings were taken, and go back as far as that needs."""

from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Int

from jaxtopo.analyses.track.clock import HOUR, setbacks, wall_times
from jaxtopo.analyses.track.journal import APART, FEW, LEARNING, Journal
from jaxtopo.analyses.track.recording import Recording
from jaxtopo.errors import InputError
from jaxtopo.io.meters import MeterData
from jaxtopo.io.meters.times.clocks import may_change
from jaxtopo.support.text import counted, readable_time


def taken_in(
    journal: Journal, data: MeterData, notes: list[str], *, own_offsets: bool
) -> tuple[Journal, Int[np.ndarray, " used"]]:
    """The journal with the export among its `recent` readings, and the numbers of those that count.

    `own_offsets` says that every stamp states its offset from UTC, and so is beyond doubt.
    """
    journal.clock.require_alike(data)
    journal, numbers = _placed(journal, data, own_offsets)
    read = np.isfinite(data.voltage_pu).any(axis=1)
    _account_for_old(journal, data, numbers, read & (numbers < journal.floor), notes)
    rows = np.flatnonzero(read & (numbers >= journal.floor))
    export, before = Recording.of(data, numbers, rows), journal.recent
    contradicted, added = before.differing(export)
    changed = np.union1d(
        np.setdiff1d(export.numbers, before.numbers), before.numbers[(contradicted > 0) | added]
    )
    if known := len(export.numbers) - len(changed):
        notes.append(f"The state had {counted(known, 'time')} of this export already.")

    recent = before.merged(export)
    used = recent.numbers[_counting(journal, recent, export, notes)]
    if journal.checkpoints and len(
        late := np.intersect1d(changed[changed < journal.checkpoints[-1].end], used)
    ):
        since = readable_time(journal.clock.stamp(late[0]))
        notes.append(f"Took late or changed readings at {counted(len(late), 'time')}, the first at {since}.")
        journal = journal.rewound(late[0])
    journal = replace(journal, recent=recent)
    if not journal.dropped:
        powers = journal.first.merged(
            Recording.of(data, numbers, rows[np.isin(export.numbers, used[:LEARNING])], 3)
        )
        first = recent.only(np.isin(recent.numbers, used[:LEARNING])).trimmed()
        first = replace(first, values=np.concatenate([first.values, powers.at(first.numbers, first)[1:]]))
        if not first.equals(journal.first):
            journal = replace(journal, first=first, checkpoints=())
    return journal, used


def _placed(
    journal: Journal, data: MeterData, own_offsets: bool
) -> tuple[Journal, Int[np.ndarray, " times"]]:
    """The journal with the export's changes of the clock, and the number of each of its times."""
    wall = wall_times(data)
    for row in setbacks(data):
        journal = journal.set_back(wall[row])
    numbers = journal.clock.numbers(data)
    if second_pass := not own_offsets and _is_second_pass(journal, data, numbers):
        journal = journal.set_back(wall[0] // HOUR * HOUR)
        numbers = journal.clock.numbers(data, second_pass=True)
    last = int(journal.recent.numbers.max(initial=numbers[0]))
    return replace(journal, clock=journal.clock.stamped(data, last, second_pass=second_pass)), numbers


def _is_second_pass(journal: Journal, data: MeterData, numbers: Int[np.ndarray, " times"]) -> bool:
    """Whether an export starts in an hour that may repeat, and contradicts the state there and only there."""
    start = wall_times(data)[:1] / 1000
    if not (journal.clock.dated and may_change(start, None)[0] and start[0] % 86400 < 4 * 3600):
        return False
    export = Recording.of(data, numbers, np.flatnonzero(np.isin(numbers, journal.recent.numbers)))
    contradicted = journal.recent.numbers[journal.recent.differing(export)[0] > 0.5]
    within = contradicted < numbers[0] + journal.clock.hour
    return bool(len(contradicted) and within.all() and not setbacks(data))


def _account_for_old(
    journal: Journal,
    data: MeterData,
    numbers: Int[np.ndarray, " times"],
    old: Bool[np.ndarray, " times"],
    notes: list[str],
) -> None:
    """Readings from before those that are kept cannot be used, which matters if they are news."""
    if not old.any():
        return
    news = old & (np.searchsorted(np.ravel(journal.dropped), numbers, "right") % 2 == 0)
    floor = readable_time(journal.clock.stamp(int(journal.floor)))
    if np.count_nonzero(np.isfinite(data.voltage_pu[news]).sum(axis=1) > 1) >= FEW:
        raise InputError(
            f"the readings have {counted(news.sum(), 'time')} that the state never had, from "
            f"{readable_time(data.stamp(int(news.argmax())))} on, and it can take none before {floor}. "
            "Run all exports in their order into a new state, or leave these times out with --start"
        )
    notes.append(f"Skipped {counted(old.sum(), 'time')} before {floor}, which the state no longer keeps.")


def _counting(
    journal: Journal, recent: Recording, export: Recording, notes: list[str]
) -> Bool[np.ndarray, " times"]:
    """All but the strays at either end, which wait for more readings near them, and a thin start."""
    numbers, heard = recent.numbers, recent.heard
    if not len(numbers):
        return np.zeros(0, bool)
    end = journal.floor if journal.dropped else numbers[0]
    stretch = np.cumsum(np.diff(numbers, prepend=end) > APART)
    sizes = np.bincount(stretch, heard >= min(2, heard.max()))
    # What goes on from the readings that were dropped is no stray, however short.
    sizes[0] += FEW * bool(journal.dropped)
    sound = sizes >= min(FEW, sizes.max())
    future = np.bincount(stretch, ~journal.clock.yet_to_come(numbers)) == 0
    future[0] &= not journal.dropped
    sound &= ~future if (sound & ~future).any() else True
    first, last = np.flatnonzero(sound)[[0, -1]]
    used = (stretch >= first) & (stretch <= last)
    if len(strays := np.intersect1d(numbers[~used], export.numbers)):
        notes.append(
            f"Set aside {counted(len(strays), 'time')} far from all others, such as "
            f"{readable_time(journal.clock.stamp(strays[0]))}, until more readings join them."
        )
    if not journal.dropped:
        thin = used & (np.cumsum(used & (2 * heard > heard[used].max())) == 0)
        if np.isin(numbers[thin], export.numbers).any():
            notes.append(f"Skipped the first {counted(thin.sum(), 'time')}, which few meters have.")
        used &= ~thin
    return used
