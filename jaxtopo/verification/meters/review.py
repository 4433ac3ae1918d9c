"""One look at every meter, and at every group of meters that must share a phase."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.special import softmax

from jaxtopo.grid import Grid
from jaxtopo.verification.meters.evidence import Witness
from jaxtopo.verification.meters.filing import Filing, MeterRecords
from jaxtopo.verification.meters.places import Errors

_CHUNK = 128
# A meter that leaves far more than the others do is not at home anywhere. In logarithms of power: the
# least spread among meters; and in nats, the most that this counts against a move.
_LEAST_SPREAD, _MOST_ODD = 0.6, 12.0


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
    parts = [part for first in range(folds) if len(part := heard[first::folds])]
    probes = witness.probes(places.bus.tolist(), records.actual(filing, places.bus, places.phase))
    # What a service transformer drops is the meters' own affair, and no gap in what is known of the grid.
    feeding = witness.probes(*records.feeding(filing, places.bus, places.phase))
    predictions = [witness.fold(part) for part in parts]

    def each(meters: Int[np.ndarray, " some"]) -> Float[np.ndarray, "some meters"]:
        return 1.0 * (meters[:, None] == np.arange(count)[None])

    residuals = [
        witness.residuals(fold, each(part), witness.beside_meters(fold, probes, at)[at[part]])
        for part, fold in zip(parts, predictions, strict=True)
    ]
    witness.whiten(np.vstack(residuals))

    found, phases = np.full((6, count), np.nan), places.phase
    usual = np.log(witness.power(np.vstack(residuals)))
    low, middle, high = np.quantile(usual, [0.25, 0.5, 0.75])
    for part, fold in zip(parts, predictions, strict=True):
        predicted = np.stack([witness.at_buses(fold, probes), witness.beside_meters(fold, probes, at)])
        predicted[:, -1] = 0
        unseen = np.tile(witness.unseen(fold, feeding), 2)
        for meters in np.array_split(part, -(-len(part) // _CHUNK)):
            prior = places.prior(records.bus[meters], [records.phase[meter] for meter in meters], errors)
            possible = np.tile(prior > 0, 2)
            costs, left = witness.costs(fold, each(meters), np.vstack(list(predicted)), unseen, possible)
            odd = np.maximum(np.log(left) - middle, 0) / max(high - low, _LEAST_SPREAD)
            at_home = places.site_of[places.bus][None] == places.site_of[records.bus[meters], None]
            weights = np.exp(-costs).reshape(len(meters), 2, -1).sum(axis=1) * prior
            weights *= np.where(
                at_home | places.foreign, 1, np.exp(-np.minimum(odd**2 / 2, _MOST_ODD))[:, None]
            )
            for meter, chances, home in zip(
                meters, weights / weights.sum(axis=1)[:, None], at_home, strict=True
            ):
                answers = np.bincount(places.answer, chances)
                best = int(np.argmax(chances * (places.answer == answers.argmax())))
                on_grid, site = chances * ~places.foreign, places.site_of[places.bus]
                here = (
                    places.answer == places.answer[at[meter]]
                    if filing.phase[meter]
                    else site == site[at[meter]]
                )
                found[:, meter] = (
                    best,
                    answers.max(),
                    on_grid @ (phases == phases[best]),
                    answers.max() if places.foreign[best] else on_grid @ (site == site[best]),
                    on_grid @ here,
                    on_grid @ home,
                )
    groups = list(_groups(records, filing, witness, errors, heard, folds))
    return Review(np.where(np.isnan(found[0]), at, found[0]).astype(int), *found[1:], groups)


def _groups(
    records: MeterRecords,
    filing: Filing,
    witness: Witness,
    errors: Errors,
    heard: Int[np.ndarray, " heard"],
    folds: int,
) -> Iterator[Group]:
    """A group's meters vouch for one another on any phase, so they are held out together."""
    units = list(_units(records, filing, heard))
    for part in filter(None, (units[first :: folds - 1] for first in range(folds - 1))):
        fold = witness.fold(np.concatenate([group.members for group in part]))
        for group in part:
            phases = records.grid.bus_phases[group.root]
            members = np.bincount(group.members, minlength=len(filing.bus))[None] / len(group.members)
            probes = witness.probes([group.root] * len(phases), phases)
            predicted, unseen = witness.at_buses(fold, probes), witness.unseen(fold, probes)
            costs = witness.costs(fold, members, predicted, unseen, np.ones((1, len(phases)), dtype=bool))[0][
                0
            ]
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
