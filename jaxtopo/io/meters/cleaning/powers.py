"""Powers and energies as net consumption in kW and kvar."""

from collections import defaultdict
from dataclasses import replace

import numpy as np
from jaxtyping import Float

from jaxtopo.errors import InputError, some
from jaxtopo.io.meters.cleaning.registers import energy_per_step, find_registers, only_rises
from jaxtopo.io.meters.cleaning.successions import total_power
from jaxtopo.io.meters.columns.quantities import Quantity
from jaxtopo.io.meters.columns.vocabulary import UNITS, Unit
from jaxtopo.io.meters.series import Series
from jaxtopo.io.meters.tags import Tag
from jaxtopo.io.meters.times.axis import Axis
from jaxtopo.io.phases import read_phases
from jaxtopo.support.text import counted


def in_kilo(
    name: str, series: list[Series], default: str | None, axis: Axis, notes: list[str]
) -> list[Series]:
    """Series of one kind in kW or kvar, with tariffs summed and exports subtracted.

    `default` is the unit of those that state none.
    """
    said = [(one, one.quantity) for one in series]
    unstated = [one.values for one, its in said if not (its.unit or its.usual or its.energy)]
    rise = axis.step_minutes and 2 * sum(map(only_rises, unstated)) > len(unstated)
    by_unit: dict[Unit, list[Series]] = defaultdict(list)
    for one, its in said:
        by_unit[_unit(its, default, bool(rise))].append(one)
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


def _unit(said: Quantity, default: str | None, rise: bool) -> Unit:
    given = UNITS[default.lower()] if default else None
    # One flag serves readings and loads, so it may be meant for another table's powers.
    if said.usual and not (given and given.energy == said.energy):
        given = said.usual
    return said.unit or given or UNITS["kwh" if said.energy or rise else "kw"]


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
    in_parts = {one.tag for one in series if one.quantity.tariff or one.quantity.flow == "export"}
    phases = {text: phase or text for text, phase in read_phases(one.phase for one in series).items()}
    netted, exporters = [one for one in series if one.tag not in in_parts], []
    meters: dict[Tag, dict[str, list[Series]]] = defaultdict(lambda: defaultdict(list))
    for one in series:
        if one.tag in in_parts and not np.isnan(one.values).all():
            meters[one.tag][phases[one.phase].replace("abc", "")].append(one)
    for by_phase in meters.values():
        for group in _at_one_level(by_phase):
            inward, outward = _sides(group)
            netted.append(replace((inward or outward)[0], values=_net(inward, outward)))
            exporters += [netted[-1].label] * bool(outward)
    if exporters:
        notes.append(f"Subtracted what {some(exporters)} exported from what they imported.")
    return netted


def _sides(group: list[Series]) -> tuple[list[Series], list[Series]]:
    outward = [one for one in group if one.quantity.flow == "export"]
    return [one for one in group if one not in outward], outward


def _at_one_level(by_phase: dict[str, list[Series]]) -> list[list[Series]]:
    """The series to net together, where one direction may be told by phase and the other as a total."""
    total_in, total_out = _sides(by_phase.get("", []))
    phases = [group for phase, group in by_phase.items() if phase]
    phases_in, phases_out = _sides([one for group in phases for one in group])
    if total_in and phases_out and not (total_out or phases_in):
        return [total_in + phases_out]
    if total_out and phases_in and not (total_in or phases_out):
        shares = [replace(one, values=one.values / len(phases)) for one in total_out]
        return [group + shares for group in phases]
    return list(by_phase.values())


def _net(inward: list[Series], outward: list[Series]) -> Float[np.ndarray, " times"]:
    imports, exports = [one.values for one in inward], [np.abs(one.values) for one in outward]
    parts = [sign * total_power(side) for sign, side in ((1, imports), (-1, exports)) if side]
    if (~np.isnan(parts)).all(axis=0).any():
        return np.sum(parts, axis=0)
    # Where nothing flowed one way, some exports have no row.
    return np.where(np.isnan(parts).all(axis=0), np.nan, np.nansum(parts, axis=0))
