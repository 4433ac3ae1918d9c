"""The reading that is one per unit at each meter."""

from collections import defaultdict
from collections.abc import Mapping
from itertools import compress

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxtopo.errors import InputError, some
from jaxtopo.grid import Grid
from jaxtopo.io.meters.names.channels import Channel, on_centre_tap
from jaxtopo.io.options import TableOptions
from jaxtopo.support.text import counted

# Misfits are |log(level / base)|. This one admits levels from 0.78 to 1.28 per unit.
_WORST_MISFIT = 0.25

# Lets a bus's own voltage explain 250 V on a 400 V grid before a nominal 240 V does.
_NOMINAL_HANDICAP = 0.05

# Meters near a source read about one per unit or more, so below 0.99 of 240 V the base is 230 V.
_LOWEST_TOP_ON_240 = 237.6

# No 208 V service reads more, and no grid of 230 V reads less throughout.
_HIGHEST_TOP_ON_208 = 220

# Bases such as 208, 240 and 277 V are 0.14 apart. Levels this far from all others are a class of their own,
# which leaves a way that it fits badly for one that it fits well.
_CLASS_GAP, _BAD_MISFIT, _GOOD_MISFIT = 0.05, 0.09, 0.06

# A lost phase of a motor or a transformer is fed back at up to two thirds of the voltage.
_LOWEST_PHASE, _LOWEST_SERVICE = 0.8, 100

_SLIPS = (10, 0.1, 100, 0.01, 1000, 0.001)
_PER_UNIT = "per unit"

Levels = Float[np.ndarray, " meters"]
Ways = dict[str, tuple[Levels, float]]


def infer_bases(
    name: str,
    meters: list[Channel],
    grid: Grid,
    levels: Levels,
    base_volts: Mapping[str, float],
    options: TableOptions,
    notes: list[str],
) -> Levels:
    """The base of each meter, given its bus and its median reading; NaN for a meter that fits none.

    Ways of stating voltage compete for the whole population, so that like meters get a like base
    however far their voltage drops. Meters left over may take another way or, unless their unit is
    stated, a slipped decimal point.
    """
    units = np.array([(options.voltage_unit or meter.unit or "").lower() for meter in meters])
    millis = np.where(units == "mv", 1000.0 if options.voltage_base is None else 1.0, 1.0)
    units, levels = np.where(units == "mv", "v", units), levels / millis

    def ways() -> Ways:
        if options.voltage_base is None:
            return _ways(meters, grid, levels, units, base_volts)
        return {f"on a base of {options.voltage_base:g}": (np.full(len(meters), options.voltage_base), 0.0)}

    lost = _lost_phases(meters, grid, levels, ways())
    levels = np.where(lost, np.inf, levels)
    bases, taken = _assign(ways(), levels, (units == "") | (options.voltage_base is not None))
    by_header = options.voltage_base is None and options.voltage_unit is None and any(units)
    if by_header and np.isnan(bases[~lost]).mean() > 0.5:
        units, levels, millis = np.full(len(units), ""), levels * millis, np.ones(len(units))
        bases, taken = _assign(ways(), levels, units == "")
        notes.append("Ignored the unit in the voltages' header, as the values do not fit it.")
    if lost.any():
        labels = some(meter.label for meter in compress(meters, lost))
        notes.append(f"Dropped {labels}, far below the meter's other phases, as dead or not connected.")
    unfit = np.flatnonzero(np.isnan(bases) & ~lost)
    if len(unfit) > (~lost).sum() / 2:
        first, bus = unfit[0], grid.buses[meters[unfit[0]].owner.bus]
        tried = "per unit, the bus's own voltage, or a service voltage such as 120 or 230 V"
        if options.voltage_base or options.voltage_unit:
            tried = (
                f"--voltage-base {options.voltage_base:g}"
                if options.voltage_base
                else f"--voltage-unit {options.voltage_unit}"
            )
        raise InputError(
            f'{name}: the voltages at bus "{bus.name}" ({bus.kv:g} kV) are about '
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
    return bases * millis


def _lost_phases(
    meters: list[Channel], grid: Grid, levels: Levels, ways: Ways
) -> Bool[np.ndarray, " meters"]:
    """The phases that read far less than another of the same meter, which has the same unit and base."""
    fits = np.any([_misfit(levels, base) < _WORST_MISFIT for base, _ in ways.values()], axis=0)
    to_neutral = levels / np.where([len(meter.phase) == 2 for meter in meters], np.sqrt(3), 1)
    by_owner = defaultdict(list)
    for i, meter in enumerate(meters):
        by_owner[meter.owner, meter.unit].append(i)
    lost = np.zeros(len(meters), bool)
    for (owner, _), members in by_owner.items():
        top = max(members, key=lambda i: (fits[i], to_neutral[i]))
        # Named apart on a primary, the phases of a bus may be customers on services of different voltages.
        has_services = grid.has_phases and not owner.is_meter and grid.buses[owner.bus].kv >= 1
        for i in members if fits[top] else ():
            is_service = has_services and meters[i].tag != meters[top].tag and levels[i] > _LOWEST_SERVICE
            share = max(levels[i] / levels[top], to_neutral[i] / to_neutral[top])
            lost[i] = share < _LOWEST_PHASE and not is_service
    return lost


def _ways(
    meters: list[Channel], grid: Grid, levels: Levels, units: np.ndarray, base_volts: Mapping[str, float]
) -> Ways:
    """Each way's base at every meter, NaN where the meter's unit or phase rules it out, and its handicap."""
    buses = [grid.buses[meter.owner.bus] for meter in meters]
    to_neutral = np.array([base_volts.get(bus.name, 1000 * bus.kv / np.sqrt(3)) for bus in buses])
    split = np.array([on_centre_tap(meter, grid) for meter in meters])
    between_lines = np.where(split, 2 * to_neutral, [1000 * bus.kv for bus in buses])
    conductors = np.array([len(meter.phase) for meter in meters])
    ways = {_PER_UNIT: (np.where(np.isin(units, ["", "pu"]), 1.0, np.nan), 0.0)}
    for unit, word, volts in (("v", "volts", 1.0), ("kv", "kV", 1000.0)):
        scale = np.where(np.isin(units, ["", unit]), 1 / volts, np.nan)
        ways[f"{word} from line to neutral"] = (to_neutral * scale, 0.0)
        ways[f"{word} from line to line"] = (between_lines * scale, 0.0)
        for nominal, admitted in _services(levels / scale, to_neutral, conductors).items():
            # In kV, the higher services would pass for a per-unit voltage that has collapsed.
            if unit == "v" or nominal <= 240:
                base = np.where(admitted, nominal * scale, np.nan)
                ways[f"{word} on a {nominal} V base"] = (base, _NOMINAL_HANDICAP)
    return _without_poor_fits(ways, levels)


def _services(
    volts: Levels, to_neutral: Levels, conductors: Int[np.ndarray, " meters"]
) -> dict[int, Bool[np.ndarray, " meters"] | bool]:
    """The service voltages that may lie behind a transformer that the grid lacks, and for which meters."""
    near_120, near_235 = (np.abs(np.log(volts / base)) < _WORST_MISFIT for base in (120, 235))
    top = np.quantile(volts[near_235], 0.95) if near_235.any() else 0
    # Where there are 120 V services, the others are two legs together, or two phases of three.
    has_legs = (near_120 | (np.abs(to_neutral - 120) < 10)).mean() > 0.1
    upper = 240 if top >= _LOWEST_TOP_ON_240 or has_legs else 230
    may_be_208 = (conductors > 1) | ((conductors == 0) & (has_legs or top < _HIGHEST_TOP_ON_208))
    return {120: True, upper: True, 208: may_be_208, 277: conductors != 2, 400: True, 480: True}


def _without_poor_fits(ways: Ways, levels: Levels) -> Ways:
    """Keeps the way of the majority from also taking a class of meters on a neighbouring base."""
    order = np.argsort(levels)[: np.isfinite(levels).sum()]
    bases = np.array([base for base, _ in ways.values()])
    misfits = np.nan_to_num(_misfit(levels, bases), nan=np.inf)
    for members in np.split(order, np.flatnonzero(np.diff(np.log(levels[order])) > _CLASS_GAP) + 1):
        usual = np.median(misfits[:, members], axis=1)
        if usual.min() < _GOOD_MISFIT:
            has_better = (misfits[usual < _GOOD_MISFIT][:, members] < _WORST_MISFIT).any(axis=0)
            bases[np.ix_((usual > _BAD_MISFIT) & (usual < _WORST_MISFIT), members[has_better])] = np.nan
    return {way: (base, handicap) for (way, (_, handicap)), base in zip(ways.items(), bases, strict=True)}


def _assign(
    ways: Ways, levels: Levels, may_slip: Bool[np.ndarray, " meters"]
) -> tuple[Levels, dict[tuple[str, float], np.ndarray]]:
    bases = np.full(len(levels), np.nan)
    offers = {(way, 1.0): offer for way, offer in ways.items()}
    # 124 V on a grid of 12.47 kV is far more likely a service than a slip by 100.
    on_service = np.any(
        [_misfit(levels, base) < _GOOD_MISFIT for base, handicap in ways.values() if handicap], 0
    )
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
            base = np.where(on_service | ~may_slip, np.nan, base)
            offers |= {(way, factor): (base / factor, _NOMINAL_HANDICAP / 2) for factor in _SLIPS}
    return bases, taken


def _misfit(levels: Levels, bases: Float[np.ndarray, "*ways meters"]) -> Float[np.ndarray, "*ways meters"]:
    return np.abs(np.log(levels) - np.log(bases))
