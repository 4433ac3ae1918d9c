"""Where a run's homes and meters are, and the power flow between them. A site is a column of both."""

import functools
from dataclasses import dataclass, replace

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxtopo.grid import Grid, Load, Supply
from jaxtopo.grid.wiring import CONNECTIONS, PHASES
from jaxtopo.measurements.meter import Meter, at_buses
from jaxtopo.physics.network import live_phases, network_of
from jaxtopo.physics.phases import no_load_voltages
from jaxtopo.physics.ports import winding
from jaxtopo.physics.single_phase import power_flow
from jaxtopo.physics.three_phase import three_phase_flow


@dataclass(frozen=True, eq=False)
class Buses:
    """The sites of the single-phase equivalent, which are its buses.

    Attributes:
        bus: Each site's bus.
        nominal_kw: The load that the grid states there.
        meters: The meter at each site; None if the sites are the buses.
    """

    grid: Grid
    bus: Int[np.ndarray, " sites"]
    nominal_kw: Float[np.ndarray, " sites"]
    meters: tuple[Meter, ...] | None = None

    @property
    def columns(self) -> tuple[Meter, ...]:
        """`meters`, or else a meter for each bus."""
        return self.meters or at_buses(self.grid)

    def by_bus(self, loads: Float[Array, "2 times sites"]) -> Float[Array, "2 times buses"]:
        """The loads of each bus's sites, added up."""
        return loads

    def magnitudes(
        self,
        b: Float[Array, " lines"],
        loads: Float[Array, "2 times sites"],
        source_offset: Float[Array, "times buses"],
        impedance_pu: Float[Array, "2 lines"],
    ) -> tuple[Float[Array, "times sites"], Bool[Array, ""]]:
        """The voltage at each site, and whether all of them are supplied and converged."""
        flow = power_flow(self.grid, b, *loads, source_pu=1 + source_offset, impedance_pu=impedance_pu)
        return jnp.abs(flow.voltage_pu), flow.converged.all()


@dataclass(frozen=True, eq=False, kw_only=True)
class Customers(Buses):
    """The sites of a three-phase grid: each phase, or pair of phases, of each of its loads.

    Attributes:
        loads: What the power flow calls them. All are at constant power, as measured loads are.
        weights: The voltage at a site is this sum of its bus's phases, which is about one per unit.
    """

    loads: tuple[tuple[str, Load], ...]
    weights: Float[np.ndarray, "sites 3"]

    def by_bus(self, loads: Float[Array, "2 times sites"]) -> Float[Array, "2 times buses"]:
        return jnp.zeros((*loads.shape[:2], self.grid.n_buses)).at[..., self.bus].add(loads)

    def magnitudes(
        self,
        b: Float[Array, " lines"],
        loads: Float[Array, "2 times sites"],
        source_offset: Float[Array, "times buses"],
        impedance_pu: Float[Array, "2 lines"],
    ) -> tuple[Float[Array, "times sites"], Bool[Array, ""]]:
        held = np.array([[(bus.supply or Supply()).voltage_pu for bus in self.grid.buses]])
        flow = three_phase_flow(
            self.grid,
            b,
            *loads,
            loads=self.loads,
            source_pu=held + source_offset,
            impedance_pu=impedance_pu,
            regulate=True,
        )
        sound = flow.converged.all() & self.supplied(b)
        across = (flow.voltage_pu[:, self.bus] * self.weights[None]).sum(axis=-1)
        return jnp.abs(jnp.where(sound, across, 1)), sound

    def supplied(self, b: Float[Array, " lines"]) -> Bool[Array, ""]:
        """Whether a topology brings every site all its phases."""
        return (network_of(self.grid, len(PHASES)).conductors.supplied(b) | ~self._wanted).all()

    @property
    def needed(self) -> Bool[np.ndarray, " lines"]:
        """The lines that are some site's only way to one of its phases."""
        lines = network_of(self.grid, len(PHASES)).conductors.needed(self._wanted)
        return np.isin(np.arange(self.grid.n_lines), lines)

    @property
    def _wanted(self) -> Bool[np.ndarray, "buses 3"]:
        wanted = np.zeros((self.grid.n_buses, len(PHASES)), dtype=bool)
        np.logical_or.at(wanted, self.bus, self.weights != 0)
        return wanted


@functools.lru_cache(maxsize=8)
def sites_of(grid: Grid, phases: int) -> Buses:
    """The sites of a run in one phase or three."""
    if phases == 1:
        return Buses(grid, np.arange(grid.n_buses), np.maximum(grid.bus_values("load_kw"), 0) * ~grid.source)
    live = live_phases(grid)
    loads = tuple(
        (name, replace(load, phase=phase, kw=load.kw / len(parts), model=None))
        for name, load in grid.loads
        for bus in [grid.bus_index(name)]
        for parts in [list(live[bus]) if load.phase == PHASES else [load.phase]]
        for phase in parts
        if load.kw and not load.generator and not grid.source[bus] and set(phase) <= set(live[bus])
    )
    return _customers(grid, loads)


@functools.lru_cache(maxsize=8)
def with_other_phases(sites: Buses) -> Buses:
    """The same, and then a site for each other connection that a customer could have at its bus."""
    if not isinstance(sites, Customers):
        return sites
    grid, taken = sites.grid, {(name, load.phase) for name, load in sites.loads}
    live = live_phases(grid)
    others = {
        (name, phase): (name, replace(load, phase=phase))
        for name, load in sites.loads
        for phase in CONNECTIONS
        if len(phase) == len(load.phase) and set(phase) <= set(live[grid.bus_index(name)])
        if (name, phase) not in taken
    }
    return _customers(grid, (*sites.loads, *others.values()))


def _customers(grid: Grid, loads: tuple[tuple[str, Load], ...]) -> Customers:
    bus = np.array([grid.bus_index(name) for name, _ in loads], dtype=int)
    weights = np.array([winding(load.phase) for _, load in loads]).reshape(-1, len(PHASES))
    # The legs of a centre tap are opposed, so they have twice a phase's voltage between them, and not √3.
    apart = np.abs(np.sum(weights * np.exp(1j * np.angle(no_load_voltages(grid)[bus])), axis=1))
    weights[apart > 1.99 / np.sqrt(3)] *= np.sqrt(3) / 2
    meters = tuple(Meter(f"m{number}", name, load.phase) for number, (name, load) in enumerate(loads, 1))
    return Customers(
        grid, bus, np.array([load.kw for _, load in loads]), meters, loads=loads, weights=weights
    )
