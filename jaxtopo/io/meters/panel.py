"""Wide and long tables as arrays of times by meters."""

from collections import Counter
from collections.abc import Callable, Collection
from dataclasses import dataclass
from itertools import compress
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
from jaxtyping import Float, Int

from jaxtopo.errors import InputError, some
from jaxtopo.io import limits
from jaxtopo.io.meters.layout import Layout, find_layout
from jaxtopo.io.meters.quantities import Kind
from jaxtopo.io.meters.times.axis import Axis, place_rows
from jaxtopo.io.meters.times.stamps import read_stamps, steps
from jaxtopo.io.options import TableOptions
from jaxtopo.io.tables import Table
from jaxtopo.text import counted


class Tag(NamedTuple):
    """What a table calls a series. A lone name, such as a wide table's header, may be either, so is both."""

    bus: str
    meter: str = ""


@dataclass
class Series:
    """One quantity of one meter or phase, in the table's own words."""

    tag: Tag
    phase: str
    label: str
    unit: str | None
    values: Float[np.ndarray, " times"]


def read_panel(
    table: Table,
    kinds: tuple[Kind, ...],
    options: TableOptions,
    notes: list[str],
    *,
    known: Callable[[str], bool] = lambda _: False,
    select: Callable[[list[Tag], Collection[Tag]], Collection[Tag]] = lambda tags, _: set(tags),
) -> tuple[Axis, dict[Kind, list[Series]]]:
    """The series of each kind on one axis.

    Args:
        table: Wide or long.
        kinds: The quantities to read. Columns that name none hold the first.
        options: How to read it.
        notes: Added to.
        known: Tells the name of a bus or a meter from other text in a header.
        select: Given all the tags, and those that have the first of `kinds`, picks those to keep.
    """
    layout = find_layout(table, kinds, known, options, notes)
    if layout.time:
        stamps = read_stamps(table, layout.time, options.date_order, notes)
    else:
        stamps = steps(np.arange(len(table), dtype=float))
    codes, labels = _labels(table, layout)
    tags = [Tag(label.get("bus", ""), label.get("meter", "")) for label in labels]
    main = [column for column, (_, meaning) in layout.values.items() if meaning.kind == kinds[0]]
    if layout.labels:
        numbers = {column: table.numbers(column) for column in layout.values}
        filled = np.zeros(len(tags), bool)
        for column in main:
            filled[codes[~np.isnan(numbers[column])]] = True
        kept = select(list(dict.fromkeys(tags)), set(compress(tags, filled)))
    else:
        headed = {column: Tag(name, name) for column, (name, _) in layout.values.items()}
        kept = select(list(dict.fromkeys(headed.values())), {headed[column] for column in main})
        numbers = {column: table.numbers(column) for column, tag in headed.items() if tag in kept}
    columns = list(numbers)
    if not any(column in numbers for column in main):
        what = "voltages" if kinds[0] == "voltage" else "powers"
        raise InputError(f"{table.name}: no column of {what} among {some(table.columns, 8)}")
    digest = sum(np.nan_to_num(numbers[column]) for column in columns[:20])
    # A long table can have hundreds of millions of rows, so whatever has served is let go at once.
    pa.default_memory_pool().release_unused()
    axis, positions = place_rows(table.name, stamps, codes, np.asarray(digest), options, notes)
    del stamps, digest
    n_times = len(axis.slots)
    limits.check_values(table.name, n_times, len(labels) if layout.labels else len(kept))
    if layout.labels:
        positions[~np.array([tag in kept for tag in tags])[codes]] = -1
    used = positions >= 0
    cells = (codes.astype(np.int64) * n_times + positions)[used]
    del codes, positions

    panel: dict[Kind, list[Series]] = {kind: [] for kind in kinds}
    tally: Counter[str] = Counter()
    shared: dict[str, None] = {}
    for column in columns:
        name, meaning = layout.values[column]
        values = numbers.pop(column)[used]
        if meaning.kind == "voltage":
            tally["zeros"] += int((values <= 0).sum())
            values[values <= 0] = np.nan
        gathered, several = _gather(cells, values, (len(labels), n_times), tally, meaning.kind == kinds[0])
        for label, tag, row, count in zip(
            labels, tags if layout.labels else [Tag(name, name)], gathered, several, strict=True
        ):
            if tag in kept:
                phase = meaning.phase or label.get("phase", "")
                title = (
                    " ".join(filter(None, [*dict.fromkeys(tag), phase])) if label else table.columns[column]
                )
                row *= 1 if meaning.kind == "voltage" else count
                panel[meaning.kind].append(Series(tag, phase, title, meaning.unit, row))
                shared |= {title: None} if count > 1 else {}
    if tally["zeros"]:
        notes.append(f"Took {counted(tally['zeros'], 'voltage')} of zero or less as no reading.")
    if tally["copies"]:
        notes.append(f"Dropped {counted(tally['copies'], 'duplicate value')}.")
    if tally["conflicts"]:
        notes.append(
            f"Averaged values that differ for one meter and time, in {counted(tally['conflicts'], 'case')}."
        )
    if shared:
        notes.append(
            f"Took the several values at each time for {some(shared)} as several meters: "
            "voltages are averaged, powers summed, and times that lack one left blank. "
            'A "meter" column tells them apart.'
        )
    return axis, panel


def _labels(table: Table, layout: Layout) -> tuple[Int[np.ndarray, " rows"], list[dict[str, str]]]:
    codes = np.zeros(len(table), np.int64)
    labels: list[dict[str, str]] = [{}]
    for role, column in layout.labels.items():
        more, texts = table.categories(column)
        codes, pairs = pd.factorize(codes * len(texts) + more)
        labels = [labels[pair // len(texts)] | {role: texts[pair % len(texts)]} for pair in pairs]
    return codes.astype(np.int32), labels


def _gather(
    cells: Int[np.ndarray, " rows"],
    values: Float[np.ndarray, " rows"],
    shape: tuple[int, int],
    tally: Counter[str],
    count_copies: bool,
) -> tuple[Float[np.ndarray, "meters times"], Int[np.ndarray, " meters"]]:
    """The mean of the values in each cell, and how many meters seem to share each name."""
    present = ~np.isnan(values)
    cells, values = cells[present], values[present]
    means = np.full(shape, np.nan)
    means.ravel()[cells] = values
    several = np.ones(shape[0], np.int64)
    if np.count_nonzero(~np.isnan(means)) == len(cells):
        return means, several
    count = np.bincount(cells, minlength=means.size).reshape(shape)
    excess = values - means.ravel()[cells]
    differs = np.zeros(shape, bool)
    differs.ravel()[cells[excess != 0]] = True
    means += np.bincount(cells, excess, means.size).reshape(shape) / np.maximum(count, 1)
    for meter in np.flatnonzero(differs.any(axis=1)):
        counts = count[meter][count[meter] > 0]
        if differs[meter].sum() > 0.2 * len(counts):
            several[meter] = np.quantile(counts, 0.4, method="lower")
    # Without the missing meter, the mean would jump by that meter's offset.
    means[count < several[:, None]] = np.nan
    single = several == 1
    tally["conflicts"] += int(differs[single].sum())
    tally["copies"] += int(np.maximum(count - 1, 0)[single][~differs[single]].sum()) * count_copies
    return means, several
