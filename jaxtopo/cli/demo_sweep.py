"""`jaxtopo demo --sweep`: the paper's methods beside `posterior`."""

import signal
from collections.abc import Sequence
from multiprocessing import get_context
from pathlib import Path
from typing import TYPE_CHECKING

from jaxtopo.cli.scores import sweep_report
from jaxtopo.cli.terminal import Report, activity

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from jaxtopo.grid import Grid
    from jaxtopo.sweeps import SweepResult

FEEDER = "ieee37"
METERS = "field"
RUNS = 50
# Each pair of a method and a sample count is a compilation, and those are most of the demo's time.
# The map shows the last of each.
METHODS = ("random", "variance-tree", "detailed", "posterior")
SAMPLES = (12, 50)


def run_sweep(plot: Path | None) -> Report:
    """Its table, and its figure if there is a place for that."""
    from jaxtopo.grid import feeder
    from jaxtopo.reports.plots import save_figure

    # Tracing holds Python's lock, so only processes let the sample counts compile side by side.
    with activity("working"), get_context("spawn").Pool(len(SAMPLES), _leave_interrupts) as pool:
        parts = pool.starmap(_sweep, [(METHODS, samples, RUNS) for samples in SAMPLES])
    results = [result for same_method in zip(*parts, strict=True) for result in same_method]
    heading = f"{FEEDER}: {RUNS} random topologies, {METERS} meters, built-in homes"
    if plot:
        save_figure(_figure(feeder(FEEDER), results, heading), plot)
    return sweep_report(results, heading, *([f"Wrote {plot}."] if plot else []))


def _leave_interrupts() -> None:
    """Ctrl-C is for the parent, which then ends its workers."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)


def _sweep(methods: Sequence[str], samples: int, runs: int) -> list["SweepResult"]:
    from jaxtopo.grid import feeder
    from jaxtopo.simulation import Scenario
    from jaxtopo.startup import start_up
    from jaxtopo.sweeps import sweep

    start_up()
    return sweep(Scenario(feeder(FEEDER), meters=METERS), methods, runs=runs, samples=samples, keep_runs=True)


def _figure(grid: "Grid", results: Sequence["SweepResult"], heading: str) -> "Figure":
    from matplotlib.figure import Figure

    from jaxtopo.reports.plots import plot_errors, plot_topology

    figure = Figure(figsize=(15, 7.5), layout="constrained")
    left, middle, right = figure.subplots(1, 3, width_ratios=(1, 1, 0.9))
    mapped = results[-1]
    first = {key: values[0] for key, values in mapped.per_run.items()}
    plot_topology(grid, first["truth"], title="The true lines of the first run", ax=left)
    plot_topology(
        grid,
        first["b"],
        title=f"{mapped.method}, from {mapped.samples} samples: {first['line_errors']} line errors",
        ax=middle,
    )
    plot_errors(results, title=f"All {RUNS} runs, with 95% intervals", ax=right)
    figure.suptitle(heading, fontweight="bold")
    return figure
