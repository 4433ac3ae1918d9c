"""The wirings of pandapower's lines and transformers, from their sequence data or in want of it."""

import math
from dataclasses import replace

from jaxtopo.errors import InputError
from jaxtopo.grid import Wiring
from jaxtopo.io.grids.imported import UNEARTHED
from jaxtopo.io.grids.notes import Notes
from jaxtopo.io.grids.pandapower.rows import Row
from jaxtopo.io.grids.wirings import VectorGroup, line_wiring

LOW_VOLTAGE_KV = 1.0
ZERO_SEQUENCE_LOW_VOLTAGE = 4
"""Z0 / Z1 where the current of all three phases returns through a neutral like one of them."""
ZERO_SEQUENCE = 3
"""Z0 / Z1 where it returns through screens or the earth: a usual figure for planning."""
MAGNETIZING_PERCENT = 1000
"""The zero-sequence magnetizing impedance of a three-limb core, as a share of its short-circuit impedance."""


def line(row: Row, ohms: complex, km: float, kv: float, phase_notes: Notes) -> Wiring:
    """A line with `ohms` in the positive sequence, whose values per km count `km` times."""
    zero = complex(row.number("r0_ohm_per_km", 0), row.number("x0_ohm_per_km", 0)) * km
    if ohms and not zero:
        times = ZERO_SEQUENCE_LOW_VOLTAGE if kv <= LOW_VOLTAGE_KV else ZERO_SEQUENCE
        phase_notes.add(
            f"Lines without r0_ohm_per_km and x0_ohm_per_km get {times} times their r and x for those",
            row.name,
        )
        zero = times * ohms
    return line_wiring(ohms, zero)


def impedance(row: Row, ohms: complex, base_ohm: float, phase_notes: Notes) -> Wiring:
    """An `impedance` element, whose per-unit values are on `base_ohm`."""
    zero = complex(row.number("rft0_pu", 0), row.number("xft0_pu", 0)) * base_ohm
    if ohms and not zero:
        phase_notes.add("Impedances without rft0_pu and xft0_pu have no coupling between phases", row.name)
    return line_wiring(ohms, zero or ohms)


def trafo(row: Row, base_ohm: float, high_kv: float, low_kv: float, phase_notes: Notes) -> Wiring:
    """A two-winding transformer at its neutral tap, between buses of these voltages."""
    group, positive = _vector_group(row, phase_notes), short_circuit(row, "") * base_ohm
    if group.earths_first:
        phase_notes.add(UNEARTHED, row.name)
    zero = _zero_sequence(row, group, base_ohm, high_kv / low_kv, phase_notes) if "n" in group.second else 0
    magnitude = row.positive("vn_lv_kv") / low_kv * high_kv / row.positive("vn_hv_kv", high_kv)
    return group.wiring(positive, zero, magnitude)


def star_leg(row: Row, side: str, ohms: complex, kv: float, phase_notes: Notes) -> Wiring:
    """One winding of a three-winding transformer, from its bus of `kv` to the star point."""
    phase_notes.add("Three-winding transformers are taken as earthed wyes, with their phase shifts", row.name)
    group = VectorGroup("yn", "yn", -row.number(f"shift_{side}_degree", 0))
    return group.wiring(ohms, ohms, kv / row.positive(f"vn_{side}_kv", kv))


def _vector_group(row: Row, phase_notes: Notes) -> VectorGroup:
    shift = row.number("shift_degree", 0)
    try:
        group = VectorGroup.parse(str(row.cells.get("vector_group", "")))
    except InputError:
        name = "Dyn" if round(shift / 30) % 2 else "YNyn"
        phase_notes.add(f"Transformers without a known vector_group are taken as {name}", row.name)
        group = VectorGroup.parse(name)
    return replace(group, lag_degrees=shift or group.lag_degrees)


def _zero_sequence(
    row: Row, group: VectorGroup, base_ohm: float, ratio: float, phase_notes: Notes
) -> complex:
    """What the earthed low side sees of pandapower's T model, referred to the high side."""
    total, resistive = (
        row.number("vk0_percent", 0),
        row.number("vkr0_percent", 0) or row.number("vkr_percent"),
    )
    if total and abs(resistive) <= abs(total):
        leakage = _per_unit(total, resistive) * base_ohm
    else:
        phase_notes.add("Transformers without a usable vk0_percent get their vk_percent for it", row.name)
        leakage = short_circuit(row, "") * base_ohm
    earthing = 3 * complex(row.number("rn_ohm", 0), row.number("xn_ohm", 0))
    if group.first == "yn" or group.second == "zn":
        return leakage + earthing * (1 if group.first == "yn" else ratio**2)

    percent, angle = row.number("mag0_percent", 0), complex(row.number("mag0_rx", 0), 1)
    if group.first != "d" and not percent:
        percent = MAGNETIZING_PERCENT
        phase_notes.add(f"Yyn transformers without mag0_percent get {percent} for it", row.name)
    core, high = (
        abs(leakage) * percent / 100 * angle / abs(angle),
        row.number("si0_hv_partial", 0.9) * leakage,
    )
    # A delta carries the zero sequence beside the core. Behind an unearthed wye, the core carries it all.
    inner = core if group.first != "d" else high * core / (high + core) if core else high
    return leakage - high + inner + earthing * ratio**2


def short_circuit(row: Row, side: str) -> complex:
    """A transformer's impedance, per unit of its own rating."""
    total, resistive = row.number(f"vk{side}_percent"), row.number(f"vkr{side}_percent")
    if abs(resistive) > abs(total):
        raise InputError(
            f"{row.table} {row.index}: vkr{side}_percent ({resistive:g}) is a part of "
            f"vk{side}_percent ({total:g}) and cannot exceed it"
        )
    return _per_unit(total, resistive)


def _per_unit(total: float, resistive: float) -> complex:
    return complex(resistive, math.copysign(math.sqrt(total**2 - resistive**2), total)) / 100
