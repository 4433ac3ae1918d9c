"""`verify`: of one network here and now, or of many, each in a worker."""

from collections.abc import Collection, Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import numpy as np
from jaxtyping import Int

from jaxtopo.analyses.common.posing import Topology, beliefs
from jaxtopo.analyses.verify import Settings, Verification, verify_records
from jaxtopo.analyses.verify.assignment import Check
from jaxtopo.analyses.verify.report import Network
from jaxtopo.costs import Objective
from jaxtopo.errors import InputError
from jaxtopo.fleet.merging import merged
from jaxtopo.fleet.running import Effort, Progress, Run
from jaxtopo.fleet.sorting import joined_exports, spooled
from jaxtopo.fleet.splitting import split
from jaxtopo.fleet.store import Store
from jaxtopo.fleet.worklist import TABLES, files_of, worklist
from jaxtopo.io.description import describe_many
from jaxtopo.io.grids import GridSource
from jaxtopo.io.inputs import Records
from jaxtopo.io.meters import MeterTable
from jaxtopo.io.meters.columns.vocabulary import POWERS, Kind
from jaxtopo.io.meters.exports import READINGS, Spool, is_several
from jaxtopo.io.options import INFER, TableOptions
from jaxtopo.io.output import paths_of
from jaxtopo.io.tables import Source
from jaxtopo.measurements.meter import Meter
from jaxtopo.measurements.readings import Readings
from jaxtopo.support.arrays import require_float64
from jaxtopo.support.text import counted, printable

_MOST_REFUSED = 5


def verify(
    grid: GridSource,
    readings: Source | Readings,
    *,
    loads: Source | None = None,
    meter_table: Source | Sequence[Meter] | None = None,
    switches_only: bool = False,
    topology: Topology = "auto",
    prior: Objective | None = None,
    check: Check | Collection[Check] = (),
    options: TableOptions = INFER,
    out: str | Path | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    timeout: float | None = 1800.0,
    progress: Progress | None = None,
) -> Verification:
    """Tell which lines are closed, and which differ from the records.

    A grid of several networks is verified network by network, unless there is a `prior` or `Readings`.

    Args:
        grid: A `Grid`, a bundled name, a pandapower net, a pair of data frames (buses, lines), or the path
            of a folder of CSV tables, of any model that `read_grid` takes, or of a folder of those.
        readings: A file or data frame of voltages, wide or long, with kW and kvar if they were metered; or
            a folder, a pattern or a partitioned Parquet dataset of such files.
            Or `Readings`, with a column for each meter of `meter_table`, or else for each bus.
        loads: The same of loads from an earlier period.
        meter_table: Where each meter hangs: a file or data frame with `meter`, `bus` and `phase`, or a list
            of `Meter`. Without it, readings are named by bus, by bus and phase, or by load.
        switches_only: Take every line without a switch to be closed, unless it is recorded as open.
        topology: `"radial"` allows only trees, and `"meshed"` any number of closed loops. `"auto"` gives the
            same more quickly, as it makes room for more closed loops only when it finds some.
        prior: Any cost of `b`, in the order of the lines of `read_grid(grid)`. It takes the place of the
            default beliefs that a line without a switch is closed, and that few open points have moved.
        check: `"phases"`, `"connections"` or both: find each meter's true phase or bus too. Without that,
            a meter that does not belong where it is filed is only named.
        options: What settles ambiguity in the tables.
        out: A folder for each network's answer and for the tables of findings. An answer in it is used
            again, if its network's records, readings and settings are the same.
        workers: How many networks are verified at once, each in a process; by default one for each core.
            With 1 and no `timeout`, they are verified in this process.
        scheduler: The address of a Dask scheduler, whose workers then do that.
        timeout: The seconds after which one of several networks is given up.
        progress: Called with the networks that are done, their total, and a few words.

    Raises:
        InputError: if the input is unreadable or ambiguous, or no network can be verified.
    """
    settings = Settings.of(switches_only, topology, check, prior)
    effort = Effort(out, workers, scheduler, timeout, progress or (lambda *_: None))
    return Fleet(grid, meter_table, settings, options).verify(readings, loads, effort)


class Fleet:
    """The records, and the networks that they fall into."""

    def __init__(
        self,
        grid: GridSource,
        meter_table: Source | Sequence[Meter] | None,
        settings: Settings,
        options: TableOptions,
    ) -> None:
        require_float64()
        self._settings, self._refused, any_phase = settings, list[InputError](), "phases" in settings.check
        self.records = Records(
            grid, meter_table, options, any_phase=any_phase, refused=self._refused, unplaced=True
        )
        whole = self.records.imported.grid
        lines = (*whole.lines, *self.records.imported.dead_lines)
        self._prior = beliefs(lines, whole.n_lines, settings.prior, switches_only=settings.switches_only)
        self._split = split(whole, self._prior[: whole.n_lines], _meters_by_bus(self.records))

        if (table := self.records.meter_table) and any(meter.beyond for meter in table.meters):
            self._settings = settings._replace(check=tuple(sorted({*settings.check, "connections"})))
            self._keep_together(table)

    def _keep_together(self, table: MeterTable) -> None:
        """A meter with no bus is verified with all buses that it may have, unless that is a whole fleet."""
        grid, unplaced = self._split.grid, [meter for meter in table.meters if meter.beyond]
        lost = [
            one.name for one in unplaced if grid.source[grid.bus_index(one.bus)] and len(self._split.cuts) > 1
        ]
        if lost:
            cure = "give it a transformer or coordinates, or let discover find its group"
            self._refused += (InputError(printable(f'meter "{name}" has no bus; {cure}')) for name in lost)
            kept = tuple(meter for meter in table.meters if meter.name not in lost)
            self.records.meter_table = replace(table, meters=kept, dead=(*table.dead, *lost))
        uncut = {grid.bus_index(meter.bus) for meter in unplaced if meter.name not in lost}
        self._split = split(grid, self._prior[: grid.n_lines], _meters_by_bus(self.records), uncut)

    @property
    def checks_meters(self) -> bool:
        """Whether that was asked for, or some have no bus."""
        return bool(self._settings.check)

    def verify(self, readings: Source | Readings, loads: Source | None, effort: Effort) -> Verification:
        """As the function of that name."""
        away = effort.out is not None or bool(effort.scheduler)
        if isinstance(readings, Readings) or self._settings.prior is not None:
            if away:
                raise InputError("out= and scheduler= take neither a prior nor Readings; leave them out")
        elif away or len(self._split.names) > 1:
            return self._one_by_one(readings, loads, effort)
        return self._whole(readings, loads)

    def _whole(self, readings: Source | Readings, loads: Source | None) -> Verification:
        if self._refused:
            raise self._refused[0]
        notes, records = list[str](), self.records
        result = verify_records(
            records,
            joined_exports(records, readings, READINGS, notes) if is_several(readings) else readings,
            joined_exports(records, loads, POWERS, notes)
            if loads is not None and is_several(loads)
            else loads,
            self._settings,
        )
        network = Network(
            self._split.names[0], len(result.bench.study.meters) if result.bench else 0, result.fit, "ok"
        )
        as_one = replace(self._split, names=(network.name,) * len(self._split.names))
        warnings = (*result.warnings, *map(printable, dict.fromkeys(notes)))
        return replace(result, networks=(network,), worklist=worklist(result, as_one), warnings=warnings)

    def _one_by_one(self, readings: Source, loads: Source | None, effort: Effort) -> Verification:
        records, parts, notes = self.records, self._split, list[str]()
        paths = (*records.paths, *paths_of(None, readings, loads))
        if refused := self._refused:
            errors = ". ".join(map(str, refused[:_MOST_REFUSED]))
            notes.append(f"Left out {counted(len(refused), 'row')} of the meter table: {errors}.")
        with ExitStack() as stack:
            store = (
                None
                if effort.out is None
                else stack.enter_context(Store(Path(effort.out), paths, "verify", TABLES).alone())
            )
            workers = stack.enter_context(effort.crew())

            def spool(source: Source, kinds: tuple[Kind, ...]) -> Spool:
                def reading(name: str) -> None:
                    effort.progress(0, len(parts.names), f"reading {name}")

                return stack.enter_context(
                    spooled(records, source, kinds, notes, parts.bus_owner, store, reading)
                )

            spools = spool(readings, READINGS), None if loads is None else spool(loads, POWERS)
            run = Run(records, parts, *spools, self._settings, workers, effort, store, notes)
            outcomes = run.each(self._in_question())
            if not any(one.status == "ok" for one in outcomes.values()):
                network, first = min(outcomes.items(), key=lambda item: (not item[1].message, item[0]))
                cause = first.message or first.status
                raise InputError(f'no network could be verified; for "{parts.names[network]}": {cause}')
            moved = run.strays(outcomes)
            notes += [*records.notes, *(records.imported.phase_notes if parts.grid.unbalanced else ())]
            result = merged(records, parts, self._prior, outcomes, moved, notes)
            inputs = describe_many(records.names, readings, loads, parts.grid)
            result = replace(
                result,
                worklist=worklist(result, parts),
                inputs=inputs,
                paths=paths,
                imported=records.imported,
            )
            if store:
                store.write(files_of(result))
        return result

    def _in_question(self) -> list[int]:
        """All networks but those above a cut that have no meter and no line in doubt."""
        parts = self._split
        above = set(parts.bus_owner[parts.graph.head[parts.graph.tree_line[list(parts.cuts)]]].tolist())
        return [
            one
            for one in range(len(parts.names))
            if one not in above
            or (self._prior[parts.lines_of[one]] < 1).any()
            or parts.meters[parts.buses_of[one]].any()
        ]


def _meters_by_bus(records: Records) -> Int[np.ndarray, " buses"]:
    """Without a meter table, every load is taken to have one; and without loads, every bus."""
    grid = records.imported.grid
    if records.meter_table:
        return np.bincount(
            np.array([grid.bus_index(meter.bus) for meter in records.meter_table.meters], int),
            minlength=grid.n_buses,
        )
    loads = np.array([max(len(bus.loads), bool(bus.load_kw)) for bus in grid.buses], dtype=int)
    return loads if loads.any() else 1 * ~grid.source
