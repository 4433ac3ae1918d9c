"""What is in doubt before the advice: by the records alone, or after `verify`."""

from itertools import compress
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxtopo.analyses.advise.conditions import Conditions
from jaxtopo.analyses.common.loads import choose_loads
from jaxtopo.analyses.common.posing import beliefs
from jaxtopo.analyses.common.scope import find_scope
from jaxtopo.analyses.common.window import latest_loads
from jaxtopo.analyses.verify import Verification
from jaxtopo.grid import Grid
from jaxtopo.grid.graph import energized
from jaxtopo.io.inputs import Records
from jaxtopo.io.meters import MeterData
from jaxtopo.io.tables import Source
from jaxtopo.measurements.loads import LoadSpectrum
from jaxtopo.measurements.meter import Meter
from jaxtopo.simulation import Meters

# No verdict is taken as surer than this.
_LEAST_WEIGHT = 1e-4


class Doubt(NamedTuple):
    """A grid whose lines may all be closed.

    Attributes:
        start: Its likeliest topology.
        weights: How likely each line is to be the open one of its loop; zero if it cannot be.
        read: The meters that have readings.
        readings: How many.
        findings: The sets of lines that those leave undetermined.
    """

    grid: Grid
    loads: LoadSpectrum
    conditions: Conditions
    start: Bool[np.ndarray, " lines"]
    weights: Float[np.ndarray, " lines"]
    notes: tuple[str, ...]
    read: tuple[Meter, ...] = ()
    readings: int = 0
    findings: tuple[list[str], ...] = ()


def before_readings(
    records: Records, loads: Source | None, errors: Meters, samples: int, *, switches_only: bool
) -> Doubt:
    """The lines as probable as the prior of `verify` has them."""
    whole = records.imported.grid
    believed = beliefs(whole.lines, whole.n_lines, None, switches_only=switches_only)
    scope = find_scope(whole, believed, energized(whole.source, whole.ends[believed > 0]))
    history = None if loads is None else latest_loads(records.loads(loads))
    nothing = MeterData(np.arange(samples), None, np.zeros((samples, 0)), None, None, (), ())
    spectrum, notes = choose_loads(scope, whole, nothing, history)
    notes = (
        [*history.notes, *notes] if history else ["With no readings, the grid's nominal loads are assumed."]
    )
    weights = 1 / believed[scope.lines] - 1
    start = scope.grid.recorded | (weights == 0)
    conditions = Conditions.of_preset(errors, spectrum)
    return Doubt(scope.grid, spectrum, conditions, start, weights, (*records.notes, *notes))


def after_readings(result: Verification) -> Doubt:
    """The lines as probable as `verify` has them."""
    assert result.bench is not None and result.bench.solution is not None
    (grid, loads, readings, meters, *_), model = result.bench.study, result.bench.solution.problem
    lines = result.lines.set_index("name").loc[list(grid.line_names)]
    weights = (grid.line_values("prior") < 1) * np.maximum(1 - lines["probability"].to_numpy(), _LEAST_WEIGHT)
    grouped = [list(group.lines) for group in result.groups]
    unsure = result.findings["name"][result.findings["verdict"] == "undetermined"]
    alone = [[name] for name in unsure if not any(name in group for group in grouped)]
    read = tuple(compress(meters, result.bench.study.metered))
    seen = result.warnings, read, readings.samples + 1, (*grouped, *alone)
    return Doubt(grid, loads, Conditions.of_fit(model), lines["closed"].to_numpy(), weights, *seen)
