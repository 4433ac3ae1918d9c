"""From what was read to the question that a search answers."""

from collections.abc import Sequence
from itertools import compress

import numpy as np
from jaxtyping import Float

from jaxtopo.analyses.verify.loads import choose_loads
from jaxtopo.analyses.verify.scope import Scope, find_scope
from jaxtopo.analyses.verify.searcher import PartOf
from jaxtopo.analyses.verify.solved import Question, Topology
from jaxtopo.costs import Objective, pinned_by
from jaxtopo.grid import Grid, Line
from jaxtopo.io.meters import LoadData, MeterData
from jaxtopo.measurements.readings import as_measured
from jaxtopo.priors import default_probabilities
from jaxtopo.support.arrays import checked, to_jax


def beliefs(
    lines: Sequence[Line], live: int, prior: Objective | None, *, switches_only: bool
) -> Float[np.ndarray, " lines"]:
    """Each line's own prior probability of being closed, with the pins of `prior` on the first `live`."""
    believed = default_probabilities(lines, line=1.0 if switches_only else 0.9 if prior is None else 0.5)
    lower, upper = (
        np.asarray(checked("a bound of the prior", bound, (), (live,))) for bound in pinned_by(prior)
    )
    believed[:live] = np.where(lower > 0, 1, np.where(upper < 1, 0, believed[:live]))
    return believed


def question_of(
    whole: Grid,
    believed: Float[np.ndarray, " lines"],
    data: MeterData,
    history: LoadData | None,
    topology: Topology,
    prior: Objective | None = None,
) -> tuple[Scope, Question, list[str]]:
    """The part of the grid that these readings speak about, the question on it, and notes on its loads."""
    read = [meter.bus for meter in compress(data.meters, np.isfinite(data.voltage_pu).sum(axis=0) >= 2)]
    scope = find_scope(whole, believed, np.isin(whole.bus_names, read))
    if prior is not None:
        elsewhere = 1.0 * (whole.recorded & (believed > 0))
        prior = PartOf(prior, to_jax(elsewhere), to_jax(np.flatnonzero(scope.lines)))
    spectrum, notes = choose_loads(scope, whole, data, history)
    kept = scope.buses[[whole.bus_index(meter.bus) for meter in data.meters]]
    p_kw, q_kvar = (None if power is None else power[:, kept] for power in (data.p_kw, data.q_kvar))
    window, meters = as_measured(data.voltage_pu[:, kept], p_kw, q_kvar), tuple(compress(data.meters, kept))
    return scope, Question(scope.grid, spectrum, window, meters, topology, prior), notes
