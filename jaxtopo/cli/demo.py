"""`jaxtopo demo`."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from tyro.conf import arg

from jaxtopo.cli.scores import sweep_report
from jaxtopo.cli.terminal import Report, progress_display

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from jaxtopo.grid import Grid
    from jaxtopo.sweeps import SweepResult

FEEDER = "ieee37"
METERS = "field"
RUNS = 50
# Each pair of a method and a sample count is a compilation, and those are most of the demo's time.
# The map shows the last of each.
METHODS = ("variance-tree", "simplified", "detailed", "posterior")
SAMPLES = (12, 50)


@dataclass(frozen=True, kw_only=True)
class Demo:
    """Find 50 random topologies of the IEEE 37-bus feeder from simulated voltages, and draw the result."""

    plot: Annotated[Path, arg(metavar="FILE")] = Path("jaxtopo-demo.png")
    """Where the figure goes."""
    json: bool = False
    """Print one JSON object in place of the table."""

    def run(self) -> Report:
        from jaxtopo.cli.startup import start_up
        from jaxtopo.grid import feeder
        from jaxtopo.plots import require_writable, save_figure
        from jaxtopo.simulation import Scenario
        from jaxtopo.sweeps import sweep

        start_up()
        require_writable(self.plot)
        grid = feeder(FEEDER)
        with progress_display() as progress:
            scenario = Scenario(grid, meters=METERS)
            results = sweep(scenario, METHODS, runs=RUNS, samples=SAMPLES, keep_runs=True, progress=progress)
        heading = f"{FEEDER}: {RUNS} random topologies, {METERS} meters, built-in homes"
        save_figure(_figure(grid, results, heading), self.plot)
        return sweep_report(results, heading, f"Wrote {self.plot}.")


def _figure(grid: "Grid", results: Sequence["SweepResult"], heading: str) -> "Figure":
    from matplotlib.figure import Figure

    from jaxtopo.plots import plot_errors, plot_topology

    figure = Figure(figsize=(15, 7.5), layout="constrained")
    left, middle, right = figure.subplots(1, 3, width_ratios=(1, 1, 0.9))
    mapped = results[-1]
    first = {key: values[0] for key, values in mapped.per_run.items()}
    plot_topology(grid, first["truth"], title="The true lines of the first run", ax=left)
    plot_topology(
        grid,
        first["b"],
        probability=first.get("probability") if first["ok"] else None,
        title=f"{mapped.method}, from {mapped.samples} samples: {first['line_errors']} line errors",
        ax=middle,
    )
    plot_errors(results, title=f"All {RUNS} runs, with 95% intervals", ax=right)
    figure.suptitle(heading, fontweight="bold")
    return figure
