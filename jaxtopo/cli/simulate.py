"""`jaxtopo simulate`."""

import shlex
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from tyro.conf import arg

from jaxtopo.cli.scenario import Preset, ScenarioFlags
from jaxtopo.cli.terminal import Report, activity
from jaxtopo.io.output import paths_of


@dataclass(frozen=True, kw_only=True)
class Simulate(ScenarioFlags):
    """Write a case that verify reads: a grid, readings, earlier loads, and the true state."""

    out: Annotated[Path, arg(metavar="DIR")]
    """The folder to write. An earlier simulated case in it is replaced, unless you have changed it."""
    meters: Preset = "field"
    """The errors: a share of each step; white noise; gain errors, rounding and a moving source; or those with
    service lines, skewed clocks and wrong line lengths."""
    samples: Annotated[int, arg(metavar="T")] = 48
    """The number of voltage steps, one less than the number of readings."""
    json: bool = False
    """Print one JSON object with the names of the files."""

    def run(self) -> Report:
        import equinox as eqx
        import jax
        import numpy as np

        from jaxtopo.cli.case_folder import require_replaceable, write_case
        from jaxtopo.errors import InputError
        from jaxtopo.io.meters import MIN_READINGS
        from jaxtopo.simulation import Scenario
        from jaxtopo.startup import start_up

        start_up()
        if self.samples + 1 < MIN_READINGS:
            raise InputError(f"--samples must be at least {MIN_READINGS - 1} for verify to read the case")
        scenario = self.scenario()
        inputs = paths_of(self.feeder, self.households, self.pv_shape)
        require_replaceable(self.out, inputs, meter_table=scenario.phases > 1)
        with activity("simulating"):
            key = jax.random.fold_in(jax.random.key(self.seed), 0)
            run = eqx.filter_jit(Scenario.run)(scenario, key, self.samples)
        if not run.case.converged:
            raise InputError("the power flow did not converge on this topology; try another --seed")
        files = write_case(self.out, run, self.period)
        moved = int(np.sum(np.asarray(run.case.truth) != scenario.records.recorded))
        words = ["jaxtopo", "verify", str(self.out), files["readings"], "--loads", files["loads"]]
        command = shlex.join([*words, "--meter-table", files["meters"]] if "meters" in files else words)
        summary = (
            f"Wrote a case in which {moved} lines differ from the records; truth.csv has the true state. Try:"
        )
        return Report({"grid": str(self.out), **files}, [summary, command])
