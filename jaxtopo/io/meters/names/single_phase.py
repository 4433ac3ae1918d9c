"""Single-phase meters, which call their only phase A or L1 whichever phase of the grid they hang on."""

from collections.abc import Mapping

import numpy as np

from jaxtopo.errors import some
from jaxtopo.grid import Grid
from jaxtopo.io.meters.columns.vocabulary import Kind
from jaxtopo.io.meters.names.channels import Channel, grouped

# An export that knows the grid's phases has about a third of its single-phase meters on the first.
_MOST_ON_FIRST = 2 / 3

# In a column of phases, fewer meters than this are all on the first by chance.
_FEWEST_METERS = 4


def settle_single_phase(
    voltages: list[Channel], powers: Mapping[Kind, list[Channel]], grid: Grid, notes: list[str]
) -> None:
    """Give meters with one live phase their recorded one, or none if the export's label tells nothing.

    The zeros that stand for the powers of the phases that they lack are removed from `powers`.
    """
    by_owner = grouped(voltages, lambda channel: channel.owner)
    lone = {owner: one for owner, (one, *more) in by_owner.items() if len(one.stated) == 1 and not more}
    for of_kind in powers.values():
        spare = {one for one in of_kind if one.owner in lone and _is_another_phase(one, lone[one.owner])}
        idle = {one for one in spare if not any(np.nan_to_num(v).any() for v in one.values.values())}
        of_kind[:] = [one for one in of_kind if one not in idle]
        # A meter that measures power on further phases has them.
        for one in spare - idle:
            if not one.owner.recorded_phase:
                lone.pop(one.owner, None)
    unrecorded = []
    for owner, one in lone.items():
        if not grid.has_phases or len(grid.bus_phases[owner.bus]) == 1 or owner.recorded_phase == "abc":
            continue
        if not owner.recorded_phase:
            unrecorded += [one] * (one.in_header or owner.is_meter)
        elif set(owner.recorded_phase) <= set(grid.bus_phases[owner.bus]):
            one.phase = owner.recorded_phase
    first = [one for one in unrecorded if one.stated == "a"]
    if len(first) > _MOST_ON_FIRST * len(unrecorded):
        all_alike = len(first) == len(unrecorded) >= _FEWEST_METERS
        doubted = [one for one in first if one.phase == "a" and (one.in_header or all_alike)]
        for one in doubted:
            one.phase = ""
        if doubted:
            notes.append(
                f"Took the phase of {some(one.name for one in doubted)} as unknown, as a single-phase meter "
                "calls its only phase A or L1 whichever it hangs on; the meter table can give it."
            )


def _is_another_phase(power: Channel, voltage: Channel) -> bool:
    return len(power.stated) == 1 and power.stated != voltage.stated
