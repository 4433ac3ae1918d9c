"""The exports of one call, sorted out on disk for as long as it lasts."""

import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np
from jaxtyping import Int

from jaxtopo.errors import InputError
from jaxtopo.fleet.store import Store
from jaxtopo.io.inputs import Records
from jaxtopo.io.meters.columns.vocabulary import Kind
from jaxtopo.io.meters.exports import Spool, exports_in
from jaxtopo.io.staging import naming
from jaxtopo.io.tables import Source, Table, source_name


@contextmanager
def spooled(
    records: Records,
    source: Source,
    kinds: tuple[Kind, ...],
    notes: list[str],
    group: Int[np.ndarray, " buses"],
    store: Store | None = None,
    reading: Callable[[str], None] = lambda _: None,
) -> Iterator[Spool]:
    """On the disk of the results if there is one, as the system's temporary folder may be in memory."""
    exports = exports_in(source, [*filter(Path.is_file, records.paths), *(store.paths if store else ())])
    names = records.selection(source_name(source), notes)
    with ExitStack() as stack:
        with naming(store.path if store else tempfile.gettempdir()):
            if store:
                folder = stack.enter_context(store.scratch(kinds[0]))
            else:
                folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
            (spool := Spool(folder, group, names, kinds, records.options)).fill(exports, notes, reading)
        yield spool


def joined_exports(records: Records, source: Source, kinds: tuple[Kind, ...], notes: list[str]) -> Table:
    """All of them as one table."""
    buses = np.arange(records.imported.grid.n_buses)
    with spooled(records, source, kinds, notes, 0 * buses) as spool:
        if (table := spool.table(buses)) is None:
            raise InputError(f"{source_name(source)}: there are no values of this grid's meters")
    notes += table.notes
    return table
