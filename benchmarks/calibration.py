"""`calibrate` on voltages from pandapower and OpenDSS, with wrong line lengths and the recorded topology."""

import tempfile
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

import jaxtopo as jt
from benchmarks.harness import SEED, Rows, Selection, timed
from benchmarks.metering import Export, exported
from benchmarks.network_cases import Case33Cases
from benchmarks.opendss_cases import OpenDSSCases
from experiments._inputs import public_data


class Plan(NamedTuple):
    """A row: its cases, what their meters export, and how many are run."""

    cases: OpenDSSCases | Case33Cases
    export: Export
    runs: int


_CASE33 = Case33Cases(200, 0.3, moved=0)
_IEEE13, _IEEE123 = (OpenDSSCases(name, 200, 0.3, switched=False) for name in ("ieee13", "ieee123"))
_NOISY = partial(Export, installed=False, errors=jt.Meters(noise=0.00167))
_POWERS, _INSTALLED = _NOISY(kw=True, kvar=True), Export(kw=True, kvar=True)

PLANS = {
    "case33bw": Plan(_CASE33, _POWERS, 20),
    "ieee123": Plan(_IEEE123, _POWERS, 10),
    "ieee13": Plan(_IEEE13, _POWERS, 20),
    "case33bw-installed": Plan(_CASE33, _INSTALLED, 20),
    "ieee123-installed": Plan(_IEEE123, _INSTALLED, 10),
    "case33bw-kw": Plan(_CASE33, _NOISY(kw=True), 20),
    "case33bw-half": Plan(_CASE33, _NOISY(kw=True, kvar=True, share=0.5), 20),
    "case33bw-switched": Plan(Case33Cases(200, 0.3, moved=1), _POWERS, 20),
    "case33bw-voltages": Plan(_CASE33, _NOISY(), 20),
    "case33bw-voltages-installed": Plan(_CASE33, Export(), 20),
    "ieee123-voltages": Plan(_IEEE123, _NOISY(), 10),
}


class Score(NamedTuple):
    """One run: the median error of the resistance from source to meter, and counts of lines.

    The resistance is that of a conductor, and then that of the single-phase equivalent, in which a line of
    one phase counts three times.
    """

    recorded: float
    calibrated: float
    recorded_equivalent: float
    calibrated_equivalent: float
    lines: int
    covered: int
    estimated: int
    estimated_covered: int
    poor: bool
    seconds: float


def measure(settings: Selection) -> Rows:
    jt.start_up()
    usual = settings.size(list(PLANS), quick=["case33bw"])
    if not public_data("opendss"):
        usual = [name for name in usual if isinstance(PLANS[name].cases, Case33Cases)]
    for name in settings.chosen(PLANS, usual):
        runs = settings.runs or settings.size(PLANS[name].runs, quick=1)
        scores = Score(*np.transpose([score(PLANS[name], SEED, run) for run in range(runs)]))
        yield {
            "row": name,
            "runs": runs,
            "recorded": np.median(scores.recorded),
            "calibrated": np.median(scores.calibrated),
            "recorded_equivalent": np.median(scores.recorded_equivalent),
            "calibrated_equivalent": np.median(scores.calibrated_equivalent),
            "worse": int(np.sum(scores.calibrated > scores.recorded)),
            "covered": np.sum(scores.covered) / np.sum(scores.lines),
            "estimated": np.sum(scores.estimated) / np.sum(scores.lines),
            "estimated_covered": np.sum(scores.estimated_covered) / max(np.sum(scores.estimated), 1),
            "poor": int(np.sum(scores.poor)),
            "seconds": np.median(scores.seconds),
        }


def score(plan: Plan, seed: int, run: int) -> Score:
    """Solve one case, calibrate it, and compare with the true lengths."""
    with tempfile.TemporaryDirectory() as folder:
        solved = plan.cases.solve(seed, run, Path(folder))
        trial = exported(solved, plan.export, seed, run)
        result, seconds = timed(
            lambda: jt.calibrate(trial.grid, trial.readings, meter_table=trial.meter_table)
        )
    grid, lines = result.grid, result.lines.iloc[: result.grid.n_lines]
    true = lines["name"].map(solved.factors or {}).fillna(1).to_numpy()
    buses = [grid.bus_index(bus) for bus in trial.meter_table["bus"]]
    factor, errors = lines["factor"].to_numpy(), []
    for share in (np.array(list(map(_conductor_share, grid.lines))), 1):
        recorded = share * grid.impedance_pu[0] / factor
        exact, *paths = (_from_source(grid, recorded * each)[buses] for each in (true, 1, factor))
        errors += [float(np.median(np.abs(path / exact - 1))) for path in paths]
    judged, estimated = ~lines["status"].isin(["open", "fixed"]), lines["status"] == "estimated"
    covered = (lines["low"] <= true) & (true <= lines["high"])
    counts = (int(kind.sum()) for kind in (judged, judged & covered, estimated, estimated & covered))
    return Score(*errors, *counts, result.fit == "poor", seconds)  # type: ignore[call-arg, arg-type]


def _conductor_share(line: jt.Line) -> float:
    """The mean resistance of a line's conductors over that of its single-phase equivalent."""
    if not (line.wiring and line.r_ohm) or line.transformer:
        return 1.0
    return float(np.diagonal(line.wiring.impedance_ohm).real.mean() / line.r_ohm)


def _from_source(grid: jt.Grid, values: Float[np.ndarray, " lines"]) -> Float[np.ndarray, " buses"]:
    """The sum of `values` along the recorded path to each bus."""
    graph, total = grid.graph, np.zeros(grid.n_buses)
    for bus, line in zip(graph.bus, graph.tree_line, strict=True):
        total[bus] = total[graph.head[line]] + values[line]
    return total
