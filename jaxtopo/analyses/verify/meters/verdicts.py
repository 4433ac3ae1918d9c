"""From the last review to a verdict on every meter."""

from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool

from jaxtopo.analyses.verify.meters.filing import Filing, MeterRecords
from jaxtopo.analyses.verify.meters.moves import Check, regrouped
from jaxtopo.analyses.verify.meters.places import CHECKED
from jaxtopo.analyses.verify.meters.review import Review
from jaxtopo.errors import some
from jaxtopo.inference.posterior import DECISIVE
from jaxtopo.support.text import counted

_WITHHELD = 0.9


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


class _Answer(NamedTuple):
    """A bus, or None off the grid; a phase in the letters that the records give it; and their probability."""

    bus: int | None
    phase: str
    probability: float


def meter_verdicts(
    records: MeterRecords, filing: Filing, found: Review | None, check: Collection[Check]
) -> pd.DataFrame:
    """A row for each meter, as `Verification.meters` has them. With no review, all are undetermined."""
    if found is None:
        filing = records.as_filed()
        answers = [_Answer(bus, phase, 0.0) for bus, phase in zip(records.bus, records.phase, strict=True)]
    else:
        filing, moved = regrouped(filing, found, 0 if "phases" in check else 1)
        answers = list(_answers(records, filing, moved, found, check))
    rows = [_row(records, filing, index, answer, check) for index, answer in enumerate(answers)]
    return pd.DataFrame(rows).assign(bus=pd.Series([row.bus for row in rows], dtype=object))


def _answers(
    records: MeterRecords,
    filing: Filing,
    moved: Bool[np.ndarray, " meters"],
    found: Review,
    check: Collection[Check],
) -> Iterator[_Answer]:
    """What is not checked stays as recorded. Meters that `moved` with their group were not heard there."""
    places, of_group = records.places, np.ones(len(filing.bus))
    for group in found.groups:
        of_group[group.members] = group.probability[group.likeliest if "phases" in check else group.phase]
    for index, (place, home) in enumerate(zip(found.place, records.bus.tolist(), strict=True)):
        bus, phase, foreign = int(places.bus[place]), str(places.phase[place]), places.foreign[place]
        stays, group = places.site_of[bus] == places.site_of[home] and not foreign, of_group[index]
        if moved[index]:
            unheard = 1 - CHECKED * ("connections" in check)
            yield _Answer(int(filing.bus[index]), filing.phase[index], group * unheard)
        elif stays and "phases" not in check:
            yield _Answer(home, records.phase[index], found.site[index])
        elif stays:
            chance = found.answer[index] / (1 if "connections" in check else found.site[index])
            yield _Answer(home, phase, chance * group)
        elif "connections" not in check:
            yield _Answer(home, filing.phase[index], found.present[index] * group)
        elif foreign:
            yield _Answer(None, "", found.answer[index])
        else:
            yield _Answer(bus, phase, found.answer[index] * group if "phases" in check else found.site[index])


def _row(
    records: MeterRecords, filing: Filing, index: int, answer: _Answer, check: Collection[Check]
) -> _Row:
    grid, meter, (bus, phase, chance) = records.grid, records.meters[index], answer
    branch, transformer = None, -1
    if bus is not None:
        phase = records.actual(filing, np.array([bus]), [phase])[0] if records.phased else meter.phase
        branch, transformer = records.branch_at.get(bus), records.places.transformer_of[bus]
    turned = branch if branch and filing.branches.get(branch.line, branch.phase) != branch.phase else None
    stated = records.stated[index] if "phases" in check else meter.phase
    differs = bus != records.bus[index] or phase != stated or turned
    return _Row(
        name=meter.name,
        recorded_bus=meter.bus,
        bus=None if bus is None else grid.bus_names[bus],
        recorded_phase=stated,
        phase=phase,
        probability=round(float(np.nan_to_num(chance)), 6),
        verdict="undetermined" if not chance >= DECISIVE else "differs" if differs else "confirmed",
        transformer=grid.line_names[transformer] if transformer >= 0 else "",
        branch=grid.line_names[turned.line] if turned else "",
        branch_phase=filing.branches[turned.line] if turned else "",
    )


def withholding(verdicts: pd.DataFrame, buses: Collection[str]) -> pd.DataFrame:
    """The same, with no verdict on a meter that is found at one of these buses."""
    near = verdicts["bus"].isin(buses)
    return verdicts.assign(
        probability=verdicts["probability"].mask(near, verdicts["probability"].clip(upper=_WITHHELD)),
        verdict=verdicts["verdict"].mask(near, "undetermined"),
    )


def aside_note(
    records: MeterRecords, aside: Bool[np.ndarray, " meters"], check: Collection[Check]
) -> list[str]:
    """The note that names the meters that were set aside, if any were."""
    names = [meter.name for meter, left_out in zip(records.meters, aside, strict=True) if left_out]
    lacking = [name for name in ("phases", "connections") if name not in check]
    cure = f" --check {' '.join(lacking)} looks for the right place." if lacking else ""
    note = (
        f"Set aside {counted(len(names), 'meter')} whose readings do not belong to the recorded bus and "
        f"phase: {some(names, 20)}.{cure}"
    )
    return [note] if names else []
