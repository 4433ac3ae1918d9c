"""Every network's outcome: from the store if it has that, and else from a worker."""

import time
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, TypeAlias

import jax
import numpy as np

from jaxtopo.analyses.verify import Settings
from jaxtopo.errors import InputError
from jaxtopo.fleet.jobs import Job, Outcome, outcomes_of
from jaxtopo.fleet.parts import Parts
from jaxtopo.fleet.splitting import Split
from jaxtopo.fleet.store import Store
from jaxtopo.fleet.strays import to_try
from jaxtopo.io.inputs import Records
from jaxtopo.io.meters.exports import Spool
from jaxtopo.measurements.meter import Meter
from jaxtopo.startup import usable_cores
from jaxtopo.support.text import counted
from jaxtopo.workers import (
    Stopped,
    TimedOut,
    Workers,
    in_this_process,
    on_dask,
    on_this_machine,
    require_effort,
)

Progress: TypeAlias = Callable[[int, int, str], None]
_Networks: TypeAlias = tuple[int, ...]

_ON_A_GPU = 32


def batch_size() -> int:
    """The networks whose searches share a `vmap`. On a CPU that would only make them wait for each other."""
    return 1 if jax.default_backend() == "cpu" else _ON_A_GPU


@dataclass(frozen=True)
class Effort:
    """The arguments of `verify` that change no verdict."""

    out: str | Path | None
    workers: int | None
    scheduler: str | None
    timeout: float | None
    progress: Progress

    def __post_init__(self) -> None:
        if self.workers is not None and self.scheduler:
            raise InputError("give either --workers or --scheduler; a cluster has its own workers")
        require_effort(1 if self.workers is None else self.workers, self.timeout)

    def crew(self) -> AbstractContextManager[Workers]:
        """One process is enough to fill a GPU."""
        if self.scheduler:
            return on_dask(self.scheduler)
        if self.workers == 1 and self.timeout is None:
            return nullcontext(in_this_process())
        return on_this_machine(self.workers or (usable_cores() if batch_size() == 1 else 1))


@dataclass
class Run:
    """One call's work. `notes` gathers what is to be said of the exports."""

    records: Records
    split: Split
    readings: Spool
    loads: Spool | None
    settings: Settings
    workers: Workers
    effort: Effort
    store: Store | None
    notes: list[str]

    def each(self, networks: Sequence[int]) -> dict[int, Outcome]:
        """The outcome of each of them alone."""
        return {
            one: outcome
            for (one,), outcome in self._all([(one,) for one in networks], None, "network").items()
        }

    def strays(self, outcomes: Mapping[int, Outcome]) -> dict[str, dict[str, Any]]:
        """New rows for the meters that read more like other networks, from verifying those with their own."""
        wanted = to_try({network: one.sketch for network, one in outcomes.items() if one.sketch})
        grid, states = self.split.grid, dict[str, bool]()
        for network in {one for together in wanted for one in together}:
            own = {grid.line_names[line] for line in self.split.lines_of[network]}
            states |= {
                one["name"]: one["closed"] for one in outcomes[network].answer["lines"] if one["name"] in own
            }
        rows = {}
        for together, outcome in self._all(list(wanted), states, "check across networks").items():
            found = {row["name"]: row for row in outcome.answer.get("meters", ())}
            for meter in wanted[together]:
                if meter in found:
                    rows[meter] = found[meter]
                else:
                    self.notes.append(
                        f'Meter "{meter}" could not be tried on other networks: {outcome.message}.'
                    )
        return rows

    def _all(
        self, wanted: list[_Networks], pinned: Mapping[str, bool] | None, noun: str
    ) -> dict[_Networks, Outcome]:
        """The largest first, so that no worker is left alone with one at the end."""
        split = self.split
        sizes = {one: 1 + sum(int(split.meters[split.buses_of[i]].sum()) for i in one) for one in wanted}
        order, width = sorted(wanted, key=lambda one: -sizes[one]), batch_size()
        batches = [order[start : start + width] for start in range(0, len(order), width)]
        found, findings, began, left, worked = {}, 0, time.monotonic(), sum(sizes.values()), 0
        for batch in self.workers.each(lambda batch: self._batch(batch, pinned), batches):
            for networks, outcome, fresh in batch:
                found[networks], left, worked = (
                    outcome,
                    left - sizes[networks],
                    worked + fresh * sizes[networks],
                )
                rows = (*outcome.answer.get("lines", ()), *outcome.answer.get("meters", ()))
                findings += sum(row["verdict"] == "differs" for row in rows)
            rest = (
                f", about {_duration((time.monotonic() - began) * left / worked)} left"
                if worked and left
                else ""
            )
            told = f"{noun} {len(found):,} of {len(wanted):,}, {counted(findings, 'finding')}{rest}"
            self.effort.progress(len(found), len(wanted), told)
        return found

    def _batch(
        self, batch: list[_Networks], pinned: Mapping[str, bool] | None
    ) -> list[tuple[_Networks, Outcome, bool]]:
        """Each outcome, and whether it was worked out now. Only those with an answer are stored."""
        done, jobs = [], []
        for networks in batch:
            if isinstance(job := self._job(networks, pinned), Outcome):
                done.append((networks, job, False))
            elif self.store and (stored := self.store.load(job.name, job.fingerprint())):
                done.append((networks, stored, False))
            else:
                jobs.append((networks, job))
        for (networks, job), outcome in zip(jobs, self._worked([job for _, job in jobs]), strict=True):
            if self.store and outcome.status == "ok":
                self.store.save(job.name, job.fingerprint(), outcome)
            done.append((networks, outcome, True))
        return done

    def _worked(self, jobs: list[Job]) -> list[Outcome]:
        try:
            return list(self.workers.call(self.effort.timeout, outcomes_of, jobs)) if jobs else []
        except Stopped as stop:
            if jobs[1:]:
                return [outcome for job in jobs for outcome in self._worked([job])]
            return [Outcome("timed out" if isinstance(stop, TimedOut) else "failed", str(stop))]

    def _job(self, networks: _Networks, pinned: Mapping[str, bool] | None) -> Job | Outcome:
        try:
            grid, buses = self._parts.of(networks, pinned)
            readings, loads = self.readings.table(buses), self.loads.table(buses) if self.loads else None
        except InputError as error:
            return Outcome("bad input", str(error))
        if readings is None:
            return Outcome(
                "no readings"
                if self.records.meter_table and np.any(self.split.meters[buses])
                else "no meters"
            )
        self.notes += [*readings.notes, *(() if loads is None else loads.notes)]
        meters = [meter for _, meter in sorted(row for bus in buses.tolist() for row in self._meters_at[bus])]
        name = " + ".join(self.split.names[one] for one in networks)
        return Job(name, self.records.part(grid, meters), readings, loads, self.settings)

    @cached_property
    def _parts(self) -> Parts:
        return Parts(self.split)

    @cached_property
    def _meters_at(self) -> dict[int, list[tuple[int, Meter]]]:
        """By bus, each with its row of the table."""
        found = defaultdict(list)
        for row, meter in enumerate(self.records.meter_table.meters if self.records.meter_table else ()):
            found[self.split.grid.bus_index(meter.bus)].append((row, meter))
        return found


def _duration(seconds: float) -> str:
    if seconds < 90:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 5400 else f"{seconds / 3600:.1f} h"
