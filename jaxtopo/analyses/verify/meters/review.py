"""One look at every meter: from the costs of its places to the probabilities of its answers."""

from itertools import chain, islice
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxtopo.analyses.verify.meters.groups import Group, weighed_groups
from jaxtopo.analyses.verify.meters.hearing import Hearing, Priced
from jaxtopo.analyses.verify.meters.places import Errors, Places

# At least this share of the meters is taken to be at its site. If other sites lead theirs by more nats than
# chance would give, as when customers' loads are alike, then that evidence is tempered until they do not.
_RIGHT, _LURE, _SAMPLE_CHUNKS = 0.8, 2.0, 8
# A meter that leaves far more than the others do, even at its best place, is rather on another grid.
# In logarithms of power: the least spread among meters; and in nats, the most that this counts.
_LEAST_SPREAD, _MOST_ODD = 0.6, 4.0


class Review(NamedTuple):
    """For each meter, given the phase of its group. A meter that was not heard has NaN.

    Attributes:
        place: The likeliest place of its likeliest answer.
        answer: The probability of that answer.
        site: That of its site, on whichever phase.
        present: That of the answer that it is filed under now.
        recorded: That of the recorded site.
        groups: The groups.
    """

    place: Int[np.ndarray, " meters"]
    answer: Float[np.ndarray, " meters"]
    site: Float[np.ndarray, " meters"]
    present: Float[np.ndarray, " meters"]
    recorded: Float[np.ndarray, " meters"]
    groups: list[Group]

    def keeping(self, earlier: "Review", meters: Bool[np.ndarray, " meters"]) -> "Review":
        """This review, with what an earlier one found for the meters that have since been set aside."""
        parts = (np.where(meters, old, new) for old, new in zip(earlier[:-1], self[:-1], strict=True))
        kept = [group._replace(members=group.members[meters[group.members]]) for group in earlier.groups]
        return Review._make([*parts, [*self.groups, *(group for group in kept if len(group.members))]])


def review(hearing: Hearing, errors: Errors, group_folds: int) -> Review:
    """Where the other meters would put each."""
    records, at, rest = hearing.records, hearing.at, hearing.priced(errors)
    places, (low, middle, high) = records.places, hearing.yardstick.quartiles
    site, found = places.site_of[places.bus], np.full((5, len(at)), np.nan)

    def lure(some: Priced) -> Float[np.ndarray, " meters"]:
        here = site == site[at[some.meters], None, None]
        return np.asarray(some.costs.min(axis=(1, 2), where=here, initial=np.inf))

    def weigh(some: Priced) -> Priced:
        """Enter these meters, and give back those that are probably not at their recorded site."""
        away, base = site != site[at[some.meters], None, None], lure(some)[:, None, None]
        costs = np.where(away, base + (some.costs - base) / heat, some.costs)
        weights = np.exp(costs.min(axis=(1, 2), keepdims=True) - costs).sum(axis=1) * some.prior
        odd = np.maximum(np.log(some.left) - middle, 0) / max(high - low, _LEAST_SPREAD)
        weights *= np.exp(np.minimum(odd**2 / 2, _MOST_ODD)[:, None] * places.foreign)
        for meter, own in zip(some.meters, weights, strict=True):
            same, home = places.answer if hearing.filing.phase[meter] else site, records.bus[meter]
            here, recorded = same == same[at[meter]], site == places.site_of[home]
            found[:, meter] = _summary(places, own / own.sum(), here, recorded)
        return Priced._make(part[found[-1, some.meters] < 0.5] for part in some)

    sample = list(islice(rest, _SAMPLE_CHUNKS))
    heat = max(float(np.quantile(np.concatenate([lure(some) for some in sample]), _RIGHT)) / _LURE, 1)
    leaving = [weigh(some) for some in chain(sample, rest)]
    # A place that all its meters leave is a likely one for another, as when two labels are swapped. Then
    # nothing there is left to share a transformer with.
    gone = found[-1] < 0.5
    left, before = hearing.takers(gone), hearing.takers(np.zeros_like(gone))
    for some in (one for one in leaving if len(one.meters)):
        some.costs[:, 1, (left == 0) & (before > 0)] = np.inf
        weigh(some._replace(prior=hearing.prior(some.meters, errors, left[None])))
    # Meters that are only filed together are no group once one of them reads like another place.
    groups = [
        group
        for group in weighed_groups(hearing, errors, group_folds)
        if group.line is not None or not (found[3, group.members] < 0.5).any()
    ]
    return Review._make([np.where(np.isnan(found[0]), at, found[0]).astype(int), *found[1:], groups])


def _summary(
    places: Places,
    chances: Float[np.ndarray, " places"],
    present: Bool[np.ndarray, " places"],
    recorded: Bool[np.ndarray, " places"],
) -> tuple[float, ...]:
    """One meter's entries of a `Review`."""
    answers, site = np.bincount(places.answer, chances), places.site_of[places.bus]
    best, on_grid = int(np.argmax(chances * (places.answer == answers.argmax()))), chances * ~places.foreign
    of_site = answers.max() if places.foreign[best] else on_grid @ (site == site[best])
    return best, answers.max(), of_site, on_grid @ present, on_grid @ recorded
