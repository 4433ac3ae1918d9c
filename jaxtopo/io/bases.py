"""The reading that is one per unit at each meter."""

from collections.abc import Mapping

import numpy as np
from jaxtyping import Float

from jaxtopo.errors import InputError, some
from jaxtopo.grid import Bus
from jaxtopo.io.cells import counted
from jaxtopo.io.options import TableOptions
from jaxtopo.io.panel import Series

# Misfits are |log(level / base)|. This one admits levels from 0.78 to 1.28 per unit.
_WORST_MISFIT = 0.25

# Lets a bus's own voltage explain 250 V on a 400 V grid before a nominal 240 V does.
_NOMINAL_HANDICAP = 0.05

# Meters near a source read about one per unit or more, so below 0.99 of 240 V the base is 230 V.
_LOWEST_TOP_ON_240 = 237.6

_SLIPS = (10, 0.1, 100, 0.01, 1000, 0.001)
_PER_UNIT = "per unit"

Levels = Float[np.ndarray, " meters"]


def infer_bases(
    name: str,
    meters: list[Series],
    buses: list[Bus],
    levels: Levels,
    base_volts: Mapping[str, float],
    options: TableOptions,
    notes: list[str],
) -> Levels:
    """The base of each meter, given its bus and its median reading; NaN for a meter that fits none.

    Ways of stating voltage compete for the whole population, so that like meters get a like base
    however far their voltage drops. Meters left over may take another way, or a slipped decimal point.
    """
    units = np.array([(options.voltage_unit or meter.unit or "").lower() for meter in meters])
    if options.voltage_base is not None:
        ways = {f"on a base of {options.voltage_base:g}": (np.full(len(meters), options.voltage_base), 0.0)}
    else:
        ways = _ways(buses, levels, units, base_volts)
    bases, taken = _assign(ways, levels)
    if (
        np.isnan(bases).mean() > 0.5
        and options.voltage_base is None
        and options.voltage_unit is None
        and any(units)
    ):
        bases, taken = _assign(_ways(buses, levels, np.full(len(units), ""), base_volts), levels)
        notes.append("Ignored the unit in the voltages' header, as the values do not fit it.")
    unfit = np.flatnonzero(np.isnan(bases))
    if len(unfit) > len(meters) / 2:
        first = unfit[0]
        tried = "per unit, the bus's own voltage, or 120, 230 or 240 V"
        if options.voltage_base or options.voltage_unit:
            tried = (
                f"--voltage-base {options.voltage_base:g}"
                if options.voltage_base
                else f"--voltage-unit {options.voltage_unit}"
            )
        raise InputError(
            f'{name}: the voltages at bus "{buses[first].name}" ({buses[first].kv:g} kV) are about '
            f"{levels[first]:.5g}, which does not fit {tried}; "
            "give the reading that is one per unit with --voltage-base"
        )
    for (way, slip), members in taken.items():
        if slip != 1:
            how = f"Multiplied by {slip:g}" if slip > 1 else f"Divided by {1 / slip:g}"
            notes.append(
                f"{how} the voltages of {some(meters[i].label for i in members)}, to match the rest."
            )
        elif way != _PER_UNIT and options.voltage_base is None:
            notes.append(f"Read {counted(len(members), 'meter')} as {way}; --voltage-base sets another base.")
    if len(unfit):
        notes.append(f"Dropped {some(meters[i].label for i in unfit)}, whose voltages fit no base.")
    return bases


def _ways(
    buses: list[Bus], levels: Levels, units: np.ndarray, base_volts: Mapping[str, float]
) -> dict[str, tuple[Levels, float]]:
    """Each way's base at every meter, NaN where the meter's unit rules it out, and its handicap."""
    between_lines = np.array([1000 * bus.kv for bus in buses])
    to_neutral = np.array([base_volts.get(bus.name, 1000 * bus.kv / np.sqrt(3)) for bus in buses])
    ways = {_PER_UNIT: (np.where(np.isin(units, ["", "pu"]), 1.0, np.nan), 0.0)}
    for unit, word, volts in (("v", "volts", 1.0), ("kv", "kV", 1000.0)):
        scale = np.where(np.isin(units, ["", unit]), 1 / volts, np.nan)
        ways[f"{word} from line to neutral"] = (to_neutral * scale, 0.0)
        ways[f"{word} from line to line"] = (between_lines * scale, 0.0)
        near_120, near_235 = (_misfit(levels, base * scale) < _WORST_MISFIT for base in (120, 235))
        top = np.quantile(levels[near_235], 0.95) * volts if near_235.any() else 0
        # Where there are 120 V services, the others are their two legs together.
        upper = 240 if top >= _LOWEST_TOP_ON_240 or near_120.mean() > 0.1 else 230
        for nominal in (120, upper):
            ways[f"{word} on a {nominal} V base"] = (nominal * scale, _NOMINAL_HANDICAP)
    return ways


def _assign(
    ways: dict[str, tuple[Levels, float]], levels: Levels
) -> tuple[Levels, dict[tuple[str, float], np.ndarray]]:
    bases = np.full(len(levels), np.nan)
    offers = {(way, 1.0): offer for way, offer in ways.items()}
    taken = {}
    while offers:
        fits, gains = {}, {}
        for offer, (base, handicap) in offers.items():
            misfit = _misfit(levels, base)
            fits[offer] = np.isnan(bases) & (misfit < _WORST_MISFIT)
            gains[offer] = (_WORST_MISFIT + _NOMINAL_HANDICAP - handicap - misfit[fits[offer]]).sum()
        way, slip = best = max(gains, key=gains.__getitem__)
        if not fits[best].any():
            break
        base, _ = offers.pop(best)
        bases[fits[best]] = base[fits[best]]
        taken[best] = np.flatnonzero(fits[best])
        if slip == 1:
            offers |= {(way, factor): (base / factor, _NOMINAL_HANDICAP / 2) for factor in _SLIPS}
    return bases, taken


def _misfit(levels: Levels, bases: Levels) -> Levels:
    return np.abs(np.log(levels) - np.log(bases))
