"""The last guard on powers: those that the grid cannot have are set aside, however they came about."""

from collections import defaultdict
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxtopo.errors import some
from jaxtopo.grid import Grid
from jaxtopo.grid.model import BASE_KW
from jaxtopo.io.meters.cleaning.distances import from_sources
from jaxtopo.support.text import counted

# Against the nominal loads. A wrong prefix is a factor of 1,000; the way down is longer, as a grid may be
# lightly loaded, and only some customers of a bus metered.
_HIGHEST_LEVEL, _LOWEST_LEVEL = 30, 1 / 300

# How far one bus may stand out from the rest, and one value from its meter's high ones.
_STANDS_OUT = 10

# Where the grid states no loads, a works among homes is no error.
_STANDS_OUT_UNSTATED = 300

# Any home may draw this much, whatever the records say.
_ANY_HOME_KW = 40

# No line delivers more than this over its impedance, in per unit.
_MOST_TRANSFER = 0.5


class Power(NamedTuple):
    """The kW or kvar of a meter, what notes call it, and the position of its bus."""

    label: str
    bus: int
    values: Float[np.ndarray, " times"]


def implausible_buses(
    p_kw: Sequence[Power], q_kvar: Sequence[Power], grid: Grid, notes: list[str]
) -> dict[str, float]:
    """The buses whose powers cannot be right, with their mean kW. Elsewhere, wild values are blanked."""
    highs = {id(one): _high(one.values) for one in (*p_kw, *q_kvar)}
    high, high_q = (
        np.bincount(
            np.array([one.bus for one in powers], int), [highs[id(one)] for one in powers], grid.n_buses
        )
        for powers in (p_kw, q_kvar)
    )
    # A source's meter reads the whole feeder.
    judged = ((high > 0) | (high_q > 0)) & ~grid.source
    nominal = np.hypot(grid.bus_values("load_kw"), grid.bus_values("load_kvar"))
    nominal = nominal + grid.bus_values("generation_kw")
    stated = judged & (nominal > 0) & (high > 0)
    if stated.any():
        level = float(np.quantile((high / np.where(stated, nominal, 1))[stated], 0.5, method="lower"))
        if not _LOWEST_LEVEL < level < _HIGHEST_LEVEL:
            notes.append(
                f"Set aside the powers of {some(dict.fromkeys(one.label for one in p_kw))} as implausible: "
                f"they are about {level:.3g} times the grid's nominal loads. If their unit is not the one "
                "that was taken, give --power-unit."
            )
            return _means({one.bus for one in (*p_kw, *q_kvar)}, p_kw, grid)
        expected = np.maximum(nominal, np.median(nominal[stated]))
        most = _STANDS_OUT * expected * max(level, 0.3)
        # Generation may well stand still.
        drawn = level * grid.bus_values("load_kw")
        least = np.where(drawn > _ANY_HOME_KW, _LOWEST_LEVEL * drawn, 0)
    else:
        typical = np.quantile(high[judged], 0.5, method="lower") if judged.any() else 0
        most, least = np.full(grid.n_buses, _STANDS_OUT_UNSTATED * typical), np.zeros(grid.n_buses)
    limit = BASE_KW * _MOST_TRANSFER / np.maximum(from_sources(grid), 1e-12)
    most = np.minimum(np.maximum(most, _ANY_HOME_KW), limit)
    wrong = judged & ((np.maximum(high, high_q) > most) | ((high > 0) & (high < least)))

    culprits: dict[int, Power] = {}
    for one in sorted((one for one in (*p_kw, *q_kvar) if wrong[one.bus]), key=lambda one: -highs[id(one)]):
        culprits.setdefault(one.bus, one)
    if culprits:
        bus, one = next(iter(culprits.items()))
        basis = (
            f"has a nominal load of {grid.buses[bus].load_kw:,.4g} kW"
            if nominal[bus]
            else "is far from the rest"
        )
        notes.append(
            f"Set aside the powers of {some((one.label for one in culprits.values()), 20)} as implausible: "
            f'"{one.label}" reaches {highs[id(one)]:,.6g}, and its bus "{grid.bus_names[bus]}" {basis}. '
            "Check the unit, the multiplier, and whether it is a register."
        )
    wild: dict[str, int] = defaultdict(int)
    for one in (one for one in (*p_kw, *q_kvar) if not wrong[one.bus] and not grid.source[one.bus]):
        bar = min(max(_STANDS_OUT * highs[id(one)], most[one.bus]), limit[one.bus])
        if (times := np.abs(one.values) > bar).any():
            one.values[times] = np.nan
            wild[one.label] += int(times.sum())
    if wild:
        notes.append(f"Dropped {counted(sum(wild.values()), 'implausible power')} of {some(wild, 20)}.")
    return _means(culprits, p_kw, grid)


def _means(buses: Collection[int], p_kw: Sequence[Power], grid: Grid) -> dict[str, float]:
    means = {grid.bus_names[bus]: 0.0 for bus in sorted(buses)}
    for one in (one for one in p_kw if one.bus in buses):
        means[grid.bus_names[one.bus]] += float(np.nanmean(one.values))
    return means


def _high(values: Float[np.ndarray, " times"]) -> float:
    """What it reaches often: a tenth of the time."""
    sizes = np.abs(values[~np.isnan(values)])
    return float(np.quantile(sizes, 0.9, method="lower")) if len(sizes) else 0.0
