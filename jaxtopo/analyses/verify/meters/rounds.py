"""Search the lines and review the meters in turn, until each agrees with the other."""

from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxtopo.analyses.verify.meters.filing import Filing, MeterRecords
from jaxtopo.analyses.verify.meters.hearing import Hearing
from jaxtopo.analyses.verify.meters.moves import Check, refiled, suspects
from jaxtopo.analyses.verify.meters.places import Errors
from jaxtopo.analyses.verify.meters.retrial import retried
from jaxtopo.analyses.verify.meters.review import Review, review
from jaxtopo.analyses.verify.meters.shuffled import look_shuffled
from jaxtopo.analyses.verify.meters.witness import Witness
from jaxtopo.analyses.verify.parts import latest
from jaxtopo.analyses.verify.reach import WIDESPREAD
from jaxtopo.analyses.verify.searcher import LARGE_GRID, Searcher
from jaxtopo.analyses.verify.solved import Question, Solved
from jaxtopo.analyses.verify.switching import prepare_switching
from jaxtopo.analyses.verify.unrecorded import prepare_unrecorded
from jaxtopo.likelihoods.field.misfit import ordinary
from jaxtopo.likelihoods.field.model import FieldModel
from jaxtopo.likelihoods.field.parameters import Parameters
from jaxtopo.likelihoods.field.prediction import predict
from jaxtopo.measurements.readings import Readings, as_measured
from jaxtopo.support.arrays import to_jax
from jaxtopo.support.programs import brief

# With fewer folds, more neighbours are held out with each meter, and fewer errors show.
_FOLDS, _UNCHECKED_FOLDS = 8, 4
_MOST_ROUNDS = 6
# One stray meter in so many changes too little for the others to be worth another round.
_NEGLIGIBLE = 200
# With fewer meters or readings than this, too few are left to say where a meter belongs.
_FEWEST = 8


class Settled(NamedTuple):
    """The end of the rounds.

    Attributes:
        solved: The last search, which is a full one unless the labels are shuffled.
        filing: Where it took the meters to be.
        seen: The last review of each meter; None if there was none.
        lost: The suspects, if they are too many to set aside.
    """

    solved: Solved
    filing: Filing
    seen: Review | None
    lost: Bool[np.ndarray, " meters"]


class _Round(NamedTuple):
    """A review; the same with earlier ones of the meters set aside; its suspects; and the misfits."""

    last: Review
    seen: Review
    doubted: Bool[np.ndarray, " meters"]
    misfit: Bool[np.ndarray, " meters"]
    errors: Errors


def settle(question: Question, records: MeterRecords, check: Collection[Check]) -> Settled:
    """Meters are moved as far as `check` allows, and else set aside."""
    question = question._replace(movable=bool(check))
    needed = records.places.bus if "connections" in check else records.bus
    keep = np.isin(np.arange(question.grid.n_buses), needed)
    read = np.asarray(question.readings.observed).sum(axis=0) >= 2
    filing, seen, none = records.as_filed(), None, np.zeros_like(read)
    shuffled = look_shuffled(records, np.asarray(question.readings.with_gaps()), read)
    if shuffled or min(read.sum(), question.readings.samples + 1) < _FEWEST:
        return Settled(Solved(question, keep, rough=shuffled), filing, None, read & shuffled)
    solved = Solved(question, keep, rough=bool(check), factors="connections" not in check, meanwhile=_prepare)

    def asked(filing: Filing) -> Question:
        grid, meters = records.applied(filing)
        return question._replace(grid=grid, meters=meters, readings=_without(question.readings, filing.aside))

    def reviewed(solved: Solved, filing: Filing, earlier: Review | None) -> _Round:
        errors = records.errors(filing, phases="phases" in check, connections="connections" in check)
        misfit = np.asarray(solved.found.misfit)[solved.rows[filing.bus]] > 1
        for model in _models(solved, again=bool(check and misfit.any())):
            witness = Witness(records.applied(filing)[0], model, solved.found.b, solved.rows)
            hearing = Hearing(records, filing, witness, _FOLDS if check else _UNCHECKED_FOLDS)
            last = review(hearing, errors, _FOLDS if "phases" in check else _UNCHECKED_FOLDS)
            if (doubted := suspects(records, filing, last, misfit)).any():
                break
        return _Round(last, last.keeping(earlier, filing.aside) if earlier else last, doubted, misfit, errors)

    def costs(filings: Sequence[Filing]) -> Float[np.ndarray, " filings"]:
        return solved.costs([*map(asked, filings)])

    for done in range(_MOST_ROUNDS):
        last, seen, doubted, misfit, errors = reviewed(solved, filing, seen)
        negligible = read.sum() // _NEGLIGIBLE if check or done else 0
        many = doubted.sum() > negligible or (doubted & misfit).any()
        if not (solved.rough or many) or done == _MOST_ROUNDS - 1:
            break
        # While some meters can still be moved, the cases of those that cannot are not clear.
        better = refiled(records, filing, last, check) or filing._replace(aside=filing.aside | doubted)
        if better.aside.sum() > WIDESPREAD * read.sum():
            full = Solved(asked(filing), keep, rough=False) if solved.rough else solved
            return Settled(full, filing, seen, better.aside)
        filing = better
        solved = Solved(asked(filing), keep, rough=bool(many) and done < _MOST_ROUNDS - 2, after=solved)
    if seen and "phases" in check and records.phased and question.grid.n_buses <= LARGE_GRID:
        seen, better = retried(records, filing, seen, errors, costs)
        # The fit, and the review of the buses, were those of the wrong phase.
        changed = records.applied(better)[1] != records.applied(filing)[1]
        if changed and (misfit.any() or "connections" in check):
            filing, solved = better, Solved(asked(better), keep, rough=False)
            _, seen, _, _, errors = reviewed(solved, filing, seen)
            seen, _ = retried(records, filing, seen, errors, costs)
    return Settled(solved, filing, seen, none)


def _models(solved: Solved, *, again: bool) -> Iterator[FieldModel]:
    """The fitted one, and `again` with what single meters have cut back to the ordinary.

    A misfiled meter can pass for the true voltage of its bus, and its neighbour for a noisy one.
    """
    yield (model := latest(solved.found.likelihood, solved.question.loads, solved.question.readings))
    if again:
        yield model.with_parameters(_ordinary(solved.found.likelihood))


@brief
def _ordinary(model: FieldModel) -> Parameters:
    return model.at(ordinary(model)).parameters


def _prepare(question: Question, searcher: Searcher, likelihood: FieldModel) -> None:
    """Begin to compile what follows a search: the review, and the direct tests for faults."""
    model = latest(likelihood, question.loads, question.readings)
    predict.prepare(model, to_jax(searcher.starts[0]), model.window.metered)
    prepare_switching(searcher, likelihood)
    if question.grid.n_buses <= LARGE_GRID:
        prepare_unrecorded(question.grid, likelihood)


def _without(readings: Readings, aside: Bool[np.ndarray, " meters"]) -> Readings:
    if not aside.any():
        return readings
    voltage, p_kw, q_kvar = (
        None if part is None else np.where(aside, np.nan, part)
        for part in (readings.with_gaps(), readings.p_kw, readings.q_kvar)
    )
    assert voltage is not None
    return as_measured(voltage, p_kw, q_kvar)
