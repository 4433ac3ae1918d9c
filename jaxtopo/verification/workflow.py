"""`verify`: read, infer, and give each line its verdict."""

from collections.abc import Sequence
from itertools import compress
from typing import get_args

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jaxtopo.arrays import require_float64
from jaxtopo.errors import InputError, some, unknown_name
from jaxtopo.grid import Line
from jaxtopo.inference.posterior import DECISIVE, Posterior
from jaxtopo.io.grids import GridSource, import_grid
from jaxtopo.io.loads import import_loads
from jaxtopo.io.options import INFER, TableOptions
from jaxtopo.io.readings import import_readings
from jaxtopo.io.tables import Source
from jaxtopo.priors import default_probabilities
from jaxtopo.readings import Readings
from jaxtopo.text import printable
from jaxtopo.threads import one_blas_thread
from jaxtopo.verification.loads import choose_loads
from jaxtopo.verification.report import Alternative, Verification
from jaxtopo.verification.scope import find_scope
from jaxtopo.verification.strategy import Topology, infer
from jaxtopo.verification.window import latest_loads, latest_readings

_LEAST_ALTERNATIVE = 0.001
_MOST_MISFITS = 20


def verify(
    grid: GridSource,
    readings: Source,
    *,
    loads: Source | None = None,
    switches_only: bool = False,
    topology: Topology = "auto",
    options: TableOptions = INFER,
) -> Verification:
    """Tell which lines are closed, and which differ from the records.

    Args:
        grid: A `Grid`, a bundled name, a pandapower net, a pair of data frames (buses, lines), or the path
            of a folder of CSV tables, a pandapower `.json` or an OpenDSS `.dss`.
        readings: A file or data frame of voltages, wide or long, with kW and kvar if they were metered.
        loads: A file or data frame of loads from an earlier period.
        switches_only: Take every line without a switch to be closed, unless it is recorded as open.
        topology: `"radial"` allows only trees, and `"meshed"` any number of closed loops. `"auto"` looks
            for loops in grids of up to 400 buses.
        options: What settles ambiguity in the tables.

    Raises:
        InputError: if the input is unreadable or ambiguous.
    """
    require_float64()
    if topology not in get_args(Topology):
        raise unknown_name("topology", topology, get_args(Topology))
    imported = import_grid(grid, options=options)
    whole, dead = imported.grid, [bus.name for bus in imported.dead_buses]
    meters = import_readings(readings, whole, options, ignore_buses=dead, base_volts=imported.volts)
    meters = latest_readings(meters) if options.start is None else meters
    history = None if loads is None else latest_loads(import_loads(loads, whole, options, ignore_buses=dead))

    lines = (*whole.lines, *imported.dead_lines)
    prior = default_probabilities(lines, line=1.0 if switches_only else 0.9)
    scope = find_scope(whole, prior[: whole.n_lines], np.isfinite(meters.voltage_pu).sum(axis=0) >= 2)
    spectrum, load_notes = choose_loads(scope, meters, history)
    p_kw, q_kvar = (
        None if power is None else power[:, scope.buses] for power in (meters.p_kw, meters.q_kvar)
    )
    with one_blas_thread():
        outcome = infer(
            scope.grid,
            spectrum,
            Readings(meters.voltage_pu[:, scope.buses], p_kw=p_kw, q_kvar=q_kvar),
            topology,
        )
        found = outcome.found
        if not found.ok:
            raise InputError(
                "no topology has a finite likelihood; check the units of the impedances and loads"
            )

    # A line that the readings cannot judge keeps its recorded state and its prior.
    best = outcome.closed
    blind = scope.unseen(best)
    seen = ~(blind | outcome.unjudged)
    judged = np.flatnonzero(scope.lines)[seen]
    closed = np.where((prior == 0) | (prior == 1), prior == 1, [line.closed for line in lines])
    probability = prior.copy()
    closed[judged], probability[judged] = best[seen], np.asarray(found.probability)[seen]
    undetermined = np.abs(closed - probability) > 1 - DECISIVE
    if found.poor_fit:
        undetermined[: whole.n_lines] |= whole.on_loop & (prior[: whole.n_lines] % 1 > 0)

    notes = [*imported.notes, *meters.notes, *(history.notes if history else ()), *load_notes, *outcome.notes]
    if hidden := list(compress(scope.grid.line_names, blind & (scope.grid.line_values("prior") < 1))):
        notes.append(f"No meter lies beyond these lines, so they keep their recorded state: {some(hidden)}.")
    misfit = np.asarray(found.misfit)
    worst = [
        scope.grid.bus_names[i]
        for i in np.argsort(-misfit)[:_MOST_MISFITS]
        if found.poor_fit and misfit[i] > 1
    ]
    if found.poor_fit:
        notes.insert(0, _poor_fit(worst, imported.three_phase))
    return Verification(
        fit="poor" if found.poor_fit else "good",
        lines=_table(lines, closed, probability, undetermined),
        warnings=tuple(map(printable, notes)),
        misfit_buses=tuple(worst),
        alternatives=_alternatives(scope.grid.line_names, best, found),
        grid=whole,
    )


def _poor_fit(worst: list[str], three_phase: bool) -> str:
    where = f", least of all at bus {some(worst)}" if worst else ""
    unbalance = "unbalance between the phases, " if three_phase else ""
    return (
        f"No topology explains the readings{where}. Look for {unbalance}meters mapped to the wrong bus, "
        "a line missing from the grid, or a switching within the window (--start and --end narrow it)."
    )


def _table(
    lines: Sequence[Line],
    closed: np.ndarray,
    probability: Float[np.ndarray, " lines"],
    undetermined: np.ndarray,
) -> pd.DataFrame:
    recorded = np.array([line.closed for line in lines])
    return pd.DataFrame(
        {
            "name": [line.name for line in lines],
            "from_bus": [line.from_bus for line in lines],
            "to_bus": [line.to_bus for line in lines],
            "recorded": recorded,
            "closed": closed,
            "probability": probability.round(6),
            "verdict": np.select(
                [undetermined, closed != recorded], ["undetermined", "differs"], "confirmed"
            ),
        }
    )


def _alternatives(
    names: Sequence[str], best: Bool[np.ndarray, " lines"], found: Posterior
) -> tuple[Alternative, ...]:
    return tuple(
        Alternative(
            tuple(compress(names, best & ~other)), tuple(compress(names, other & ~best)), round(weight, 6)
        )
        for other, weight in zip(np.asarray(found.topologies) > 0, found.weights.tolist(), strict=True)
        if weight >= _LEAST_ALTERNATIVE and (other != best).any()
    )
