"""pandapower's transformers, at their present taps."""

import cmath
import math
from collections.abc import Iterator
from dataclasses import replace

from jaxtopo.errors import InputError
from jaxtopo.io.grids.notes import Notes
from jaxtopo.io.grids.pandapower.options import Options
from jaxtopo.io.grids.rows import Row, Tables, rows
from jaxtopo.io.grids.sequences import Series, Siemens, passive_star, star, usual_windings, with_real_part
from jaxtopo.io.grids.wirings import VectorGroup

SIDES = ("hv", "mv", "lv")
MAGNETIZING_PERCENT = 1000
"""The zero-sequence magnetizing impedance of a three-limb core, as a share of its short-circuit impedance."""


def at_step(net: Tables, row: Row, table: str, switch: str, column: str) -> Row | None:
    """The row of a characteristic table for the step in `column`, if the column `switch` says to use one."""
    if not row.flag(switch):
        return None
    wanted = row.number("id_characteristic_table"), row.number(column)
    for step in rows(net, table):
        if (step.number("id_characteristic"), step.number("step")) == wanted:
            return step
    raise InputError(
        f"{row.table} {row.index}: {table} has no step {wanted[1]:g} of characteristic {wanted[0]:g}; "
        f"add it, or set {switch} to False"
    )


def tapped(net: Tables, row: Row, notes: Notes) -> tuple[Row, dict[str, complex]]:
    """The row with the impedances of its tap, and each winding's turns over the rated ones."""
    turns = dict.fromkeys(SIDES, 1 + 0j)
    if row.flag("tap_dependent_impedance") and not row.flag("tap_dependency_table"):
        if "tap_dependency_table" not in net[row.table]:
            raise InputError(
                f"{row.table} {row.index}: tap_dependent_impedance names a spline, which cannot be read; "
                "state it in trafo_characteristic_table, or turn it off"
            )
        notes.add("Impedances are taken at their rated value, as pandapower no longer uses splines", row.name)
    step = at_step(net, row, "trafo_characteristic_table", "tap_dependency_table", "tap_pos")
    for tap in ("tap", "tap2"):
        if (side := row.cells.get(f"{tap}_side")) not in SIDES:
            continue
        kind = row.cells.get(f"{tap}_changer_type")
        if f"{tap}_changer_type" not in net[row.table] and f"{tap}_phase_shifter" in net[row.table]:
            kind = "Ideal" if row.flag(f"{tap}_phase_shifter") else "Ratio"
        stated = {f"{tap}_pos", f"{tap}_neutral"} <= row.cells.keys()
        steps = row.number(f"{tap}_pos") - row.number(f"{tap}_neutral") if stated else 0
        share, angle = (
            row.number(f"{tap}_step_percent", 0) / 100,
            math.radians(row.number(f"{tap}_step_degree", 0)),
        )
        if step and tap == "tap":
            turns[side] *= cmath.rect(
                step.positive("voltage_ratio"), math.radians(step.number("angle_deg", 0))
            )
        elif kind == "Ideal":
            turns[side] *= cmath.exp(1j * (steps * angle or 2 * cmath.asin(steps * share / 2).real))
        elif kind in ("Ratio", "Symmetrical"):
            turns[side] *= 1 + steps * cmath.rect(share, angle)
        elif steps and str(kind) not in ("None", "nan", "", "Tabular"):
            raise InputError(
                f'{row.table} {row.index}: {tap}_changer_type is "{kind}", which is not known; '
                'choose from "Ratio", "Symmetrical" and "Ideal"'
            )
    if not all(turns.values()):
        raise InputError(f"{row.table} {row.index}: its tap leaves a winding without turns; check tap_pos")
    if step:
        row = replace(row, cells=row.cells | {k: v for k, v in step.cells.items() if k.startswith("vk")})
    return row, turns


def two_windings(
    row: Row, turns: dict[str, complex], high_kv: float, low_kv: float, options: Options, phase_notes: Notes
) -> tuple[Series, complex]:
    """A `trafo` between buses of these voltages, and its ohms without the magnetizing branch."""
    mva, parallel, rated_kv = row.positive("sn_mva"), row.positive("parallel", 1), row.positive("vn_lv_kv")
    kv = high_kv * rated_kv * abs(turns["lv"]) / low_kv
    ohms, group = _short_circuit(row, "") / mva / parallel * kv**2, _vector_group(row, phase_notes)
    zero, earthed = 0j, (0j, 0j)
    if "n" in group.second:
        zero, earthed = _zero_sequence(
            row, group, kv**2 / mva / parallel, high_kv / low_kv, options, phase_notes
        )
    magnitude = rated_kv / low_kv * high_kv / row.positive("vn_hv_kv", high_kv)
    ratio = cmath.rect(magnitude, -math.radians(group.lag_degrees)) * turns["lv"] / turns["hv"]
    series, *cores = _pi(ohms, _core(row, mva) * parallel / kv**2, _shares(row) if options.t_model else None)
    start, end = (Siemens(*each) for each in zip(cores, earthed, strict=True))
    shunts = _at_buses(start, end, ratio, high_kv / low_kv)
    return Series(series, zero, ratio, shunts, (group.first, group.second)), ohms


def three_windings(
    row: Row, turns: dict[str, complex], kv: dict[str, float], options: Options, notes: Notes
) -> Iterator[tuple[Series, complex]]:
    """Each winding of a `trafo3w` from its bus, of `kv`, to a star point; and the ohms of its equivalent."""
    mva = {side: row.positive(f"sn_{side}_mva") for side in SIDES}
    # vk_hv is measured from hv to mv, vk_mv from mv to lv and vk_lv from lv to hv, at the lesser rating.
    z12, z23, z13 = (
        _short_circuit(row, f"_{side}") / min(mva[side], mva[other])
        for side, other in zip(SIDES, ("mv", "lv", "hv"), strict=True)
    )
    star_rating, at_star = row.positive("vn_hv_kv", kv["hv"]) / kv["hv"], row.flag("tap_at_star_point")
    losses = row.word("loss_side", (*SIDES, "star")) if "loss_side" in row.cells else options.loss_side
    equivalents = passive_star(row.name, z12, z13, z23, notes)
    for side, leg, equivalent in zip(SIDES, star(z12, z13, z23), equivalents, strict=True):
        rated_kv, tap = row.positive(f"vn_{side}_kv", kv[side]), abs(turns[side])
        lead = math.radians(row.number(f"shift_{side}_degree", 0))
        ratio = cmath.rect(star_rating * kv[side] / rated_kv, lead) / turns[side]
        referred = star_rating * kv[side] / (tap if at_star else 1)
        core = _core(row, mva[side]) / referred**2 if side == losses else 0j
        ohms, start, end = _pi(leg * referred**2, core, 0.5 + 0.5j if options.t_model else None)
        if (side, losses) == ("hv", "star"):
            end = _core(row, mva[side]) / (star_rating * kv[side]) ** 2
        series = Series(
            ohms, None, ratio, _at_buses(Siemens(start), Siemens(end), ratio, kv[side] / kv["hv"])
        )
        # As for two windings, the equivalent is what the lower side sees.
        seen_kv = referred if side == "hv" else rated_kv * (1 if at_star else tap)
        yield series, equivalent * seen_kv**2


def _core(row: Row, mva: float) -> complex:
    """The magnetizing admittance at 1 kV."""
    return with_real_part(row.number("i0_percent", 0) / 100 * mva, row.number("pfe_kw", 0) / 1000).conjugate()


def _shares(row: Row) -> complex:
    return complex(*(row.number(f"leakage_{part}_ratio_hv", 0.5) for part in ("resistance", "reactance")))


def _pi(ohms: complex, core: complex, shares: complex | None) -> tuple[complex, complex, complex]:
    """The series impedance and the two shunts of a π.

    With `shares`, of the resistance and of the reactance before the core, it is the one equal to that T.
    """
    if shares is None or not (core and ohms):
        return ohms, core / 2, core / 2
    near = complex(ohms.real * shares.real, ohms.imag * shares.imag)
    series = ohms + near * (ohms - near) * core
    return series, (ohms - near) * core / series, near * core / series


def _at_buses(start: Siemens, end: Siemens, ratio: complex, base_ratio: float) -> tuple[Siemens, Siemens]:
    """The shunts of a π behind an ideal ratio, each at the voltage of its own bus."""
    return Siemens(*(y * abs(ratio) ** 2 for y in start)), Siemens(*(y * base_ratio**2 for y in end))


def _vector_group(row: Row, phase_notes: Notes) -> VectorGroup:
    shift = row.number("shift_degree", 0)
    try:
        group = VectorGroup.parse(str(row.cells.get("vector_group", "")))
    except InputError:
        group = VectorGroup(*usual_windings(row.name, shift, phase_notes))
    return replace(group, lag_degrees=shift or group.lag_degrees)


def _zero_sequence(
    row: Row, group: VectorGroup, base_ohm: float, ratio: float, options: Options, phase_notes: Notes
) -> tuple[complex, tuple[complex, complex]]:
    """What the earthed low side sees, and the admittances to earth at both ends, all at the high side."""
    total, resistive = (
        row.number("vk0_percent", 0),
        row.number("vkr0_percent", 0) or row.number("vkr_percent"),
    )
    if total and abs(resistive) <= abs(total):
        leakage = with_real_part(total, resistive) / 100 * base_ohm
    else:
        phase_notes.add("Transformers without a usable vk0_percent get their vk_percent for it", row.name)
        leakage = _short_circuit(row, "") * base_ohm
    earthing = 3 * complex(row.number("rn_ohm", 0), row.number("xn_ohm", 0))
    if group.second == "zn" or (group.first == "d" and not options.t_model):
        return leakage + earthing * ratio**2, (0j, 0j)

    percent, angle = row.number("mag0_percent", 0), complex(row.number("mag0_rx", 0), 1)
    if group.first not in ("d", "yn") and not percent:
        percent = MAGNETIZING_PERCENT
        phase_notes.add(f"Yyn transformers without mag0_percent get {percent} for it", row.name)
    core, share = abs(leakage) * percent / 100 * angle / abs(angle), row.number("si0_hv_partial", 0.9)
    if group.first == "yn":
        series, start, end = _pi(leakage + earthing, 1 / core if core else 0j, complex(share, share))
        return series, (start, end)
    # A delta carries the zero sequence beside the core. Behind an unearthed wye, the core carries it all.
    high = share * leakage
    inner = core if group.first != "d" else high * core / (high + core) if core else high
    return leakage - high + inner + earthing * ratio**2, (0j, 0j)


def _short_circuit(row: Row, side: str) -> complex:
    """A transformer's impedance, per unit of its own rating."""
    total, resistive = row.number(f"vk{side}_percent"), row.number(f"vkr{side}_percent")
    if abs(resistive) > abs(total):
        raise InputError(
            f"{row.table} {row.index}: vkr{side}_percent ({resistive:g}) is a part of "
            f"vk{side}_percent ({total:g}) and cannot exceed it"
        )
    return with_real_part(total, resistive) / 100
