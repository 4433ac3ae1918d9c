"""Stage 2: a table of any length as a few bytes for each row.

Stamps and names repeat, so each is kept once and a row has only their codes and its numbers.
"""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from itertools import chain

import numpy as np
import pyarrow as pa
from jaxtyping import Bool, Float, Int

from jaxtopo.errors import InputError, some
from jaxtopo.io.meters.columns.intervals import find_intervals
from jaxtopo.io.meters.columns.layout import HEADER_WORDS, Field, Layout, find_layout
from jaxtopo.io.meters.columns.quantities import stated_unit
from jaxtopo.io.meters.columns.vocabulary import Kind, Unit
from jaxtopo.io.meters.tags import Label, Labels
from jaxtopo.io.meters.times.parts import read_time
from jaxtopo.io.meters.times.stamps import Stamps, steps
from jaxtopo.io.meters.times.window import near_window
from jaxtopo.io.options import TableOptions
from jaxtopo.io.tables import Source, Table, scan_table
from jaxtopo.io.tables.distinct import Distinct
from jaxtopo.support.text import counted

_BLOCK = 2**18


@dataclass(eq=False)
class Rows:
    """The rows of known buses and meters. A wide table's all have the one blank label.

    Attributes:
        name: What messages call the table.
        layout: Its columns.
        stamps: The distinct times.
        labels: The distinct labels, unknown ones too.
        stamp: Each row's position in `stamps`.
        label: Each row's position in `labels`.
        values: The numbers in each column.
        units: By column and label, the unit that stood in the cells.
        left_out: The number of rows that were far outside `--start` and `--end`.
    """

    name: str
    layout: Layout
    stamps: Stamps
    labels: list[Label]
    stamp: Int[np.ndarray, " rows"]
    label: Int[np.ndarray, " rows"]
    values: dict[int, Float[np.ndarray, " rows"]]
    units: dict[tuple[int, int], Unit]
    left_out: int

    def __len__(self) -> int:
        return len(self.stamp)

    def blocks(self) -> Iterator[slice]:
        """The rows a part at a time, so that what is worked out for each takes little memory."""
        return (slice(start, start + _BLOCK) for start in range(0, max(len(self), 1), _BLOCK))

    def narrow(self) -> None:
        """Keep the codes of stamps in as few bytes as their number needs."""
        self.stamp = self.stamp.astype(np.min_scalar_type(len(self.stamps.clock)), copy=False)

    def where(self, holds: Callable[[slice], Bool[np.ndarray, " block"]]) -> Int[np.ndarray, " found"]:
        """The rows for which something holds."""
        return np.concatenate([block.start + np.flatnonzero(holds(block)) for block in self.blocks()])

    def counts(self, codes: np.ndarray | None = None, size: int = 0) -> Int[np.ndarray, " codes"]:
        """The number of rows that have each stamp, or each of `size` other `codes`."""
        count = np.zeros(size or len(self.stamps.clock), np.int64)
        for block in self.blocks():
            np.add.at(count, (self.stamp if codes is None else codes)[block], 1)
        return count


def read_rows(
    source: Source | Table,
    kinds: tuple[Kind, ...],
    known: Callable[[str], bool] | None,
    options: TableOptions,
    notes: list[str],
) -> Rows:
    """Read a table chunk by chunk. With a window it is read twice: for its times, then for the rows there.

    Args:
        source: Wide, long, or with time across the top.
        kinds: The quantities to read. Columns that name none hold the first.
        known: Tells the name of a bus or a meter from other text. Without it, every name is kept.
        options: How to read it.
        notes: Added to.
    """
    knows = known or (lambda _: False)
    chunks = running_down(scan_table(source, HEADER_WORDS, options, notes), knows, options, notes)
    first = next(chunks)
    layout = find_layout(first, kinds, knows, options, notes)
    times = Distinct(list(layout.time.values()))
    roles = {role: position for position, role in enumerate(layout.time)}
    store = _Store(layout, kinds[0], known)
    if not store.values:
        # No header is a known name, and no further row can change that.
        chunks = iter(())
    if layout.time and (options.start is not None or options.end is not None):
        sizes = [len(times.add(chunk)[0]) for chunk in chain([first], chunks)]
        stamps = read_time(times.table, roles, options.date_order, notes)
        near = near_window(first.name, stamps, options)
        again = scan_table(source, HEADER_WORDS, options, [])
        for chunk in running_down(again, knows, options, []) if sizes[1:] else [first]:
            store.add(chunk, times.find(chunk, near))
    else:
        for chunk in chain([first], chunks):
            store.add(chunk, times.add(chunk)[0] if layout.time else store.seen + np.arange(len(chunk)))
        if layout.time:
            stamps = read_time(times.table, roles, options.date_order, notes)
        else:
            stamps = steps(np.arange(store.seen, dtype=float))
    del times
    pa.default_memory_pool().release_unused()
    return store.rows(first.name, stamps, notes)


def running_down(
    chunks: Iterator[Table], known: Callable[[str], bool], options: TableOptions, notes: list[str]
) -> Iterator[Table]:
    """The chunks that have rows, of which there is at least one, with time running down."""
    first = next(chunks)
    tables: Iterable[Table] = chain([first], chunks)
    if intervals := find_intervals(first, known, options.bus_column is not None):
        notes.append(
            f"Took the {len(intervals.times):,} columns from {some(intervals.times[:1])} to "
            f"{some(intervals.times[-1:])} as times."
        )
        tables = chain.from_iterable(map(intervals.as_long, tables))
    filled = filter(len, tables)
    if (head := next(filled, None)) is None:
        raise InputError(f"{first.name}: there are no rows below the header")
    return chain([head], filled)


@dataclass
class _Store:
    """Gathers the rows. A `bytearray` grows in place, and gives its memory back as a whole."""

    layout: Layout
    main: Kind
    known: Callable[[str], bool] | None
    seen: int = 0
    left_out: int = 0
    units: dict[tuple[int, int], Unit] = field(default_factory=dict)
    words: Counter[str] = field(default_factory=Counter)

    def __post_init__(self) -> None:
        self.labeller, self.labels = Labels(self.layout, self.known), list[Label]()
        self.wanted = np.zeros(0, bool)
        self.stamp, self.label = bytearray(), bytearray()
        fields = (one for one in self.layout.fields if self.layout.labels or self._wants(one.name))
        self.values = {one: bytearray() for one in fields}

    def add(self, chunk: Table, stamp: Int[np.ndarray, " rows"]) -> None:
        """Keep the rows of known names that have a stamp."""
        self.seen, self.left_out = self.seen + len(chunk), self.left_out + int((stamp < 0).sum())
        if (stamp < 0).all():
            return
        label, more = self.labeller.add(chunk)
        self.labels += more
        self.wanted = np.append(self.wanted, np.array([any(map(self._wants, one.tag)) for one in more], bool))
        if not (keep := (stamp >= 0) & (self.wanted[label] | (not self.layout.labels))).all():
            chunk = chunk.part(range(len(chunk.columns)), np.flatnonzero(keep))
            stamp, label = stamp[keep], label[keep]
        self.stamp += stamp.astype(np.int32).tobytes()
        self.label += label.astype(np.int32).tobytes()
        for one, values in self.values.items():
            values += self._numbers(chunk, one, label).tobytes()

    def rows(self, name: str, stamps: Stamps, notes: list[str]) -> Rows:
        """All that was gathered."""
        if self.words:
            count = counted(self.words.total(), "cell")
            notes.append(f"Took {count} with {some(text for text, _ in self.words.most_common())} as blank.")
        stamp = np.frombuffer(self.stamp, np.int32)
        label = np.frombuffer(self.label, np.int32).astype(np.min_scalar_type(-len(self.labels) - 1))
        values = {one.column: np.frombuffer(values) for one, values in self.values.items()}
        return Rows(name, self.layout, stamps, self.labels, stamp, label, values, self.units, self.left_out)

    def _wants(self, name: str) -> bool:
        return self.known is None or self.known(name)

    def _numbers(self, chunk: Table, one: Field, label: Int[np.ndarray, " rows"]) -> np.ndarray:
        """The numbers of a column. Cells with units are put in that of the header, or the label's first."""
        numbers, worded = chunk.measurements(one.column)
        meanings = {text: stated_unit(text) for text in worded}
        for text in sorted(worded, key=lambda text: meanings[text].kind != self.main):
            rows, unit = worded[text], meanings[text].unit
            factors = np.full(len(self.labels), np.nan)
            for code in np.unique(label[rows]).tolist() if unit else ():
                if unit and one.quantity.kind in (None, unit.kind):
                    target = one.quantity.unit or self.units.setdefault((one.column, code), unit)
                    factors[code] = unit.size / target.size if unit.converts_to(target) else np.nan
            numbers[rows] *= factors[label[rows]]
            self.words += Counter({text[:40]: int(np.isnan(numbers[rows]).sum())})
        return numbers
