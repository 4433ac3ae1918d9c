"""One look at every meter, and at every group of meters that must share a phase."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.special import softmax

from jaxtopo.grid import Grid
from jaxtopo.verification.meters.evidence import Yardstick
from jaxtopo.verification.meters.filing import Filing, MeterRecords
from jaxtopo.verification.meters.places import Errors, Places
from jaxtopo.verification.meters.witness import Witness

_USUAL = 2.0
_CHUNK, _SAMPLE = 128, 32
# At least this share of the meters is taken to be at its site. If other sites lead theirs by more nats than
# chance would give, as when customers' loads are alike, then all evidence is tempered until they do not.
_RIGHT, _LURE = 0.8, 2.0
# A misfiled meter that leaves far more than the others do, even at its best place, is rather on another grid.
# In logarithms of power: the least spread among meters; and in nats, the most that this counts.
_LEAST_SPREAD, _MOST_ODD = 0.6, 4.0


class Group(NamedTuple):
    """Meters on one phase of a bus that has several: those of a branch, or behind a transformer it lacks.

    Attributes:
        line: The first line of the branch, or None.
        root: The bus.
        phase: The phase that they are taken to be on.
        members: The meters.
        probability: That of each phase of the bus.
    """

    line: int | None
    root: int
    phase: str
    members: Int[np.ndarray, " members"]
    probability: dict[str, float]


class Review(NamedTuple):
    """For each meter, given the phase of its group. A meter that was not heard has NaN.

    Attributes:
        place: The likeliest place of its likeliest answer.
        answer: The probability of that answer.
        phase: That of that answer's phase, wherever on this grid.
        site: That of its site, on whichever phase.
        present: That of the answer that it is filed under now.
        recorded: That of the recorded site.
        groups: The groups.
    """

    place: Int[np.ndarray, " meters"]
    answer: Float[np.ndarray, " meters"]
    phase: Float[np.ndarray, " meters"]
    site: Float[np.ndarray, " meters"]
    present: Float[np.ndarray, " meters"]
    recorded: Float[np.ndarray, " meters"]
    groups: list[Group]

    def keeping(self, earlier: "Review", meters: Bool[np.ndarray, " meters"]) -> "Review":
        """This review, with what an earlier one found for the meters that have since been set aside."""
        parts = (np.where(meters, old, new) for old, new in zip(earlier[:-1], self[:-1], strict=True))
        kept = [group._replace(members=group.members[meters[group.members]]) for group in earlier.groups]
        return Review._make([*parts, [*self.groups, *(group for group in kept if len(group.members))]])


def review(records: MeterRecords, filing: Filing, witness: Witness, errors: Errors, folds: int) -> Review:
    """Hold the meters out, a fold at a time, and see where the others would put them."""
    places, count = records.places, len(filing.bus)
    at = np.array([places.index(*place) for place in zip(filing.bus.tolist(), filing.phase, strict=True)])
    heard = np.flatnonzero(witness.metered[:count])
    # Neighbours go into different folds, so that each vouches for the other.
    heard = heard[np.argsort(records.grid.graph.node[filing.bus[heard]], kind="stable")]
    parts = [(part, witness.fold(part)) for first in range(folds) if len(part := heard[first::folds])]
    probes = witness.probes(places.bus.tolist(), records.actual(filing, places.bus, places.phase))
    expected, unseen = np.zeros_like(witness.readings), np.zeros(count)
    for part, fold in parts:
        expected[part] = witness.at_buses(fold, probes)[at[part]]
    patterns = np.mean([fold.patterns for _, fold in parts], axis=0)
    yardstick = Yardstick((witness.readings - expected)[heard], witness.powers[heard], patterns)
    # What a service transformer drops is the meters' own affair, and no gap in what is known of the grid.
    feeding = witness.probes(*records.feeding(filing, places.bus, places.phase))
    for part, fold in parts:
        unseen[part] = witness.unseen(fold, feeding, yardstick.by_band)[at[part]]
    # Most of what is usually unseen lies upstream of all, and is the same at every place.
    usual = _USUAL * float(np.median(unseen[heard]))
    unseen = np.maximum(unseen - usual, 0)

    def priced(most: int) -> Iterator[_Priced]:
        for part, fold in parts:
            predicted = np.stack([witness.at_buses(fold, probes), witness.beside_meters(fold, probes, at)])
            # Under a transformer with no other meter, the load that the model guesses at is this meter's own.
            alone = (places.transformer_of[places.bus] >= 0) & ~np.isin(site, site[at[fold.heard[:count]]])
            predicted[1, alone], predicted[:, -1] = witness.at_buses(fold, feeding)[alone], 0
            whitened, chosen = yardstick.whitened(np.vstack(list(predicted))), part[:: -(-len(part) // most)]
            for meters in np.array_split(chosen, -(-len(chosen) // _CHUNK)):
                prior = places.prior(records.bus[meters], [records.phase[one] for one in meters], errors)
                unit = yardstick.each(witness.readings[meters], witness.powers[meters])
                costs, left = yardstick.costs(unit, whitened, unseen[meters], np.tile(prior > 0, 2))
                yield _Priced(meters, prior, costs.reshape(len(meters), 2, -1), left)

    site, found = places.site_of[places.bus], np.full((6, count), np.nan)
    lures = [
        one.costs.min(axis=(1, 2), where=site == site[at[one.meters], None, None], initial=np.inf)
        for one in priced(_SAMPLE)
    ]
    heat = max(float(np.quantile(np.concatenate(lures), _RIGHT)) / _LURE, 1)
    DEBUG[:] = [heat]
    for one in priced(count):
        home = site == places.site_of[records.bus[one.meters], None]
        chances = _chances(one, heat, home, places, yardstick)
        for row, meter in enumerate(one.meters):
            same = places.answer if filing.phase[meter] else site
            found[:, meter] = _summary(places, chances[row], same == same[at[meter]], home[row])
    groups = list(_groups(records, filing, witness, yardstick, usual, errors, heard, folds))
    return Review(np.where(np.isnan(found[0]), at, found[0]).astype(int), *found[1:], groups)


DEBUG = []


class _Priced(NamedTuple):
    """Some meters at every place: as its only meter, and beside those that are there."""

    meters: Int[np.ndarray, " meters"]
    prior: Float[np.ndarray, "meters places"]
    costs: Float[np.ndarray, "meters 2 places"]
    left: Float[np.ndarray, " meters"]


def _chances(
    priced: _Priced,
    heat: float,
    home: Bool[np.ndarray, "meters places"],
    places: Places,
    yardstick: Yardstick,
) -> Float[np.ndarray, "meters places"]:
    weights = np.exp(-priced.costs / heat).sum(axis=1) * priced.prior
    low, middle, high = yardstick.quartiles
    odd = np.maximum(np.log(priced.left) - middle, 0) / max(high - low, _LEAST_SPREAD)
    away = weights * (~home | places.foreign)
    tilted = away * np.exp(np.minimum(odd**2 / 2, _MOST_ODD)[:, None] * places.foreign)
    weights += tilted * (away.sum(axis=1) / (tilted.sum(axis=1) + 1e-300))[:, None] - away
    return np.asarray(weights / weights.sum(axis=1)[:, None])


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
    of_phase = on_grid @ (places.phase == places.phase[best])
    return best, answers.max(), of_phase, of_site, on_grid @ present, on_grid @ recorded


def _groups(
    records: MeterRecords,
    filing: Filing,
    witness: Witness,
    yardstick: Yardstick,
    usual: float,
    errors: Errors,
    heard: Int[np.ndarray, " heard"],
    folds: int,
) -> Iterator[Group]:
    """A group's meters vouch for one another on any phase, so they are held out together."""
    units = list(_units(records, filing, heard))
    for part in filter(None, (units[first :: folds - 1] for first in range(folds - 1))):
        fold = witness.fold(np.concatenate([group.members for group in part]))
        for group in part:
            phases, members = records.grid.bus_phases[group.root], group.members
            probes = witness.probes([group.root] * len(phases), phases)
            predicted, unseen = (
                witness.at_buses(fold, probes),
                np.maximum(witness.unseen(fold, probes, yardstick.by_band).max(keepdims=True) - usual, 0),
            )
            # Against the mean of the phases, so that cutting back the steps favours none.
            unit = yardstick.together(
                witness.readings[members], witness.powers[members], predicted.mean(axis=0)
            )
            costs = yardstick.costs(unit, yardstick.whitened(predicted), unseen, np.array([[True]]))[0][0]
            chances = softmax(np.log(_prior(records, group, phases, errors)) - costs)
            yield group._replace(probability=dict(zip(phases, chances.tolist(), strict=True)))


def _units(records: MeterRecords, filing: Filing, heard: Int[np.ndarray, " heard"]) -> Iterator[Group]:
    grid: Grid = records.grid
    members = defaultdict(list)
    for meter in heard.tolist():
        bus, phase = int(filing.bus[meter]), filing.phase[meter]
        if branch := records.branch_at.get(bus):
            members[branch.line, branch.root, filing.branches.get(branch.line, branch.phase)].append(meter)
        elif len(phase) == 1 and len(grid.bus_phases[bus]) > 1:
            members[None, bus, phase].append(meter)
    for (line, root, phase), meters in members.items():
        if line is not None or len(meters) > 1:
            yield Group(line, root, phase, np.array(meters), {})


def _prior(
    records: MeterRecords, group: Group, phases: Sequence[str], errors: Errors
) -> Float[np.ndarray, " phases"]:
    """The grid has a vote on a branch's phase, and the meter table has another."""
    stated = [records.stated[meter] for meter in group.members]
    votes = np.array([stated.count(phase) for phase in phases]) / len(stated)
    if group.line is not None:
        branch = next(one for one in records.branches if one.line == group.line)
        by_letter = np.isin(records.bus[group.members], branch.alike).all()
        votes = by_letter * votes + np.array([phase == branch.phase for phase in phases])
    trust = (1 - errors.phase) * votes / max(votes.sum(), 1)
    return np.asarray(trust + (1 - trust.sum()) / len(phases))
