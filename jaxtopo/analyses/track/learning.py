"""What the first readings give a tracker: the sizes of the loads and errors, and a topology to start from."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from jaxtopo.analyses.verify.meters.filing import MeterRecords
from jaxtopo.analyses.verify.meters.rounds import settle
from jaxtopo.analyses.verify.meters.verdicts import aside_note
from jaxtopo.analyses.verify.searcher import closed_loops
from jaxtopo.analyses.verify.solved import Question, Solved
from jaxtopo.analyses.verify.switching import switching_in
from jaxtopo.analyses.verify.ties import nearest_to_records
from jaxtopo.costs import Cost
from jaxtopo.errors import some
from jaxtopo.likelihoods.field.customers import loaded_buses
from jaxtopo.likelihoods.field.model import FieldModel
from jaxtopo.priors import LastStatePrior

# Among switchings that the meters cannot tell apart, one that goes back to the records is the likelier.
_CHANGED = 0.35


class Learnt(NamedTuple):
    """The model, on the grid of `question`, which holds the readings that it was fitted to.

    Attributes:
        start: The topology of the first reading.
        unsure: The lines whose state in that is in doubt.
    """

    question: Question
    likelihood: FieldModel
    prior: Cost
    start: Bool[np.ndarray, " lines"]
    unsure: Bool[np.ndarray, " lines"]
    notes: list[str]


def learn(question: Question) -> Learnt:
    """If these readings hold a switching, the model comes from the longer part."""
    records = MeterRecords(question.grid, question.meters, loaded_buses(question.loads), {})
    settled, first = settle(question, records, ()), None
    while not settled.solved.rough and (row := switching_in(settled.solved)):
        question, later = question.within(0, row), question.after(row)
        if later.readings.samples > question.readings.samples:
            first, question = first or Solved(question, settled.solved.kept, rough=False), later
        settled = settle(question, records, ())

    solved = settled.solved
    grid, found, began = solved.question.grid, solved.found, (first or solved).found
    chance = np.asarray(began.probability)
    start = nearest_to_records(grid, np.asarray(began.b) > 0, chance)
    loops = max(closed_loops(grid, state) for state in (start, np.asarray(found.b) > 0, grid.recorded))
    model = found.likelihood.allowing(0 if question.topology == "radial" else min(loops + 1, grid.n_loops))
    notes = aside_note(records, settled.filing.aside, ())
    if solved.rough or found.poor_fit:
        worst = [grid.bus_names[bus] for bus in np.argsort(-np.asarray(found.misfit))[:3]]
        notes.append(
            f"No topology explains the first readings, least of all at bus {some(worst)}, so events near "
            "there may be wrong. Run verify on a day of them."
        )
    prior = solved.searcher.prior_for(model) + LastStatePrior(grid.recorded, _CHANGED)
    return Learnt(solved.question, model, prior, start, np.asarray(began.undetermined), notes)
