"""`jaxtopo demo`."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from tyro.conf import arg

from jaxtopo.cli.demo_sweep import RUNS, run_sweep
from jaxtopo.cli.inputs import check_outputs
from jaxtopo.cli.terminal import Report, activity, tell
from jaxtopo.cli.verify import display
from jaxtopo.io.output import is_figure, is_page, together
from jaxtopo.support.text import readable_time

if TYPE_CHECKING:
    import pandas as pd

    from jaxtopo.grid import Grid

FEEDER, OPENED, CLOSED = "ieee123", "18-135", "151-300"
# The part after the switching is padded to the same length as the whole, and so compiles nothing more.
READINGS, SWITCHED = 97, 20
_START = "2025-06-16 08:20"


@dataclass(frozen=True, kw_only=True)
class Demo:
    """Find an unrecorded switching on the IEEE 123-bus feeder from simulated meters, with evidence."""

    plot: Annotated[Path, arg(metavar="FILE")] = Path("jaxtopo-demo.png")
    """Where the figure goes. The report goes beside it, as .html."""
    sweep: bool = False
    """In place of that, compare the methods on 50 random topologies of the IEEE 37-bus feeder."""
    json: bool = False
    """Print one JSON object, which holds that comparison too."""

    def run(self) -> Report:
        page = self.plot.with_suffix(".html") if self.plot.name else self.plot
        check_outputs((), (self.plot, is_figure))
        if self.sweep:
            tell("progress", f"compiling and solving {RUNS} runs; the first time takes a minute or two")
            return run_sweep(self.plot)
        check_outputs((), (page, is_page))
        tell("progress", "simulating eight hours of smart meters; the first time takes up to a minute in all")

        from jaxtopo.fleet import verify
        from jaxtopo.grid import feeder
        from jaxtopo.startup import start_up

        start_up()
        grid = feeder(FEEDER)
        readings = _readings(grid)
        tell("progress", "compiling, and searching for the topology")
        with activity("working"):
            result = verify(FEEDER, readings, switches_only=True, topology="radial")
            with together():
                result.plot(self.plot)
                result.to_html(page)
        when = readable_time(readings["time"][SWITCHED].isoformat())
        story = (
            f'What happened: at {when} a crew opened "{OPENED}" and closed "{CLOSED}", and told nobody. The '
            "recorded line lengths are 20% off, and the meters have service lines and skewed clocks. From "
            "their voltages alone, verify finds:"
        )
        shown = [story, "", *display(result), "", f"Wrote {self.plot}, and {page} with the evidence."]
        return Report({"verify": result.to_dict()} | (run_sweep(None).data if self.json else {}), shown)


def _readings(grid: "Grid") -> "pd.DataFrame":
    """The same homes and meters, first on the recorded topology and then on the other."""
    import equinox as eqx
    import jax
    import numpy as np
    import pandas as pd

    from jaxtopo.simulation import Scenario

    scenario, case = Scenario(grid, meters="installed", own_loads=True), eqx.filter_jit(Scenario.case)
    before, after = (
        np.asarray(case(scenario, jax.random.key(0), READINGS - 1, topology=1.0 * b).readings.voltage_pu)
        for b in (grid.recorded, grid.recorded ^ np.isin(grid.line_names, (OPENED, CLOSED)))
    )
    times = pd.date_range(_START, periods=READINGS, freq="5min", name="time")
    table = pd.DataFrame(np.vstack([before[:SWITCHED], after[SWITCHED:]]), times, grid.bus_names)
    return table.loc[:, grid.bus_values("load_kw") > 0].reset_index()
