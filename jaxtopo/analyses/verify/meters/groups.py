"""Meters that must share a phase. They vouch for one another on any, so they are held out together."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.special import softmax

from jaxtopo.analyses.verify.meters.filing import Filing, MeterRecords
from jaxtopo.analyses.verify.meters.hearing import Hearing
from jaxtopo.analyses.verify.meters.places import Errors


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

    @property
    def likeliest(self) -> str:
        """The phase."""
        return max(self.probability, key=self.probability.__getitem__)


def weighed_groups(hearing: Hearing, errors: Errors, folds: int) -> Iterator[Group]:
    """All groups, with the probabilities of their phases."""
    records, witness, yardstick = hearing.records, hearing.witness, hearing.yardstick
    groups = list(_groups(records, hearing.filing, hearing.heard))
    for part in filter(None, (groups[first::folds] for first in range(folds))):
        fold = witness.fold(np.concatenate([group.members for group in part]))
        for group in part:
            phases, members = records.grid.bus_phases[group.root], group.members
            probes = witness.probes([group.root] * len(phases), phases)
            predicted, unseen = witness.at_buses(fold, probes), hearing.unseen(fold, probes)
            # Against the mean of the phases, so that cutting back the steps favours none.
            unit = yardstick.together(witness.readings[members], witness.powers[members], predicted.mean(0))
            costs, _ = yardstick.costs(unit, yardstick.whitened(predicted), unseen, np.array([[True]]))
            chances = softmax(np.log(group_prior(records, group, phases, errors)) - costs[0])
            yield group._replace(probability=dict(zip(phases, chances.tolist(), strict=True)))


def _groups(records: MeterRecords, filing: Filing, heard: Int[np.ndarray, " heard"]) -> Iterator[Group]:
    grid, members = records.grid, defaultdict[tuple[int | None, int, str], list[int]](list)
    for meter in heard.tolist():
        bus, phase = int(filing.bus[meter]), filing.phase[meter]
        if branch := records.branch_at.get(bus):
            members[branch.line, branch.root, filing.branches.get(branch.line, branch.phase)].append(meter)
        elif len(phase) == 1 and len(grid.bus_phases[bus]) > 1:
            members[None, bus, phase].append(meter)
    for (line, root, phase), meters in members.items():
        if line is not None or len(meters) > 1:
            yield Group(line, root, phase, np.array(meters), {})


def group_prior(
    records: MeterRecords, group: Group, phases: Sequence[str], errors: Errors
) -> Float[np.ndarray, " phases"]:
    """The grid has a vote on a branch's phase, and the meter table has another."""
    stated = [records.stated[meter] for meter in group.members]
    votes = np.array([stated.count(phase) for phase in phases]) / len(stated)
    if group.line is not None:
        branch = next(one for one in records.branches if one.line == group.line)
        by_letter = np.isin(records.bus[group.members], branch.alike).all()
        votes = by_letter * votes + np.array([phase == branch.phase for phase in phases])
    trust = (1 - (errors.phase if group.line is None else errors.branch)) * votes / max(votes.sum(), 1)
    return np.asarray(trust + (1 - trust.sum()) / len(phases))
