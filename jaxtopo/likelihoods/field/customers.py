"""Where loads and meters hang.

A customer is a meter with the load behind it, or a load that has no meter. An outlet is a bus and a way to
connect to its phases. Customers reach their outlet through service lines, and those of one outlet may share
a service transformer that the grid lacks.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxtopo.errors import InputError
from jaxtopo.grid import Grid
from jaxtopo.likelihoods.field.circuit import Circuit
from jaxtopo.measurements.meter import Meter
from jaxtopo.physics.phases import connection
from jaxtopo.support.arrays import padded, padded_size, to_jax

_ALL = "abc"
# Meters that move get room for so many more customers than meters or loads, in multiples of the second.
_SPARE, _ROOM_STEP = 8, 16


class Customers(eqx.Module):
    """The meters in the order of the readings' columns, then the unmetered loads, then padding.

    Attributes:
        bus: Each customer's bus.
        share: Its share of that bus's load.
        outlet: Its outlet.
        unknown_phase: Whether it is taken for the mean of several phases, for want of knowing its own.
        outlet_bus: Each outlet's bus.
        weights: The rows that give an outlet's p and q from a bus's injection; the first also reads v.
        shared: Which outlets have several meters; None if none has, or ever will.
        spread: The like of `weights` for what is spread evenly over a bus's phases.
    """

    bus: Int[Array, " customers"]
    share: Float[Array, " customers"]
    outlet: Int[Array, " customers"]
    unknown_phase: Bool[Array, " customers"]
    outlet_bus: Int[Array, " outlets"]
    weights: Float[Array, "outlets 2 s"]
    shared: Bool[Array, " outlets"] | None
    spread: Float[Array, "buses 2 s"]


def phases_for(grid: Grid, meters: Sequence[Meter] | None) -> int:
    """Three if the grid has phases and they can differ at the meters, and else one."""
    if meters is None or not grid.has_phases:
        return 1
    stated = any(meter.phase not in ("", _ALL) for meter in meters)
    separate = any(load.phase != _ALL for bus in grid.buses for load in bus.loads)
    return 3 if stated or separate or set(grid.bus_phases) != {_ALL} else 1


def angles_matter(grid: Grid, circuit: Circuit, customers: Customers) -> bool:
    """Whether the angles of three-phase voltages reach the meters' magnitudes. Without them, all is quicker.

    They do between two phases, and through a delta winding. Above all customers, as at a substation, the
    latter adds only to the imbalance of the source, whose size is fitted anyway.
    """
    turning = np.abs(np.asarray(circuit.ratio)[:, :3, 3:]).max(axis=(1, 2)) > 1e-6
    served = np.isin(grid.graph.bus, np.asarray(customers.outlet_bus))
    first, end = np.append(0, np.cumsum(served))[np.asarray(circuit.span)]
    partway = grid.on_loop | ((end > first) & (end - first < served.sum()))
    return bool((turning & partway).any() or np.abs(np.asarray(customers.weights)[:, 0, 3:]).max() > 1e-6)


def one_for_each_bus(grid: Grid) -> Customers:
    """The paper's layout, in which a column of readings is a bus."""
    return _customers(
        grid, 1, [(bus, _ALL) for bus in range(grid.n_buses)], [1.0] * grid.n_buses, 0, lambda size: size
    )


def from_meters(
    grid: Grid,
    meters: Sequence[Meter],
    loaded: Bool[np.ndarray, " buses"],
    powered: Bool[np.ndarray, " meters"],
    *,
    movable: bool = False,
) -> Customers:
    """The layout of a meter table. `loaded` buses have a load, and `powered` meters measure theirs.

    A `movable` one keeps its shapes when some of the meters hang elsewhere.
    """
    phases = phases_for(grid, meters)
    places = [_place(grid, meter, phases) for meter in meters]
    at_bus = defaultdict(list)
    for index, (bus, _) in enumerate(places):
        at_bus[bus].append(index)
    share, count = [0.0] * len(meters), 0
    for bus in np.flatnonzero(loaded).tolist():
        here = {index: places[index][1] for index in at_bus[bus]}
        loads = _loads(grid, bus, set(here.values())) if phases == 3 else {_ALL: 1.0}
        count += len(loads)
        for phase, part in loads.items():
            # If the meter table and the grid differ on a customer's phase, it is still one customer.
            unloaded = [index for index, own in here.items() if len(own) == len(phase) and own not in loads]
            owners = (
                [index for index, own in here.items() if own == phase]
                or [index for index, own in here.items() if phase in own and set(own) <= set(loads)]
                or [index for index, own in here.items() if not own and powered[index]]
                or unloaded
            )
            for index in owners:
                share[index] += part / len(owners)
            if not owners:
                places.append((bus, phase))
                share.append(part)
    room = movable * _ROOM_STEP * math.ceil((max(count, len(meters)) + _SPARE) / _ROOM_STEP)
    found = _customers(
        grid, phases, places, share, len(meters), lambda size: room if size <= room else padded_size(size)
    )
    if movable and found.shared is None:
        return replace(found, shared=to_jax(np.zeros(len(found.outlet_bus), dtype=bool)))
    return found


def _place(grid: Grid, meter: Meter, phases: int) -> tuple[int, str]:
    try:
        bus = grid.bus_index(meter.bus)
    except InputError as error:
        raise InputError(f'meter "{meter.name}": {error}') from None
    if phases == 1:
        return bus, _ALL
    present = grid.bus_phases[bus]
    if not set(meter.phase) <= set(present):
        raise InputError(
            f'meter "{meter.name}" is on phase {meter.phase}, but bus "{meter.bus}" has only {present}'
        )
    return bus, meter.phase or (present if len(present) == 1 else "")


def _loads(grid: Grid, bus: int, metered: set[str]) -> dict[str, float]:
    """The share of a bus's load on each connection. A load on all phases is one only to a meter of all."""
    parts: dict[str, float] = defaultdict(float)
    given = [(load.phase, load.kw) for load in grid.buses[bus].loads if load.kw] or [(_ALL, 1.0)]
    for phase, kw in given:
        split = grid.bus_phases[bus] if phase == _ALL and _ALL not in metered else [phase]
        for one in split:
            parts[one] += kw / len(split)
    return {phase: kw / sum(parts.values()) for phase, kw in parts.items()}


def _customers(
    grid: Grid,
    phases: int,
    places: Sequence[tuple[int, str]],
    share: Sequence[float],
    meters: int,
    room: Callable[[int], int],
) -> Customers:
    """The arrays for customers at these buses and phases, the first of which are `meters`."""

    def rows(places: Sequence[tuple[int, str]]) -> Float[np.ndarray, "places 2 s"]:
        c = (
            np.array([connection(grid, *place) for place in places])
            if phases == 3
            else np.ones((len(places), 1))
        )
        return np.stack([np.hstack([c.real, -c.imag]), np.hstack([-c.imag, -c.real])], axis=1)

    numbers = {place: index for index, place in enumerate(dict.fromkeys(places))}
    outlet, unknown = (
        np.array([numbers[place] for place in places]),
        np.array([not phase for _, phase in places]),
    )
    outlets = [*numbers, *[places[0]] * (room(len(numbers)) - len(numbers))]
    shared = np.bincount(outlet[:meters][~unknown[:meters]], minlength=len(outlets)) > 1

    def column(values: Sequence[float] | np.ndarray) -> Array:
        return to_jax(padded(np.asarray(values), room(len(places))))

    return Customers(
        bus=column([bus for bus, _ in places]),
        share=column(share),
        outlet=column(outlet),
        unknown_phase=column(unknown),
        outlet_bus=to_jax(np.array([bus for bus, _ in outlets])),
        weights=to_jax(rows(outlets)),
        shared=to_jax(shared) if shared.any() else None,
        spread=to_jax(rows([(bus, _ALL) for bus in range(grid.n_buses)])),
    )
