"""A second opinion on the phases that the last review leaves open, by the whole likelihood.

A review only compares a meter with what the others predict. The likelihood also knows what the meter's own
load does to those others, which near the source is most of the evidence. But each phase takes a fit, since
the parameters favour the present one. Between neighbouring buses they favour it too much for any use.
"""

from collections.abc import Callable, Sequence

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import softmax

from jaxtopo.analyses.verify.meters.filing import Filing, MeterRecords
from jaxtopo.analyses.verify.meters.groups import group_prior
from jaxtopo.analyses.verify.meters.moves import on_phase
from jaxtopo.analyses.verify.meters.places import Errors
from jaxtopo.analyses.verify.meters.review import Review

# A phase is retried if it leaves this much doubt, or the second against the records: for up to so many groups
# and as many meters.
_DOUBT, _DOUBT_IF_CHANGED, _MOST_CASES = 0.02, 0.004, 4
# A short fit may end some nats from its best, so its evidence is tempered further.
_CAUTION = 1.5


def retried(
    records: MeterRecords,
    filing: Filing,
    found: Review,
    errors: Errors,
    costs: Callable[[Sequence[Filing]], Float[np.ndarray, " filings"]],
) -> tuple[Review, Filing]:
    """`found` with those phases as probable as their `costs` in nats make them, and the likeliest filing."""
    places, groups, alone = records.places, list(found.groups), np.ones(len(filing.bus), dtype=bool)
    # A group that is set aside whole may only be on another phase, which nothing else there shows.
    surety = np.array([max(one.probability.values()) * ~filing.aside[one.members].all() for one in groups])
    changed = np.array([records.phase[one.members[0]] != one.likeliest for one in groups], dtype=bool)
    for index in _least_sure(surety, changed):
        group, phases = groups[index], list(groups[index].probability)
        heard = filing._replace(aside=filing.aside & ~np.isin(np.arange(len(alone)), group.members))
        nats = costs([on_phase(heard, group, phase) for phase in phases])
        chances = softmax(np.log(group_prior(records, group, phases, errors)) - nats / _CAUTION)
        groups[index] = group._replace(probability=dict(zip(phases, chances.tolist(), strict=True)))
        if groups[index].likeliest != group.phase:
            filing = on_phase(heard, group, groups[index].likeliest)
    for group in groups:
        alone[group.members] = False

    place, answer, present = (part.copy() for part in (found.place, found.answer, found.present))
    alone &= (places.bus[place] == filing.bus) & ~places.foreign[place] & ~filing.aside
    for meter in _least_sure(np.where(alone, answer / found.site, 1), places.phase[place] != records.phase):
        bus, recorded = records.bus[[meter]], records.phase[meter]
        prior = places.prior(bus, [recorded], errors, np.zeros((1, len(places.bus)), dtype=bool))[0]
        tried = np.flatnonzero((places.bus == filing.bus[meter]) & ~places.foreign & (prior > 0))
        phases, before, after = places.phase[tried].tolist(), filing.phase[:meter], filing.phase[meter + 1 :]
        nats = costs([filing._replace(phase=(*before, phase, *after)) for phase in phases])
        chances = found.site[meter] * softmax(np.log(prior[tried]) - nats / _CAUTION)
        place[meter], answer[meter] = tried[chances.argmax()], chances.max()
        present[meter] = chances @ (places.phase[tried] == filing.phase[meter])
        filing = filing._replace(phase=(*before, phases[chances.argmax()], *after))
    return found._replace(place=place, answer=answer, present=present, groups=groups), filing


def _least_sure(surety: Float[np.ndarray, " cases"], changed: Bool[np.ndarray, " cases"]) -> list[int]:
    doubt = (1 - surety) / np.where(changed, _DOUBT_IF_CHANGED, _DOUBT)
    return [index for index in np.argsort(-doubt)[:_MOST_CASES].tolist() if doubt[index] > 1]
