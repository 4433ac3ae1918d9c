"""Where loads and meters hang. A customer is a meter with the load behind it, or a load that has no meter."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Complex, Float, Int

from jaxtopo.errors import InputError
from jaxtopo.grid import BASE_KW, Grid
from jaxtopo.grid.wiring import CONNECTIONS, PHASES
from jaxtopo.measurements.bands import BANDS, Values
from jaxtopo.measurements.loads import LoadSpectrum
from jaxtopo.measurements.meter import Meter
from jaxtopo.physics.linear import Kind, LinearGrid, linearized
from jaxtopo.physics.phases import connection
from jaxtopo.support.arrays import namespace

# The first guess at a secondary: its drop at the usual load, in squared voltage.
_SECONDARY_DROP = 0.005 * (1 + 1j)


class Customers(NamedTuple):
    """The meters in the order of the readings' columns, and then the loads and capacitors that have none.

    Attributes:
        bus: Each one's bus.
        weights: It reads the real part of their product with that bus's voltage.
        premises: The first of the customers that may be the phases of one load with it.
        unknown_phase: Whether it is taken for the mean of several phases, for want of knowing its own.
    """

    bus: Int[Values, " customers"]
    weights: Complex[Values, "customers phases"]
    premises: Int[Values, " customers"]
    unknown_phase: Bool[Values, " customers"]


class Demand(NamedTuple):
    """`LoadSpectrum` by customer and per unit, and the reactive power that capacitors inject."""

    mean: Float[Values, "2 customers"]
    own: Float[Values, "bands 3 customers"]
    shared: Float[Values, "bands patterns 2 customers"]
    capacitor: Float[Values, " customers"]


class Layout(NamedTuple):
    """A grid with its customers."""

    network: LinearGrid
    customers: Customers
    demand: Demand


def phases_for(grid: Grid, meters: Sequence[Meter] | None) -> int:
    """Three if the grid has phases and they can differ at the meters, and else one."""
    if meters is None or not grid.has_phases:
        return 1
    stated = any(meter.phase not in ("", PHASES) for meter in meters)
    separate = any(load.phase != PHASES for bus in grid.buses for load in bus.loads)
    return 3 if stated or separate or set(grid.bus_phases) != {PHASES} else 1


def loaded_buses(loads: LoadSpectrum) -> Bool[np.ndarray, " buses"]:
    """The buses that have a load of their own; under a trace, all that may have one."""
    if namespace(loads) is not np:
        return np.ones(loads.mean.shape[-1], dtype=bool)
    return np.asarray(np.asarray(loads.mean).any(axis=0) | np.asarray(loads.own).any(axis=(0, 1)))


def layout_of(grid: Grid, loads: LoadSpectrum, meters: Sequence[Meter] | None) -> Layout:
    """That of these meters or, without any, the paper's, in which a column of readings is a bus."""
    phases, capacitors = phases_for(grid, meters), grid.bus_values("capacitor_kvar") / BASE_KW
    network = linearized(grid, phases)
    if meters is None:
        bus, whole = np.arange(grid.n_buses), np.ones(grid.n_buses)
        customers = Customers(bus, np.ones((len(bus), 1), dtype=complex), bus, whole == 0)
        return Layout(network, customers, _demand(loads, customers, whole, capacitors))

    places = [_place(grid, meter, phases) for meter in meters]
    share = _shares(grid, places, loaded_buses(loads), phases)
    premises = _premises([meter.name for meter in meters], places)
    banks = np.flatnonzero(capacitors).tolist()
    places += [(bus, PHASES) for bus in banks]
    bus, unknown = np.array([one for one, _ in places]), np.array([not phase for _, phase in places])
    weights = np.array([connection(grid, *place) if phases > 1 else [1 + 0j] for place in places])
    customers = Customers(bus, weights, np.append(premises, np.arange(len(premises), len(bus))), unknown)
    capacitor = np.append(np.zeros(len(share)), capacitors[banks])
    demand = _demand(loads, customers, np.append(share, np.zeros(len(banks))), capacitor)
    return _with_secondaries(grid, Layout(network, customers, demand), places[: len(meters)])


def _place(grid: Grid, meter: Meter, phases: int) -> tuple[int, str]:
    try:
        bus = grid.bus_index(meter.bus)
    except InputError as error:
        raise InputError(f'meter "{meter.name}": {error}') from None
    if phases == 1:
        return bus, PHASES
    present = grid.bus_phases[bus]
    if not set(meter.phase) <= set(present):
        raise InputError(
            f'meter "{meter.name}" is on phase {meter.phase}, but bus "{meter.bus}" has only {present}'
        )
    return bus, meter.phase or (present if len(present) == 1 else "")


def _shares(
    grid: Grid, places: list[tuple[int, str]], loaded: Bool[np.ndarray, " buses"], phases: int
) -> list[float]:
    """Each customer's share of its bus's load. Those that have no meter are appended to `places`."""
    at_bus, share = defaultdict(list), [0.0] * len(places)
    for index, (bus, _) in enumerate(places):
        at_bus[bus].append(index)
    for bus in np.flatnonzero(loaded).tolist():
        here = {index: places[index][1] for index in at_bus[bus]}
        loads = dict(_loads(grid, bus, set(here.values()))) if phases > 1 else {PHASES: (1.0, 1)}
        for phase, (part, count) in loads.items():
            # If the meter table and the grid differ on a customer's phase, it is still one customer.
            owners = (
                [index for index, own in here.items() if own == phase]
                or [index for index, own in here.items() if phase in own and set(own) <= set(loads)]
                or [index for index, own in here.items() if len(own) in (0, len(phase)) and own not in loads]
            )
            for index in owners:
                share[index] += part / max(count, len(owners))
            if len(owners) < count:
                places.append((bus, phase))
                share.append(part * (1 - len(owners) / count))
    return share


def _loads(grid: Grid, bus: int, metered: set[str]) -> Iterator[tuple[str, tuple[float, int]]]:
    """Each connection's share of a bus's load, and its number of loads.

    A load on all phases is split into them only where meters tell those apart.
    """
    parts, whole = defaultdict(list), not metered or PHASES in metered
    loads = [load for load in grid.buses[bus].loads if load.kw]
    if whole and len(loads) == len(PHASES) and len({(load.name, load.kw) for load in loads}) == 1:
        loads = []
    given = [(load.phase, load.kw, not load.generator) for load in loads] or [(PHASES, 1.0, True)]
    for phase, kw, consumes in given:
        split = grid.bus_phases[bus] if phase == PHASES and not whole else [phase]
        for one in split:
            parts[one].append((kw / len(split), consumes))
    for phase, own in parts.items():
        kws, consumers = zip(*own, strict=True)
        yield phase, (sum(kws) / sum(kw for _, kw, _ in given), max(sum(consumers), 1))


def _premises(names: Sequence[str], places: Sequence[tuple[int, str]]) -> Int[np.ndarray, " customers"]:
    """The customers that may be the phases of one load. How alike they are is fitted.

    They are those of a bus that has one on each connection, or meters whose names follow as their phases do.
    """
    first, last, at_bus = np.arange(len(places)), None, defaultdict(list)
    for index in sorted(range(len(names)), key=lambda index: (places[index][0], names[index])):
        if last is not None and places[last][0] == places[index][0]:
            before, phase = places[last][1], places[index][1]
            if phase and len(before) == len(phase) and CONNECTIONS.index(before) < CONNECTIONS.index(phase):
                first[index] = first[last]
        last = index
    for index, (bus, _) in enumerate(places):
        at_bus[bus].append(index)
    for here in at_bus.values():
        phases = {places[index][1] for index in here}
        if len(phases) == len(here) and len({*map(len, phases)}) == 1:
            first[here] = here[0]
    return first


def _demand(
    loads: LoadSpectrum, customers: Customers, share: Float[np.ndarray, " customers"], capacitor: np.ndarray
) -> Demand:
    xp, bands = namespace(loads), np.minimum(np.arange(BANDS), len(loads.own) - 1)
    mean, own, shared = (
        part[..., customers.bus] for part in jax.tree.leaves(jax.tree.map(xp.asarray, loads))
    )
    # The variances of separate loads add, and the amplitudes of one load's phases.
    members, share = np.bincount(customers.premises)[customers.premises], share / BASE_KW
    own = own[bands] * (share / members / BASE_KW)[None, None]
    return Demand(mean * share[None], own, shared[bands] * share[None, None, None], capacitor)


def _with_secondaries(grid: Grid, layout: Layout, places: Sequence[tuple[int, str]]) -> Layout:
    """Meters that share a place also share an unknown link to it, unless the grid has their street."""
    network, customers, demand = layout
    streets = np.isin(np.arange(grid.n_buses), grid.ends[~grid.tapped]) & (grid.bus_values("kv") < 1)
    buses = np.unique([bus for (bus, _), count in Counter(places).items() if count > 1 and not streets[bus]])
    if not len(buses):
        return layout
    usual = np.abs(np.asarray(LoadSpectrum.from_grid(grid).mean)[0]) / BASE_KW
    load = np.where(usual[buses] > 0, usual[buses], usual[usual > 0].mean())
    load /= network.present[buses].sum(axis=1)
    moved = np.arange(len(network.bus))
    moved[buses] = len(moved) + np.arange(len(buses))
    network = network.with_links(
        np.column_stack([-1 + 0 * buses, buses]), _SECONDARY_DROP / load, Kind.SECONDARY
    )
    return Layout(network, customers._replace(bus=moved[customers.bus]), demand)
