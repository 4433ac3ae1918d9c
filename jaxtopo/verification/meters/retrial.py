"""A second opinion on the phases that the last review leaves open, by the whole likelihood.

A review only compares a meter with what the others predict. The likelihood also knows what the meter's own
load does to those others, which near the source is most of the evidence. But each phase takes a fit, since
the parameters favour the present one. Between neighbouring buses they favour it too much for any use.
"""

from collections.abc import Callable, Sequence

import numpy as np
from jaxtyping import Float
from scipy.special import softmax

from jaxtopo.verification.meters.filing import Filing, MeterRecords
from jaxtopo.verification.meters.groups import group_prior
from jaxtopo.verification.meters.moves import on_phase
from jaxtopo.verification.meters.places import Errors
from jaxtopo.verification.meters.review import Review

# A phase is retried below this probability, for up to so many groups and as many meters.
_SURE, _MOST_CASES = 0.98, 4


def retried(
    records: MeterRecords,
    filing: Filing,
    found: Review,
    errors: Errors,
    costs: Callable[[Sequence[Filing]], Float[np.ndarray, " filings"]],
) -> Review:
    """`found`, with those phases as probable as the `costs` of their filings make them, in nats."""
    places, groups, alone = records.places, list(found.groups), np.ones(len(filing.bus), dtype=bool)
    # A group that is set aside whole may only be on another phase, which nothing else there shows.
    surety = np.array([max(one.probability.values()) * ~filing.aside[one.members].all() for one in groups])
    for index in _least_sure(surety):
        group, phases = groups[index], list(groups[index].probability)
        heard = filing._replace(aside=filing.aside & ~np.isin(np.arange(len(alone)), group.members))
        nats = costs([on_phase(heard, group, phase) for phase in phases])
        chances = softmax(np.log(group_prior(records, group, phases, errors)) - nats)
        groups[index] = group._replace(probability=dict(zip(phases, chances.tolist(), strict=True)))
        filing = on_phase(filing, group, groups[index].likeliest)
    for group in groups:
        alone[group.members] = False

    place, answer, present = (part.copy() for part in (found.place, found.answer, found.present))
    alone &= (places.bus[place] == filing.bus) & ~places.foreign[place] & ~filing.aside
    for meter in _least_sure(np.where(alone, answer / found.site, 1)):
        bus, recorded = records.bus[[meter]], records.phase[meter]
        prior = places.prior(bus, [recorded], errors, np.zeros((1, len(places.bus)), dtype=bool))[0]
        tried = np.flatnonzero((places.bus == filing.bus[meter]) & ~places.foreign & (prior > 0))
        phases, before, after = places.phase[tried].tolist(), filing.phase[:meter], filing.phase[meter + 1 :]
        nats = costs([filing._replace(phase=(*before, phase, *after)) for phase in phases])
        chances = found.site[meter] * softmax(np.log(prior[tried]) - nats)
        place[meter], answer[meter] = tried[chances.argmax()], chances.max()
        present[meter] = chances @ (places.phase[tried] == filing.phase[meter])
    return found._replace(place=place, answer=answer, present=present, groups=groups)


def _least_sure(surety: Float[np.ndarray, " cases"]) -> list[int]:
    return [index for index in np.argsort(surety)[:_MOST_CASES].tolist() if surety[index] < _SURE]
