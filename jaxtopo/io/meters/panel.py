"""Stage 4: the rows of a table as series on one regular axis."""

from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, field

import numpy as np
from jaxtyping import Float, Int

from jaxtopo.errors import InputError, some
from jaxtopo.io import limits
from jaxtopo.io.meters.columns.layout import NOUNS, Layout
from jaxtopo.io.meters.columns.vocabulary import Kind
from jaxtopo.io.meters.rows import Rows, read_rows
from jaxtopo.io.meters.series import Series, find_series, without_repeats
from jaxtopo.io.meters.tags import Tag
from jaxtopo.io.meters.times.axis import Axis
from jaxtopo.io.meters.times.placing import Placement, place_rows
from jaxtopo.io.options import TableOptions
from jaxtopo.io.tables import Source, Table
from jaxtopo.support.text import counted

# Meters on one bus differ by a few percent. Values this far apart are of different things.
_WIDEST_SPREAD = 0.2


@dataclass(frozen=True)
class Column:
    """A column of a table, what it was used as, and the unit that the table states for it."""

    header: str
    use: str
    unit: str | None = None


@dataclass(frozen=True)
class Panel:
    """The series of each kind, on one axis. `name` is what messages call the table."""

    name: str
    axis: Axis
    series: dict[Kind, list[Series]]
    columns: tuple[Column, ...]


def read_panel(
    source: Source | Table,
    kinds: tuple[Kind, ...],
    options: TableOptions,
    notes: list[str],
    *,
    known: Callable[[str], bool] | None = None,
    known_minutes: float | None = None,
    select: Callable[[list[Tag], Collection[Tag]], Collection[Tag]] = lambda tags, _: set(tags),
) -> Panel:
    """Stages 1 to 4. `known_minutes` goes to `place_rows`, and all before it to `read_rows`.

    `select` is given all the tags, and those that have the first of `kinds`, and picks those to keep.
    """
    rows = read_rows(source, kinds, known, options, notes)
    series = find_series(rows, kinds, options.voltage_channel if kinds[0] == "voltage" else None, notes)
    kept = select(list(dict.fromkeys(one.tag for one in series)), _with_values(rows, series, kinds[0]))
    series = [one for one in series if one.tag in kept and one.column in rows.values]
    if not any(one.quantity.kind == kinds[0] for one in series):
        raise InputError(f"{rows.name}: no column of {NOUNS[kinds[0]]} among {some(rows.layout.headers, 8)}")
    placement = place_rows(rows, options, notes, known_minutes)
    rows.narrow()
    limits.check_values(rows.name, len(placement.axis.slots), len(kept))
    by_column, tally = defaultdict(list), _Tally()
    for one in series:
        by_column[one.column].append(one)
    for column, group in by_column.items():
        _gather(rows, rows.values.pop(column), group, placement, tally, kinds[0])
    notes += tally.notes()
    series = without_repeats(series, rows.layout.headers, notes)
    by_kind = {kind: [one for one in series if one.quantity.kind == kind] for kind in kinds}
    return Panel(rows.name, placement.axis, by_kind, _columns(rows.layout, series))


def _with_values(rows: Rows, series: list[Series], kind: Kind) -> set[Tag]:
    main = [one for one in series if one.quantity.kind == kind]
    if not rows.layout.labels:
        return {one.tag for one in main}
    filled = {one.column: np.zeros(len(rows.labels), bool) for one in main}
    for column, seen in filled.items():
        for block in rows.blocks():
            seen[rows.label[block][~np.isnan(rows.values[column][block])]] = True
    return {one.tag for one in main if filled[one.column][list(one.factors)].any()}


@dataclass
class _Tally:
    counts: Counter[str] = field(default_factory=Counter)
    shared: dict[str, None] = field(default_factory=dict)
    finer: dict[str, None] = field(default_factory=dict)

    def notes(self) -> Iterator[str]:
        if zeros := self.counts["zeros"]:
            yield f"Took {counted(zeros, 'voltage')} of zero or less as no reading."
        if copies := self.counts["copies"]:
            yield f"Dropped {counted(copies, 'duplicate value')}."
        if conflicts := self.counts["conflicts"]:
            yield f"Averaged values that differ for one meter and time, in {counted(conflicts, 'case')}."
        if self.finer:
            yield f"Took the mean of each step for {some(self.finer)}, which report more often than most."
        if self.shared:
            yield (
                f"Took the several values at each time for {some(self.shared)} as several meters: "
                "voltages are averaged, powers summed, and times that lack one left blank. "
                'A "meter" column tells them apart.'
            )


def _gather(
    rows: Rows,
    numbers: Float[np.ndarray, " rows"],
    series: list[Series],
    placement: Placement,
    tally: _Tally,
    main: Kind,
) -> None:
    """Give each series of one column the mean of its numbers at each time."""
    index, factor = np.full(len(rows.labels), -1), np.ones(len(rows.labels))
    for position, one in enumerate(series):
        index[list(one.factors)], factor[list(one.factors)] = position, list(one.factors.values())
    is_voltage = np.array([one.quantity.kind == "voltage" for one in series])
    shape, last_zero = (len(series), len(placement.axis.slots)), np.full(len(series), -1)

    def blocks(
        tally: Counter[str],
    ) -> Iterator[tuple[Int[np.ndarray, " n"], Float[np.ndarray, " n"], np.ndarray]]:
        for block in rows.blocks():
            label, stamp = rows.label[block], rows.stamp[block]
            owner, time, values = index[label], placement.position[stamp], numbers[block] * factor[label]
            used = (owner >= 0) & (time >= 0) & ~np.isnan(values)
            zeros = used & is_voltage[owner] & (values <= 0)
            tally["zeros"] += int(zeros.sum())
            np.maximum.at(last_zero, owner[zeros], time[zeros])
            used &= ~zeros
            yield (owner * shape[1] + time)[used], values[used], stamp[used]

    means, given = np.full(shape, np.nan), 0
    for cells, values, _ in blocks(tally.counts):
        means.ravel()[cells] = values
        given += len(cells)
    for one, row, zero in zip(series, means, last_zero, strict=True):
        one.values, one.dead = row, bool(zero >= 0 and np.isnan(row[zero:]).all())
    if given == sum(np.count_nonzero(~np.isnan(row)) for row in means):
        return

    count, differs = np.zeros(shape, np.uint16), np.zeros(shape, bool)
    far, between = np.zeros((2, shape[0]))
    for cells, values, stamp in blocks(Counter()):
        np.add.at(count.ravel(), cells, np.uint16(1))
        last = means.ravel()[cells]
        differs.ravel()[cells[values != last]] = True
        far += np.bincount(cells // shape[1], np.abs(values - last) > _WIDEST_SPREAD * last, shape[0])
        between += np.bincount(cells // shape[1], placement.between[stamp], shape[0])
    means[differs] = 0
    for cells, values, _ in blocks(Counter()) if differs.any() else ():
        mixed = differs.ravel()[cells]
        np.add.at(means.ravel(), cells[mixed], values[mixed] / count.ravel()[cells[mixed]])
    for i, one in enumerate(series):
        counts = count[i][count[i] > 0]
        several = int(np.quantile(counts, 0.4, method="lower")) if differs[i].sum() > 0.2 * len(counts) else 1
        if several == 1:
            tally.counts["conflicts"] += int(differs[i].sum())
            copies = count[i][(count[i] > 1) & ~differs[i]] - 1
            tally.counts["copies"] += int(copies.sum()) * (one.quantity.kind == main)
        elif between[i] > 0.4 * counts.sum():
            one.per_step, tally.finer[one.label] = several, None
        else:
            _require_one_kind(
                rows, one, several, is_voltage[i] and far[i] > 0.2 * counts.sum(), placement.axis
            )
            # Without the missing meter, the mean would jump by that meter's offset.
            one.values[count[i] < several] = np.nan
            one.values *= 1 if is_voltage[i] else several
            tally.shared[one.label] = None


def _require_one_kind(rows: Rows, one: Series, several: int, far_apart: bool, axis: Axis) -> None:
    """Refuse values that share a name and a time only because the column that parts them was not found."""
    layout = rows.layout
    others = [*(layout.headers[i] for i in layout.channels), *layout.unused]
    hint = f"if it is among {some(others)}, " if others else ""
    if several > 3 and (axis.step_minutes or 0) >= 1440:
        raise InputError(
            f'{rows.name}: "{one.label}" has {several} values on each date, but no time of day was found; '
            f"{hint}name both columns with --time-column, as in Day,Hour"
        )
    if far_apart:
        raise InputError(
            f'{rows.name}: "{one.label}" has {several} values at each time, too far apart to be of one kind; '
            f'a column must tell them apart: {hint}call it "channel" and give --voltage-channel'
        )


def _columns(layout: Layout, series: list[Series]) -> tuple[Column, ...]:
    uses: dict[int, dict[str, None]] = defaultdict(dict)
    units: dict[int, dict[str, None]] = defaultdict(dict)
    named = {column: role for role, column in layout.labels.items()} | dict.fromkeys(
        layout.channels, "channel"
    )
    for column, use in (named | dict.fromkeys(layout.time.values(), "time")).items():
        uses[column][use] = None
    for one in series:
        uses[one.column][str(one.quantity.kind)] = None
        units[one.column] |= {one.unit: None} if one.unit else {}
    return tuple(
        Column(header, ", ".join(uses[i]) or "unused", ", ".join(units[i]) or None)
        for i, header in enumerate(layout.headers)
    )
