"""From the posterior of the meters' places to a verdict on each."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxtopo.analyses.verify.judgement import Judgement
from jaxtopo.constants import DECISIVE
from jaxtopo.errors import some
from jaxtopo.grid.services import service_areas
from jaxtopo.likelihoods.field.customers import loaded_buses
from jaxtopo.support.text import counted


class _Row(NamedTuple):
    name: str
    recorded_bus: str
    bus: str | None
    recorded_phase: str
    phase: str
    probability: float
    verdict: str
    transformer: str
    branch: str
    branch_phase: str
    recorded: bool


METER_COLUMNS = _Row._fields


def meter_verdicts(judgement: Judgement, stated: Mapping[str, str]) -> pd.DataFrame:
    """A row for each meter, as `Verification.meters` has them.

    `stated` has the phases of the meter table that their buses lack. Where the check of a meter has failed,
    half of the probability is left to all other places.
    """
    records, assignment = judgement.records, judgement.assignment
    grid, check = records.study.grid, records.check
    customers = loaded_buses(records.study.loads) | np.isin(
        np.arange(grid.n_buses), records.filed.bus[~records.filed.aside]
    )
    site, transformer = (np.append(part, -1) for part in service_areas(grid, customers))
    rows, misfit = [], judgement.meter_misfit
    for index, meter in enumerate(records.study.meters):
        bus, phase, chance = int(records.filed.bus[index]), str(records.filed.phase[index]), 0.0
        if (places := judgement.meters.get(index)) and not judgement.shuffled:
            # An answer is a site and a phase. What is not checked stays as recorded.
            stays = site[places.bus] == site[bus]
            phases = (
                places.phase if "phases" in check or meter.beyond else np.where(stays, phase, places.phase)
            )
            keys = np.unique(np.char.add(site[places.bus].astype(str), phases), return_inverse=True)[1]
            totals = np.bincount(keys, places.probability)[keys] * (stays | ("connections" in check))
            best = np.lexsort((places.probability, totals))[-1]
            bus, phase, chance = (
                bus if stays[best] and not meter.beyond else int(places.bus[best]),
                str(phases[best]),
                totals[best],
            )
        branch, turned = records.branch_at.get(bus), assignment.branches if "phases" in check else {}
        if branch and (of_branch := judgement.branches.get(branch.line)):
            chance *= of_branch.probability[of_branch.phase == turned.get(branch.line, branch.phase)].sum()
        if bus >= 0:
            phase = (
                records.actual(assignment._replace(branches=turned), bus, phase)
                if records.phased
                else meter.phase
            )
        chance *= judgement.in_order[index]
        chance /= 1 + (misfit[index] > 1)
        branch = branch if branch and branch.line in turned else None
        recorded = stated.get(meter.name, meter.phase) if "phases" in check else meter.phase
        phase = phase if "phases" in check or meter.beyond or bus != records.filed.bus[index] else recorded
        differs = bus != records.filed.bus[index] or phase != recorded or branch
        rows.append(
            _Row(
                name=meter.name,
                recorded_bus=meter.bus,
                bus=grid.bus_names[bus] if bus >= 0 else None,
                recorded_phase=recorded,
                phase=phase,
                probability=(chance := round(min(float(chance), 1), 6)),
                verdict="undetermined"
                if chance < DECISIVE
                else "found"
                if meter.beyond
                else "differs"
                if differs
                else "confirmed",
                transformer=grid.line_names[transformer[bus]] if transformer[bus] >= 0 else "",
                branch=grid.line_names[branch.line] if branch else "",
                branch_phase=turned[branch.line] if branch else "",
                recorded=not meter.beyond,
            )
        )
    return pd.DataFrame(rows).assign(bus=pd.Series([row.bus for row in rows], dtype=object))


def meter_notes(judgement: Judgement) -> list[str]:
    """The meters that the search has moved though no check was asked for that, and where to."""
    records, assignment = judgement.records, judgement.assignment
    study, (phases, buses) = records.applied(assignment), records.moved(assignment)
    phases |= np.array(
        [
            bus in records.branch_at and records.branch_at[bus].line in assignment.branches
            for bus in assignment.bus.tolist()
        ]
    )
    kinds = (
        ("phases", phases, "read like another phase than the recorded one, and count on that"),
        (
            "connections",
            buses & ~assignment.aside,
            "read like another bus than the recorded one, and count there",
        ),
        ("connections", assignment.aside, "read like no place on this grid, and were set aside"),
    )
    names = np.array([meter.name for meter in study.meters])
    notes = [
        f"The voltages of {counted(int(chosen.sum()), 'meter')} {what}: {some(names[chosen], 20)}. "
        f"--check {kind} gives verdicts on that."
        for kind, chosen, what in kinds
        if chosen.any() and kind not in records.check
    ]
    if (unknown := (assignment.phase == "") & study.metered).any() and "phases" not in records.check:
        notes.append(
            f"Meters of unknown phase count for less, as a mean of all phases: {some(names[unknown])}."
        )
    cure = "." if records.check else "; --check does that."
    if (skipped := study.metered & ~np.isin(np.arange(len(names)), list(judgement.meters))).any():
        notes.append(
            f"On so large a grid, it was not checked where {counted(int(skipped.sum()), 'meter')} hang{cure}"
        )
    return notes
