"""From the last review to a verdict on every meter."""

from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool

from jaxtopo.errors import some
from jaxtopo.inference.posterior import DECISIVE
from jaxtopo.support.text import counted
from jaxtopo.verification.meters.filing import Filing, MeterRecords
from jaxtopo.verification.meters.moves import Check
from jaxtopo.verification.meters.review import Review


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


def meter_verdicts(
    records: MeterRecords, filing: Filing, found: Review, check: Collection[Check]
) -> pd.DataFrame:
    """A row for each meter, as `Verification.meters` has them."""
    rows = list(_rows(records, filing, found, check))
    return pd.DataFrame(rows).assign(bus=pd.Series([row.bus for row in rows], dtype=object))


def _rows(records: MeterRecords, filing: Filing, found: Review, check: Collection[Check]) -> Iterator[_Row]:
    grid, places = records.grid, records.places
    of_group = np.ones(len(filing.bus))
    for group in found.groups:
        of_group[group.members] = group.probability[group.phase]
    for index, meter in enumerate(records.meters):
        place, home = found.place[index], int(records.bus[index])
        bus, phase, foreign = int(places.bus[place]), str(places.phase[place]), places.foreign[place]
        stays = places.site_of[bus] == places.site_of[home] and not foreign
        chance = found.answer[index] * (1 if foreign else of_group[index])
        if "connections" not in check and not stays:
            bus, phase, foreign, chance = home, filing.phase[index], False, found.present[index]
        elif "connections" not in check:
            chance = found.phase[index] * of_group[index] if found.recorded[index] > 1 - DECISIVE else chance
        elif "phases" not in check:
            phase, chance = (filing.phase[index] if stays else phase), found.site[index]
        bus = home if stays else bus
        phase = records.actual(filing, np.array([bus]), [phase])[0] if records.phased else meter.phase
        chance = 0.0 if np.isnan(chance) else float(chance)
        branch = None if foreign else records.branch_at.get(bus)
        moved = branch and filing.branches.get(branch.line, branch.phase) != branch.phase
        stated = records.stated[index] if "phases" in check else meter.phase
        differs = foreign or bus != home or phase != stated or moved
        transformer = -1 if foreign else places.transformer_of[bus]
        yield _Row(
            name=meter.name,
            recorded_bus=meter.bus,
            bus=None if foreign else grid.bus_names[bus],
            recorded_phase=stated,
            phase="" if foreign else phase,
            probability=round(chance, 6),
            verdict="undetermined" if chance < DECISIVE else "differs" if differs else "confirmed",
            transformer=grid.line_names[transformer] if transformer >= 0 else "",
            branch=grid.line_names[branch.line] if branch and moved else "",
            branch_phase=filing.branches[branch.line] if branch and moved else "",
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
