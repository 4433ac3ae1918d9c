"""`verify --check` on voltages from OpenDSS, with mistakes in the records, beside simpler methods."""

import tempfile
import warnings
from collections.abc import Iterator
from functools import partial
from itertools import count, islice
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

import jaxtopo as jt
from benchmarks.harness import SEED, Rows, Selection, timed
from benchmarks.metering import Export, Trial, exported
from benchmarks.misfiling import Mistakes, mistaken, sites
from benchmarks.opendss_cases import OpenDSSCases
from benchmarks.simple_methods import phases_by_correlation, sites_by_regression
from benchmarks.verdicts import tally
from experiments._inputs import public_data
from jaxtopo.verification.meters.moves import Check

_EDGES = [0, 0.7, 0.9, 0.99, 1.0001]
_BOTH: tuple[Check, ...] = ("phases", "connections")
_MIXED = Mistakes(loads=4, laterals=1, misfiled=3)


class Plan(NamedTuple):
    """A row. With `transfer`, only runs in which a switch differs from the records are taken."""

    cases: OpenDSSCases
    export: Export
    mistakes: Mistakes
    check: tuple[Check, ...]
    runs: int
    transfer: bool = False


_IEEE123, _CKT5 = OpenDSSCases("ieee123", 288), OpenDSSCases("ckt5", 576)
PLANS = {
    "ieee123-phases": Plan(_IEEE123, Export(), Mistakes(loads=8), ("phases",), 20),
    "ckt5-phases": Plan(_CKT5, Export(), Mistakes(transformers=0.1), ("phases",), 3),
    "ckt5-connections": Plan(
        _CKT5, Export(installed=False, kw=True), Mistakes(misfiled=20), ("connections",), 3
    ),
    "mixed": Plan(_IEEE123, Export(installed=False), _MIXED, _BOTH, 20, transfer=True),
    "mixed-installed": Plan(_IEEE123, Export(), _MIXED, _BOTH, 20, transfer=True),
    "ieee123-blank": Plan(_IEEE123, Export(), Mistakes(blank=0.3), ("phases",), 10),
}


def measure(settings: Selection) -> Rows:
    jt.start_up()
    usual = settings.size(list(PLANS), quick=["ieee123-phases"]) if public_data("opendss") else []
    for name in settings.chosen(PLANS, usual):
        plan = PLANS[name]
        totals, answers = _row(plan, settings.runs or settings.size(plan.runs, quick=1))
        yield {"row": name, **totals}
        for stated, own in answers.groupby(pd.cut(answers.probability, _EDGES, right=False), observed=True):
            shares = {"stated": own.probability.mean(), "share_right": own.right.mean()}
            yield {"row": f"{name}, P in {stated}", "meters": len(own), **shares}


def _row(plan: Plan, runs: int) -> tuple[dict[str, object], pd.DataFrame]:
    frames, all_found, wrong_lines, poor = [], 0, 0, 0
    with tempfile.TemporaryDirectory() as folder:
        for trial, true, rng in islice(_trials(plan, Path(folder)), runs):
            grid, table = mistaken(true, trial.meter_table, plan.mistakes, rng)
            verify = partial(jt.verify, readings=trial.readings, switches_only=True)
            result, seconds = timed(partial(verify, grid, meter_table=table, check=plan.check))
            assert result.meters is not None
            frames.append(own := _answers(result.meters, trial, table, sites(true)))
            lines = tally(result, trial.truth, switches_only=True)
            all_found += bool(lines.all_reported and own.found[own.mistaken].all())
            wrong_lines, poor = wrong_lines + lines.wrong, poor + lines.poor_fits
        # Any run but the first finds its programs compiled, and so must the plain one.
        for _ in range(min(runs, 2)):
            _, plain = timed(partial(verify, true, meter_table=trial.meter_table))
    answers = pd.concat(frames)
    mistakes = answers[answers.mistaken]
    totals = {
        "runs": runs,
        "meters": len(answers),
        "right": answers.right.sum(),
        "wrong_verdicts": (~answers.right & (answers.verdict != "undetermined")).sum(),
        "undetermined": (answers.verdict == "undetermined").sum(),
        "mistakes": len(mistakes),
        "mistakes_right": mistakes.right.sum(),
        "mistakes_found": mistakes.found.sum(),
        "simple_right": answers.simple_right.sum(),
        "simple_found": mistakes.simple_right.sum(),
        "runs_all_found": all_found,
        "wrong_lines": wrong_lines,
        "poor_fits": poor,
        "last_time_over_plain": seconds / plain,
    }
    return totals, answers


def _trials(plan: Plan, folder: Path) -> Iterator[tuple[Trial, jt.Grid, np.random.Generator]]:
    for run in count():
        trial = exported(plan.cases.solve(SEED, run, folder), plan.export, SEED, run)
        with warnings.catch_warnings(action="ignore"):
            grid = jt.read_grid(trial.grid)
        if not plan.transfer or any(
            trial.truth.get(line.name, line.closed) != line.closed for line in grid.lines
        ):
            yield trial, grid, np.random.default_rng([SEED, run, 2])


def _answers(
    meters: pd.DataFrame, trial: Trial, recorded: pd.DataFrame, site: dict[str, str]
) -> pd.DataFrame:
    """The verdicts, each with whether it and the simple methods have the true site and phase."""
    true, readings = trial.meter_table, trial.readings
    found = meters.set_index("name").loc[true.meter].reset_index()
    where, phase = recorded.bus.map(site).to_numpy(), recorded.phase.to_numpy()
    if "p_kw" in readings:
        wide = readings.pivot(index="time", columns="meter")
        voltage, kw = (wide[one][true.meter].to_numpy() for one in ("voltage_pu", "p_kw"))
        simple = sites_by_regression(voltage, kw, where)
        simple_right = simple == true.bus.map(site)
    else:
        simple = phases_by_correlation(readings[true.meter].to_numpy(), phase, where)
        simple_right = (simple == true.phase) & (where == true.bus.map(site))
    right = (found.bus.map(site) == true.bus.map(site)) & (found.phase == true.phase)
    return found.assign(
        right=right,
        found=right & (found.verdict == "differs"),
        mistaken=(recorded != true).any(axis=1),
        simple_right=simple_right,
    )
