"""One network's work, which needs no file, and what comes of it."""

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import pandas as pd

from jaxtopo.analyses.common.lockstep import in_lockstep
from jaxtopo.analyses.verify import Settings, verify_records
from jaxtopo.errors import InputError
from jaxtopo.fleet.strays import sketch_of
from jaxtopo.io.inputs import Records
from jaxtopo.io.tables import Table
from jaxtopo.support.digests import version_of


class Job(NamedTuple):
    """All that its outcome depends on."""

    name: str
    records: Records
    readings: Table
    loads: Table | None
    settings: Settings

    def fingerprint(self) -> str:
        """A hash of that and of jaxtopo. It is the same whichever files the readings were in."""
        records, tables = self.records, [one for one in (self.readings, self.loads) if one is not None]
        grid, about = (
            records.imported.grid,
            [(one.columns, one.cells.delimiter, one.cells.titles) for one in tables],
        )
        known = grid.buses, grid.lines, records.imported.volts, records.meter_table, records.options
        digest = hashlib.sha256(repr((version_of(None), self.settings, known, about)).encode())
        for column in (column for one in tables for column in one.cells.columns):
            digest.update(pd.util.hash_pandas_object(column.to_pandas(), index=False).to_numpy().tobytes())
        return digest.hexdigest()


@dataclass(frozen=True)
class Outcome:
    """As plain data, which is stored as JSON.

    Attributes:
        status: `"ok"`, or why there is no `answer`, which `message` explains.
        answer: `Verification.to_dict` of the network, with what it borrows from others.
        channels: As `MeterData` has them.
        section: Its part of the report.
        sketch: What `strays` compares.
    """

    status: str
    message: str = ""
    answer: dict[str, Any] = field(default_factory=dict)
    channels: dict[str, Any] = field(default_factory=dict)
    section: str = ""
    sketch: dict[str, Any] = field(default_factory=dict)


def outcomes_of(jobs: Sequence[Job]) -> list[Outcome]:
    """Several jobs' searches are made in one `vmap`."""
    calls = [partial(attempted, partial(_outcome, job)) for job in jobs]
    return in_lockstep(calls) if calls[1:] else [calls[0]()]


def attempted(work: Callable[[], Outcome]) -> Outcome:
    """With whatever it raises as its status."""
    try:
        return work()
    except InputError as error:
        return Outcome("bad input", str(error))
    except Exception as error:
        return Outcome("failed", f"{type(error).__name__}: {error}")


def _outcome(job: Job) -> Outcome:
    from jaxtopo.reports.verify import page_of

    result = verify_records(job.records, job.readings, job.loads, job.settings)
    section = page_of(result, network=job.name).section()
    sketch = sketch_of(result) if "connections" in job.settings.check else {}
    return Outcome("ok", "", result.to_dict(), dict(result.channels), section, sketch)
