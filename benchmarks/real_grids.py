"""`verify` on voltages from OpenDSS and pandapower, with wrong line lengths and meters as installed."""

import statistics
import tempfile
from collections.abc import Iterator
from functools import partial
from itertools import compress, count, islice
from pathlib import Path
from typing import NamedTuple

import jaxtopo as jt
from benchmarks.harness import SEED, Rows, Selection, timed
from benchmarks.metering import Export, Trial, exported
from benchmarks.network_cases import Case33Cases
from benchmarks.opendss_cases import OpenDSSCases
from benchmarks.verdicts import Tally, tally
from experiments._inputs import public_data
from jaxtopo.io.grids import import_grid


class Plan(NamedTuple):
    """A row: its cases, what their meters export, and how many are run.

    With `unrecorded`, the records lack every tie, and only runs in which just one has closed are taken.
    """

    cases: OpenDSSCases | Case33Cases
    export: Export
    runs: int
    unrecorded: bool = False


PLANS = {
    "ieee123": Plan(OpenDSSCases("ieee123", 288), Export(), 50),
    "ieee123-field": Plan(OpenDSSCases("ieee123", 13), Export(installed=False), 50),
    "case33bw": Plan(Case33Cases(), Export(), 40),
    "ieee123-half": Plan(OpenDSSCases("ieee123", 288), Export(share=0.5), 20),
    "ieee123-field-half": Plan(OpenDSSCases("ieee123", 13), Export(installed=False, share=0.5), 20),
    "case33bw-half": Plan(Case33Cases(), Export(share=0.5), 20),
    "ieee13": Plan(OpenDSSCases("ieee13", 96), Export(), 20),
    "ieee34": Plan(OpenDSSCases("ieee34", 96), Export(), 20),
    "ieee37": Plan(OpenDSSCases("ieee37", 96), Export(), 20),
    "ieee37-missing-line": Plan(OpenDSSCases("ieee37", 51), Export(installed=False), 40, unrecorded=True),
    "ieee123-kw": Plan(OpenDSSCases("ieee123", 96), Export(kw=True), 10),
    "ieee123-blank-phases": Plan(OpenDSSCases("ieee123", 96), Export(blank_phases=True), 10),
    "ieee123-means": Plan(OpenDSSCases("ieee123", 96), Export(interval_means=True), 10),
    "ieee8500": Plan(OpenDSSCases("ieee8500", 96), Export(), 3),
    "ckt5": Plan(OpenDSSCases("ckt5", 96), Export(), 3),
    "ckt5-primary": Plan(OpenDSSCases("ckt5", 96, primary_only=True), Export(), 3),
}


def measure(settings: Selection) -> Rows:
    jt.start_up()
    usual = settings.size(list(PLANS), quick=["case33bw", "ieee13"])
    if not public_data("opendss"):
        usual = [name for name in usual if isinstance(PLANS[name].cases, Case33Cases)]
    for name in settings.chosen(PLANS, usual):
        plan = PLANS[name]
        yield {"row": name, **_row(plan, settings.runs or settings.size(plan.runs, quick=1))}


def _row(plan: Plan, runs: int) -> dict[str, object]:
    switches_only, tallies, seconds = isinstance(plan.cases, OpenDSSCases), [], []
    with tempfile.TemporaryDirectory() as folder:
        for grid, trial in islice(_trials(plan, Path(folder)), runs):
            call = partial(
                jt.verify, grid, trial.readings, meter_table=trial.meter_table, switches_only=switches_only
            )
            result, elapsed = timed(call)
            tallies.append(tally(result, trial.truth, switches_only=switches_only))
            seconds.append(elapsed)
    totals = dict(zip(Tally._fields, map(sum, zip(*tallies, strict=True)), strict=True))
    totals["runs_misled"] = sum(one.wrong > 0 for one in tallies)
    return {"readings": plan.cases.readings, "runs": runs, **totals, "seconds": statistics.median(seconds)}


def _trials(plan: Plan, folder: Path) -> Iterator[tuple[Path | jt.Grid, Trial]]:
    for run in count():
        trial = exported(plan.cases.solve(SEED, run, folder), plan.export, SEED, run)
        if not plan.unrecorded:
            yield trial.grid, trial
            continue
        grid = import_grid(trial.grid).grid
        ties = {line.name for line in grid.lines if not line.closed}
        if sum(trial.truth[name] for name in ties) == 1:
            truth = {name: closed for name, closed in trial.truth.items() if name not in ties}
            yield jt.Grid(grid.buses, compress(grid.lines, grid.recorded)), trial._replace(truth=truth)
