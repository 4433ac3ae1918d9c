"""From a review to a better filing."""

from collections.abc import Collection
from typing import Literal, TypeAlias

import numpy as np
from jaxtyping import Bool, Float

from jaxtopo.analyses.verify.meters.filing import Filing, MeterRecords
from jaxtopo.analyses.verify.meters.groups import Group
from jaxtopo.analyses.verify.meters.review import Review
from jaxtopo.inference.posterior import DECISIVE

Check: TypeAlias = Literal["phases", "connections"]

# A move is tried at this probability against staying, unless it is implausible among all places. The next
# review may take it back.
_LIKELY, _PLAUSIBLE = 0.6, 0.25
# A misfiled meter casts doubt on those within so many lines. They wait unless their own case is at least
# this share of its case, in nats.
_REACH, _SHARE = 3, 0.5


def on_phase(filing: Filing, group: Group, phase: str) -> Filing:
    """`filing` with a group on another phase."""
    if group.line is not None:
        return filing._replace(branches={**filing.branches, group.line: phase})
    members = set(group.members.tolist())
    return filing._replace(phase=tuple(phase if i in members else own for i, own in enumerate(filing.phase)))


def regrouped(
    filing: Filing, found: Review, least: float = 0.0
) -> tuple[Filing, Bool[np.ndarray, " meters"]]:
    """`filing` with each group on its likeliest phase, if that is `least` so likely; and the meters moved."""
    moved = np.zeros(len(filing.bus), dtype=bool)
    for group in found.groups:
        if group.likeliest != group.phase and group.probability[group.likeliest] > least:
            filing, moved[group.members] = on_phase(filing, group, group.likeliest), True
    return filing, moved


def refiled(records: MeterRecords, filing: Filing, found: Review, check: Collection[Check]) -> Filing | None:
    """`filing` with the moves that `check` allows; None if there is none to make."""
    turned, settled = regrouped(filing, found, _LIKELY if "phases" in check else 1)
    places, bus, phase = records.places, filing.bus.copy(), list(turned.phase)
    target, connection = places.bus[found.place], places.phase[found.place]
    if "connections" not in check:
        # A meter that reads like another bus on another phase may yet fit that phase of its own.
        offered = (records.grid.bus_phases[one] for one in bus)
        fits = [set(one) <= set(own) for one, own in zip(connection, offered, strict=True)]
        target = np.where(fits, bus, target)
    site = places.site_of[target]
    travels = site != places.site_of[filing.bus]
    allowed = np.where(travels, "connections" in check, "phases" in check) & ~places.foreign[found.place]
    wanted = allowed & (travels | (connection != np.array(filing.phase)))
    wanted &= (found.answer > np.maximum(_LIKELY * (found.answer + found.present), _PLAUSIBLE)) & ~settled
    lone = {one.members[0]: one for one in found.groups if len(one.members) == 1 and "phases" in check}
    reads_like = records.actual(filing, target, connection)
    for meter in np.flatnonzero(_clearest(records, filing, wanted, found.present, settled)):
        settled[meter], group = True, lone.get(meter)
        # Once its only meter has left a branch, nothing could show that the branch is on another phase.
        if group and reads_like[meter] in group.probability.keys() - {group.phase}:
            turned = on_phase(turned, group, reads_like[meter])
        else:
            home = site[meter] == places.site_of[records.bus[meter]]
            bus[meter], phase[meter] = records.bus[meter] if home else target[meter], str(connection[meter])

    # Of a branch that has no meter left, only the records speak.
    occupied = {records.branch_at[one].line for one in bus.tolist() if one in records.branch_at}
    changed = {line: turned.branches[line] for line in sorted(turned.branches.keys() & occupied)}
    return Filing(bus, tuple(phase), filing.aside, changed) if settled.any() else None


def suspects(
    records: MeterRecords, filing: Filing, found: Review, misfit: Bool[np.ndarray, " meters"]
) -> Bool[np.ndarray, " meters"]:
    """The meters that are surely not where `filing` has them; or probably not, and at a `misfit`."""
    present = found.present.copy()
    for group in found.groups:
        present[group.members] *= group.probability[group.phase]
    doubted = present < np.where(misfit, 0.5, 1 - DECISIVE)
    return _clearest(records, filing, doubted, present, np.zeros_like(doubted))


def _clearest(
    records: MeterRecords,
    filing: Filing,
    doubted: Bool[np.ndarray, " meters"],
    present: Float[np.ndarray, " meters"],
    moved: Bool[np.ndarray, " meters"],
) -> Bool[np.ndarray, " meters"]:
    """Those of the `doubted` that no clearer case nearby accounts for, nor one that has just `moved`."""
    meters, phase = np.flatnonzero(doubted | moved), np.array(filing.phase)
    case = np.where(moved, np.inf, -np.log(present + 1e-300) * (phase != ""))[meters]
    chosen = np.zeros(len(doubted), dtype=bool)
    for meter, own in zip(meters, case, strict=True):
        if doubted[meter]:
            near = records.places.hops(filing.bus[[meter]])[0, filing.bus[meters]] <= _REACH
            chosen[meter] = own >= _SHARE * case[near & (phase[meters] == phase[meter])].max()
    return chosen
