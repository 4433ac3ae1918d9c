"""The loads of a power flow: those that meters give, and a guess at those that they leave out."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxtopo.grid import Grid, Load
from jaxtopo.grid.wiring import PHASES
from jaxtopo.io.meters import MeterData
from jaxtopo.measurements.gaps import interpolate
from jaxtopo.measurements.meter import Meter
from jaxtopo.physics.network import floating_feeder, live_phases

_USUAL_TANGENT = 0.3


class Loads(NamedTuple):
    """A column for each meter with power, then for each load without a meter, then for each shunt.

    Attributes:
        places: The bus and the phase of each.
        kw: Its power, with gaps filled in.
        kvar: Likewise.
        meter: The meter of each of the first.
        missing: The share of its powers that was filled in.
        reactive: Whether its kvar are metered too.
        unmetered: The nominal kW and kvar of each of the second.
        profile: The share of their nominal power that the metered loads take, which the others follow.
        capacitor_kvar: The size of each of the third.
        metered_share: The share of the nominal load that has a meter.
    """

    places: list[tuple[str, str]]
    kw: Float[np.ndarray, "times loads"]
    kvar: Float[np.ndarray, "times loads"]
    meter: Int[np.ndarray, " metered"]
    missing: Float[np.ndarray, " metered"]
    reactive: Bool[np.ndarray, " metered"]
    unmetered: Float[np.ndarray, "2 unmetered"]
    profile: Float[np.ndarray, " times"]
    capacitor_kvar: Float[np.ndarray, " shunts"]
    metered_share: float


def place_of(grid: Grid, meter: Meter) -> tuple[str, str]:
    """A meter's bus and phase. An unknown phase is that of the bus's loads if they agree, and else all."""
    own = {load.phase for load in grid.buses[grid.bus_index(meter.bus)].loads}
    return meter.bus, meter.phase or (own.pop() if len(own) == 1 else PHASES)


def loads_of(grid: Grid, phases: int, data: MeterData) -> Loads | None:
    """The loads behind these readings; None if no meter has power. That of a source's meter is no load."""
    if data.p_kw is None:
        return None
    known = np.isfinite(data.p_kw)
    at_source = grid.source[[grid.bus_index(meter.bus) for meter in data.meters]]
    meter = np.flatnonzero((known.mean(axis=0) > 0.5) & ~at_source)
    if not len(meter):
        return None
    places = [place_of(grid, data.meters[index]) for index in meter]
    p = interpolate(data.p_kw[:, meter], known[:, meter])
    q = np.full(p.shape, np.nan) if data.q_kvar is None else data.q_kvar[:, meter]
    reactive = np.isfinite(q).mean(axis=0) > 0.5
    missing = 1 - (known[:, meter] & (np.isfinite(q) | ~reactive)).mean(axis=0)
    buses = [grid.buses[grid.bus_index(bus)] for bus, _ in places]
    tangent = np.array([bus.load_kvar / bus.load_kw if bus.load_kw > 0 else _USUAL_TANGENT for bus in buses])
    q = np.where(reactive, interpolate(q, np.isfinite(q)), p * tangent.clip(-5, 5))

    rest = _without_meter(grid, phases, places)
    nominal = np.array([(load.kw, load.kvar) for _, load in rest]).reshape(-1, 2).T
    consumes = np.array([not load.generator for _, load in rest], dtype=bool)
    whole = sum(
        load.kw for bus, load in grid.loads if not (load.generator or grid.source[grid.bus_index(bus)])
    )
    covered, total = whole - nominal[0] @ consumes, p.sum(axis=1)
    profile = total / max(covered, np.abs(total).max() / 2, 1e-9)
    guess = profile[:, None] * (nominal * consumes)[:, None]

    # The single-phase flow has no shunts, so there they are loads. In three phases, only their switching is.
    capacitors, shunts = grid.bus_values("capacitor_kvar"), np.zeros(grid.n_buses)
    if phases == 1:
        shunts += capacitors
        np.add.at(shunts, grid.ends, grid.line_values("charging_kvar")[:, None] / 2)
    else:
        capacitors = capacitors * (floating_feeder(grid) < 0)
    at = np.flatnonzero((shunts != 0) | (capacitors != 0))
    return Loads(
        [*places, *((bus, load.phase) for bus, load in rest), *((grid.bus_names[i], PHASES) for i in at)],
        np.hstack([p, guess[0], np.zeros((len(p), len(at)))]),
        np.hstack([q, guess[1], np.tile(-shunts[at], (len(p), 1))]),
        meter,
        missing,
        reactive,
        nominal,
        profile,
        capacitors[at],
        covered / whole if whole > 0 else 1.0,
    )


def _without_meter(grid: Grid, phases: int, metered: Sequence[tuple[str, str]]) -> list[tuple[str, Load]]:
    """The recorded loads that none of these meters measures.

    A meter takes all that is recorded on its phases, unless more loads than meters are listed there.
    """
    meters, recorded, live = defaultdict(list), defaultdict(list), live_phases(grid)
    for bus, phase in metered:
        meters[bus].append(phase if phases > 1 else PHASES)
    for bus, load in grid.loads:
        index = grid.bus_index(bus)
        parts = list(live[index]) if load.phase == PHASES and phases > 1 else [load.phase]
        for part in parts:
            if load.kw and not grid.source[index] and (phases == 1 or set(part) <= set(live[index])):
                recorded[bus, part, load.generator].append(np.array([load.kw, load.kvar]) / len(parts))
    rest = []
    for (bus, phase, generator), sizes in recorded.items():
        own, share = meters[bus].count(phase), 1.0
        if set(phase) <= set("".join(meters[bus])):
            share = 1 - own / len(sizes) if own and phases > 1 and not generator else 0.0
        if share > 0:
            kw, kvar = share * np.sum(sizes, axis=0)
            rest.append((bus, Load(phase, kw, kvar=kvar, generator=generator)))
    return rest
