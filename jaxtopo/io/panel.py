"""Wide and long tables as arrays of times by meters."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
from jaxtyping import Float, Int

from jaxtopo.errors import InputError, some
from jaxtopo.io import limits
from jaxtopo.io.axis import Axis, place_rows
from jaxtopo.io.cells import counted
from jaxtopo.io.layout import Layout, find_layout
from jaxtopo.io.options import TableOptions
from jaxtopo.io.quantities import Kind
from jaxtopo.io.stamps import read_stamps, steps
from jaxtopo.io.tables import Table


@dataclass
class Series:
    """One quantity of one meter or phase, with the bus as the file names it."""

    bus: str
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
    select: Callable[[list[str]], set[str]] = set,
) -> tuple[Axis, dict[Kind, list[Series]]]:
    """The series of each kind on one axis.

    Args:
        table: Wide or long.
        kinds: The quantities to read. Columns that name none hold the first.
        options: How to read it.
        notes: Added to.
        known: Tells the name of a bus from other text in a header.
        select: Given all the names, picks those to keep.
    """
    layout = find_layout(table, kinds, known, options, notes)
    if layout.time:
        stamps = read_stamps(table, layout.time, options.date_order, notes)
    else:
        stamps = steps(np.arange(len(table), dtype=float))
    codes, labels = _labels(table, layout)
    if layout.labels:
        kept = select(list(dict.fromkeys(label[0] for label in labels)))
        columns = list(layout.values)
    else:
        kept = select([bus for bus, _ in layout.values.values()])
        columns = [column for column, (bus, _) in layout.values.items() if bus in kept]
    if not any(layout.values[column][1].kind == kinds[0] for column in columns):
        what = "voltages" if kinds[0] == "voltage" else "powers"
        raise InputError(f"{table.name}: no column of {what} among {some(table.columns, 8)}")
    numbers = {column: table.numbers(column) for column in columns}
    digest = sum(np.nan_to_num(numbers[column]) for column in columns[:20])
    # A long table can have hundreds of millions of rows, so whatever has served is let go at once.
    pa.default_memory_pool().release_unused()
    axis, positions = place_rows(table.name, stamps, codes, np.asarray(digest), options, notes)
    del stamps, digest
    n_times = len(axis.slots)
    limits.check_values(table.name, n_times, len(labels) if layout.labels else len(kept))
    if layout.labels:
        positions[~np.array([label[0] in kept for label in labels])[codes]] = -1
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
        for label, row, count in zip(labels, gathered, several, strict=True):
            bus = label[0] if label else name
            title = " ".join([*label, meaning.phase or ""]).strip() if label else table.columns[column]
            if bus in kept:
                row *= 1 if meaning.kind == "voltage" else count
                panel[meaning.kind].append(Series(bus, title, meaning.unit, row))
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


def _labels(table: Table, layout: Layout) -> tuple[Int[np.ndarray, " rows"], list[tuple[str, ...]]]:
    codes = np.zeros(len(table), np.int64)
    labels: list[tuple[str, ...]] = [()]
    for column in layout.labels:
        more, texts = table.categories(column)
        codes, pairs = pd.factorize(codes * len(texts) + more)
        labels = [(*labels[pair // len(texts)], texts[pair % len(texts)]) for pair in pairs]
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
