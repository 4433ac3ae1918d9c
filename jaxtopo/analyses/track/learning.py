"""What the first readings give a tracker: the sizes of the loads and errors, and a topology to start from."""

from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Bool

from jaxtopo.analyses.common.posing import Study
from jaxtopo.analyses.common.solving import closed_loops
from jaxtopo.analyses.verify import judge, meter_notes
from jaxtopo.constants import DECISIVE
from jaxtopo.costs import Cost
from jaxtopo.errors import some
from jaxtopo.likelihoods.field import BandedLikelihood, RadialFieldLikelihood
from jaxtopo.measurements.readings import as_measured
from jaxtopo.priors import BernoulliPrior, CountPrior, LastStatePrior

# Among switchings that the meters cannot tell apart, one that goes back to the records is the likelier.
_CHANGED = 0.35


class Learnt(NamedTuple):
    """The model, on the grid of `study`, which holds the readings that it was fitted to.

    Attributes:
        start: The topology of the first reading.
        unsure: The lines whose state in that is in doubt.
    """

    study: Study
    likelihood: BandedLikelihood
    prior: Cost
    start: Bool[np.ndarray, " lines"]
    unsure: Bool[np.ndarray, " lines"]
    notes: list[str]


def learn(study: Study) -> Learnt:
    """If these readings hold a switching, the model comes from the longer part."""
    began = judged = judge(study)
    while began.switchings:
        began = judge(study.within(0, began.switchings[0]))
    judged = max(began, judged, key=lambda one: one.solution.study.readings.samples)
    study, notes = judged.solution.study, meter_notes(judged)
    grid, readings = study.grid, np.where(judged.assignment.aside, np.nan, study.readings.with_gaps())

    loops = max(closed_loops(study, state) for state in (began.closed, judged.closed, grid.recorded))
    model = RadialFieldLikelihood(grid, study.loads, as_measured(readings, None, None), meters=study.meters)
    problem = model.problem.allowing(0 if study.topology == "radial" else min(loops + 1, grid.n_loops))
    model = eqx.tree_at(lambda old: old.problem, model, problem).fit(1.0 * judged.closed)
    if (misfit := judged.misfit).max() > 1:
        worst = [grid.bus_names[bus] for bus in np.argsort(-misfit)[:3]]
        notes.append(
            f"No topology explains the first readings, least of all at bus {some(worst)}, so events near "
            "there may be wrong. Run verify on a day of them."
        )
    # This spread gives one closed loop more or fewer its odds.
    count = CountPrior(grid.recorded.sum(), (-2 * np.log(study.constants.loop_odds)) ** -0.5)
    prior = BernoulliPrior.from_grid(grid) + count + LastStatePrior(grid.recorded, _CHANGED)
    chance = began.solution.by_line(np.asarray(began.solution.found.probability))
    return Learnt(study, model, prior, began.closed, np.abs(began.closed - chance) > 1 - DECISIVE, notes)
