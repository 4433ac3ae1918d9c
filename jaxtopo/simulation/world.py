"""The true grid of one run, as faults see and change it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from jaxtopo.grid import Grid
from jaxtopo.grid.wiring import CONNECTIONS
from jaxtopo.measurements.meter import places_of
from jaxtopo.physics.trees import heaviest_tree
from jaxtopo.simulation.sites import Buses, Customers, with_other_phases

_TRIES = 32
"""Exchanges that are drawn in search of one that leaves every customer's phases supplied."""


class World(NamedTuple):
    """What the power flow is given. A fault returns `world._replace(...)`.

    Attributes:
        sites: The grid, with its customers as recorded.
        movable: The lines that may be open.
        customers: Which sites have one.
        topology: The true state at the end of the window.
        length_factor: Each line's true impedance over its recorded one.
        earlier: The state during the first `earlier_share` of the window, if it was another.
        place: For each site, the row of `places` at which its customer truly is; None if all are as recorded.
    """

    sites: Buses
    movable: Bool[np.ndarray, " lines"]
    customers: Bool[np.ndarray, " sites"]
    topology: Float[Array, " lines"]
    length_factor: Float[Array, " lines"]
    earlier: Float[Array, " lines"] | None = None
    earlier_share: float = 0.0
    place: Int[Array, " sites"] | None = None

    @property
    def grid(self) -> Grid:
        """With all its lines, those that the records lack too."""
        return self.sites.grid

    @property
    def places(self) -> Int[np.ndarray, "places 2"]:
        """The bus and phase of each site, and then of the other phases at their buses."""
        return places_of(self.grid, with_other_phases(self.sites).columns)

    def moved(self, key: PRNGKeyArray, allowed: Bool[np.ndarray, "places places"], share: float) -> "World":
        """The same with a share of the customers each at a random place that is `allowed` from theirs."""
        (bus, phase), sites = self.places.T, len(self.customers)
        kind = np.array([*map(len, CONNECTIONS), 0])[phase]
        allowed = allowed & (kind[:, None] == kind) & np.isin(bus, self.sites.bus[self.customers])
        place = jnp.arange(sites) if self.place is None else self.place
        options, (who, where) = jnp.asarray(allowed)[place], jax.random.split(key)
        able = options.any(axis=1) & self.customers
        rank = jnp.argsort(jnp.argsort(jnp.where(able, jax.random.uniform(who, (sites,)), 2)))
        target = jnp.argmax(options * jax.random.uniform(where, options.shape, minval=0.5), axis=1)
        return self._replace(place=jnp.where(rank < jnp.ceil(share * able.sum()), target, place))

    def exchanged(self, key: PRNGKeyArray, lines: Bool[ArrayLike, " lines"]) -> Float[Array, " lines"]:
        """`topology` with a random one of these lines closed, and a random other on its loop opened."""
        b, count = self.topology, self.grid.n_lines

        def draw(key: PRNGKeyArray) -> Float[Array, " lines"]:
            for_closing, for_opening = jax.random.uniform(key, (2, count), minval=0.5)
            closing = (jnp.arange(count) == jnp.argmax(lines * for_closing)) & lines
            weights = 4 * b + 2 * ~self.movable + for_opening
            before, after = (heaviest_tree(self.grid, weights + lift).closed() for lift in (0, 9 * closing))
            return jnp.where((closing & (b > 0)).any(), b, b + after - before)

        drawn = jax.vmap(draw)(jax.random.split(key, _TRIES if isinstance(self.sites, Customers) else 1))
        allowed = ((drawn > 0) | self.movable[None]).all(axis=1)
        if isinstance(self.sites, Customers):
            allowed &= jax.vmap(self.sites.supplied)(drawn)
        return jnp.where(allowed.any(), drawn[jnp.argmax(allowed)], b)

    def magnitudes(
        self, loads: Float[Array, "2 times sites"], source_offset: Float[Array, "times buses"]
    ) -> tuple[Float[Array, "times sites"], Bool[Array, ""]]:
        """The voltage at each site's customer, and whether all are supplied and converged."""
        sites, impedance = self.sites, self.grid.impedance_pu * self.length_factor[None]
        if self.place is not None:
            sites = with_other_phases(sites)
            loads = jnp.zeros((*loads.shape[:2], len(sites.bus))).at[..., self.place].add(loads)
        voltage, converged = sites.magnitudes(self.topology, loads, source_offset, impedance)
        if self.earlier is not None:
            before, sound = sites.magnitudes(self.earlier, loads, source_offset, impedance)
            early = np.arange(len(voltage)) < self.earlier_share * len(voltage)
            voltage, converged = jnp.where(early[:, None], before, voltage), converged & sound
        return voltage if self.place is None else voltage[:, self.place], converged
