"""Powers and energies as net consumption in kW and kvar."""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from jaxtopo.errors import InputError, some
from jaxtopo.io.meters.cleaning.registers import energy_per_step, find_registers, only_rises
from jaxtopo.io.meters.cleaning.successions import total_power
from jaxtopo.io.meters.columns.vocabulary import UNITS, Unit
from jaxtopo.io.meters.series import Series
from jaxtopo.io.meters.times.axis import Axis
from jaxtopo.support.text import counted


def in_kilo(
    name: str, series: list[Series], default: str | None, axis: Axis, notes: list[str]
) -> list[Series]:
    """Series of one kind in kW or kvar, with tariffs summed and exports subtracted.

    `default` is the unit of those that state none.
    """
    unstated = [one.values for one in series if not one.quantity.unit and not one.quantity.energy]
    if not default and axis.step_minutes and 2 * sum(map(only_rises, unstated)) > len(unstated):
        default = "kWh"
    by_unit: dict[Unit, list[Series]] = defaultdict(list)
    for one in series:
        by_unit[one.quantity.unit or UNITS[(default or "kw" + "h" * one.quantity.energy).lower()]].append(one)
    for unit, group in by_unit.items():
        factor = unit.size
        if unit.energy:
            if axis.step_minutes is None:
                raise InputError(f"{name}: energies need times and not steps to become powers; give powers")
            factor *= 60 / axis.step_minutes
            _per_step(group, unit, axis, notes)
        if unit.name not in ("kW", "kvar"):
            for one in group:
                one.values *= factor
            target = "kvar" if unit.kind == "q" else "kW"
            notes.append(f"Converted {unit.name}{' per interval' * unit.energy} to {target}.")
    return _netted(series, notes)


def _per_step(series: list[Series], unit: Unit, axis: Axis, notes: list[str]) -> None:
    """Turn energies into those of one step of the axis."""
    registers, faults = [], dict[str, int]()
    found = find_registers([one.values for one in series], [one.quantity.register for one in series])
    for one, is_register in zip(series, found, strict=True):
        if is_register:
            energy, count = energy_per_step(one.values * unit.size, axis.slots)
            one.values[:] = energy / unit.size
            registers.append(one.label)
            faults |= {one.label: count} if count else {}
        elif len(strides := np.diff(axis.slots[~np.isnan(one.values)])) >= 6:
            # A meter that reports every hour counts four quarters' energy at once.
            one.values *= one.per_step / (strides.min() if np.median(strides) == strides.min() else 1)
    if registers:
        notes.append(
            f"Took the energies of {some(dict.fromkeys(registers))} as registers, and differenced them."
        )
    if faults:
        notes.append(
            f"Left a gap for {counted(sum(faults.values()), 'reading')} at which the register of "
            f"{some(faults)} read zero, fell or jumped."
        )


def _netted(series: list[Series], notes: list[str]) -> list[Series]:
    groups: dict[object, list[Series]] = defaultdict(list)
    in_parts = {
        (one.tag, one.phase) for one in series if one.quantity.tariff or one.quantity.flow == "export"
    }
    for one in series:
        groups[(one.tag, one.phase) if (one.tag, one.phase) in in_parts else one].append(one)
    netted, exporters = [], []
    for key, group in groups.items():
        filled = [one for one in group if not np.isnan(one.values).all()]
        if key not in in_parts or not filled:
            netted.append(group[0])
            continue
        inward = [one.values for one in filled if one.quantity.flow != "export"]
        outward = [np.abs(one.values) for one in filled if one.quantity.flow == "export"]
        parts = [sign * total_power(side) for sign, side in ((1, inward), (-1, outward)) if side]
        # Where nothing flowed one way, some exports have no row.
        net = np.where(np.isnan(parts).all(axis=0), np.nan, np.nansum(parts, axis=0))
        exclusive = not (~np.isnan(parts)).all(axis=0).any()
        netted.append(replace(filled[0], values=net if exclusive else np.sum(parts, axis=0)))
        exporters += [filled[0].label] * bool(outward)
    if exporters:
        notes.append(f"Subtracted what {some(exporters)} exported from what they imported.")
    return netted
