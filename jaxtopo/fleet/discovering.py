"""`discover`: each area's meters are grouped here, and each transformer's tree is found in a worker."""

import hashlib
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from threading import Lock

import jax
import numpy as np
import pandas as pd

from jaxtopo.analyses.discover import (
    TABLES,
    Channel,
    Discovery,
    Found,
    Street,
    assembled,
    find_streets,
    find_tree,
)
from jaxtopo.constants import TREE_CONSTANTS, TreeConstants
from jaxtopo.errors import InputError
from jaxtopo.fleet.jobs import Outcome, attempted
from jaxtopo.fleet.running import Effort, Progress
from jaxtopo.fleet.sorting import spooled
from jaxtopo.fleet.store import Store
from jaxtopo.grid.wiring import PHASES
from jaxtopo.io.description import name_of
from jaxtopo.io.inputs import Records
from jaxtopo.io.meters import MeterData
from jaxtopo.io.meters.exports import READINGS, exports_in, is_several
from jaxtopo.io.meters.roster import Roster, read_roster
from jaxtopo.io.options import INFER, TableOptions
from jaxtopo.io.output import paths_of
from jaxtopo.io.tables import Source, Table
from jaxtopo.support.arrays import require_float64
from jaxtopo.support.digests import version_of
from jaxtopo.threads import one_blas_thread
from jaxtopo.workers import Stopped, TimedOut, Workers, in_this_process


def discover(
    readings: Source,
    *,
    meter_table: Source | None = None,
    options: TableOptions = INFER,
    out: str | Path | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    timeout: float | None = 1800.0,
    progress: Progress | None = None,
) -> Discovery:
    """Tell which meters share a transformer and a phase, and find the tree behind each transformer.

    Args:
        readings: A file or data frame of voltages, wide or long, with kW and kvar if they were metered; or
            a folder, a pattern or a partitioned Parquet dataset of such files.
        meter_table: What is known: a file or data frame with `meter`, and any of `transformer`, `phase`,
            `network`, and `x` and `y`. It may leave cells blank, and meters out.
        options: What settles ambiguity in the tables.
        out: A folder for the grid's two tables and its meter table. A tree in it is used again, if its meters
            and readings are the same.
        workers: How many trees are found at once, each in a process; by default one for each core.
            With 1 and no `timeout`, they are found in this process.
        scheduler: The address of a Dask scheduler, whose workers then do that.
        timeout: The seconds after which one of several trees is given up.
        progress: Called with the meters that are done, their total, and a few words.

    Raises:
        InputError: if the input is unreadable or ambiguous.
    """
    require_float64()
    effort = Effort(out, workers, scheduler, timeout, progress or (lambda *_: None))
    paths = paths_of(None, readings, meter_table)
    with ExitStack() as stack:
        store = (
            None if out is None else stack.enter_context(Store(Path(out), paths, "discover", TABLES).alone())
        )
        apart = [*paths_of(None, meter_table), *(store.paths if store else ())]
        roster = read_roster(exports_in(readings, apart), meter_table, options)
        run = _Run(roster, options, stack.enter_context(effort.crew()), effort, store)
        run.records.paths, areas = paths_of(None, meter_table), _areas(roster)
        if areas.any() or is_several(readings):
            spool = stack.enter_context(
                spooled(run.records, readings, READINGS, run.notes, np.append(-1, areas), store)
            )
            buses = [1 + np.flatnonzero(areas == area) for area in range(areas.max() + 1)]
            with one_blas_thread():
                found = dict(
                    run.workers.each(
                        lambda at: (at, run.area(spool.table(buses[at]), buses[at])), range(len(buses))
                    )
                )
        else:
            found = {0: run.area(readings, 1 + np.arange(len(areas)))}
        channels = dict(sorted(run.channels.items(), key=lambda item: run.rows[item[1].meter]))
        if not channels:
            raise run.errors[0]
        notes = [*roster.notes, *(f"Left out an area. {error}." for error in run.errors), *run.notes]
        result = assembled([one for area in sorted(found) for one in found[area]], channels, roster, notes)
        table = "none" if meter_table is None else name_of(meter_table)
        result = replace(
            result, inputs=(("Readings", name_of(readings)), ("Meter table", table)), paths=paths
        )
        if store:
            store.write(result.files())
    return result


def _areas(roster: Roster) -> np.ndarray:
    """Each meter's: its network's; or its transformer's, if all of that network have one."""
    table = pd.DataFrame(
        [(one.network, one.transformer) for one in roster.entries.values()],
        columns=["network", "transformer"],
    )
    if (spread := table[table["transformer"] != ""].groupby("transformer")["network"].nunique()).gt(1).any():
        raise InputError(
            f'the meter table has transformer "{spread.idxmax()}" in several networks; give each its own name'
        )
    complete = (table["transformer"] != "").groupby(table["network"]).transform("all")
    return np.asarray(
        table.groupby([table["network"], table["transformer"].where(complete, "")], sort=False).ngroup()
    )


class _Run:
    """One call's work. Areas are worked on in threads, which add to `notes`, `errors` and `channels`."""

    def __init__(
        self, roster: Roster, options: TableOptions, workers: Workers, effort: Effort, store: Store | None
    ) -> None:
        self._roster, self.workers, self._effort, self._store = roster, workers, effort, store
        self.records, self._meters = Records(roster.star, roster.meters, options), roster.meters
        self.rows = {name: row for row, name in enumerate(roster.entries)}
        self.notes, self.errors, self.channels = list[str](), list[InputError](), dict[str, Channel]()
        self._done, self._lock = 0, Lock()

    def area(self, source: Source | Table | None, buses: np.ndarray) -> list[Found]:
        """The transformers of the meters at these buses of the roster's star."""
        entries = [self._roster.entries[self._meters[bus - 1].name] for bus in buses.tolist()]
        roster = Roster({one.name: one for one in entries}, ())
        try:
            if source is None:
                raise InputError(f'There are no readings of meter "{entries[0].name}" or its neighbours')
            self._tell(0, "finding the groups")
            data = Records(roster.star, roster.meters, self.records.options).readings(source)
            notes = [*data.notes]
            streets, channels = find_streets(data, roster, TREE_CONSTANTS, notes), dict(_channels(data))
        except InputError as error:
            self.errors.append(error)
            return []
        del data
        self.notes += notes
        self.channels |= channels
        # Starting a process would take longer than a single tree.
        here = len(streets) == 1 and len(entries) == len(self._meters) and not self._effort.scheduler
        workers, order = (
            in_this_process() if here else self.workers,
            np.argsort([-len(one.meters) for one in streets]),
        )
        found = dict(workers.each(lambda at: (at, self._tree(streets[at], workers)), order.tolist()))
        return [found[at] for at in range(len(streets))]

    def _tree(self, street: Street, workers: Workers) -> Found:
        name, fingerprint, store = street.meters[0], _fingerprint(street), self._store
        if not (outcome := store.load(name, fingerprint) if store else None):
            try:
                outcome = workers.call(self._effort.timeout, _outcome, jax.device_get(street), TREE_CONSTANTS)
            except Stopped as stop:
                outcome = Outcome("timed out" if isinstance(stop, TimedOut) else "failed", str(stop))
            if store and outcome.status == "ok":
                store.save(name, fingerprint, outcome)
        self._tell(len(set(street.known.site.tolist())), "finding the trees")
        groups = {
            "name": street.meters,
            "phase": np.array([*PHASES])[street.phase],
            "probability": street.probability,
        }
        return Found(street.name, pd.DataFrame(groups), outcome.status, outcome.message, outcome.answer)

    def _tell(self, more: int, activity: str) -> None:
        with self._lock:
            self._done += more
            self._effort.progress(self._done, len(self._meters), activity)


def _channels(data: MeterData) -> Iterator[tuple[str, Channel]]:
    for meter in data.meters:
        yield meter.name, Channel(meter.bus, data.channels.get(meter.name, ("", ""))[1], meter.phase)


def _outcome(street: Street, constants: TreeConstants) -> Outcome:
    return attempted(lambda: Outcome("ok", answer=find_tree(street, constants)))


def _fingerprint(street: Street) -> str:
    """The groups' probabilities follow from all of an area's readings, so only their first digits count."""
    found = hashlib.sha256(
        repr((version_of(None), street.meters, street.base_volts, round(street.whole, 3))).encode()
    )
    for array in jax.tree.leaves((street.readings, street.known, street.phase, street.probability.round(3))):
        found.update(np.ascontiguousarray(array).tobytes())
    return found.hexdigest()
