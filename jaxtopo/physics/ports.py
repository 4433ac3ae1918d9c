"""Loads as ports: each lies between a phase and neutral, or between two phases, and draws a current."""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxtopo.errors import InputError
from jaxtopo.grid import BASE_KW, Grid, LoadModel
from jaxtopo.grid.matrices import drawn
from jaxtopo.grid.wiring import PHASES
from jaxtopo.physics.ladder import Phasors
from jaxtopo.physics.network import floating_feeder, live_phases

PortPhasors: TypeAlias = Float[Array, "ports 2 columns"]

_EARTHING_PU = 0.5
"""An admittance to earth above that of any transformer's core, and below that of 10 kVA before a delta."""


class Curves(NamedTuple):
    """`LoadModel` for all ports. The second axis is p and q, and v is the voltage over the rated one.

    Attributes:
        rated: The rated voltage.
        limits: The three limits of v.
        inside: The coefficients of vⁿ, v and v² between the upper two.
        sagging: Those of v and v² between the lower two.
        above: That of v² above them.
        exponents: That n; None if it is zero for all.
    """

    rated: Float[np.ndarray, "ports 1 1"]
    limits: Float[np.ndarray, "3 ports 1 1"]
    inside: Float[np.ndarray, "3 ports 2 1"]
    sagging: Float[np.ndarray, "2 ports 2 1"]
    above: Float[np.ndarray, "ports 2 1"]
    exponents: Float[np.ndarray, "ports 2 1"] | None

    def __call__(self, squared: Float[Array, "ports 1 columns"]) -> PortPhasors:
        """The shares of their nominal p and q that the ports draw at these squared voltages."""
        v = jnp.sqrt(squared) / self.rated
        (lowest, low, high), (rest, linear, square) = self.limits, self.inside
        below = v * jnp.where(v > lowest, self.sagging[0] + self.sagging[1] * v, v)
        inside = (rest if self.exponents is None else rest * v**self.exponents) + v * (linear + square * v)
        return jnp.where(v > high, self.above * v**2, jnp.where(v > low, inside, below))


class Ports(NamedTuple):
    """Where loads or meters are connected. One on all phases has a port on each.

    Attributes:
        column: The load that each port is part of.
        share: Its share of that load.
        place: Its place.
        weights: The voltage across it is this sum of the phases, which is one per unit if they are balanced.
        curves: How its power follows that voltage; None if all powers are constant.
        idle: Whether it has no supply.
    """

    column: Int[np.ndarray, " ports"]
    share: Float[np.ndarray | Array, " ports"]
    place: Int[np.ndarray, " ports"]
    weights: Float[np.ndarray, "ports phases"]
    curves: Curves | None = None
    idle: Bool[Array, " ports"] | bool = False

    def without(self, cut_off: Bool[Array, "places phases"]) -> "Ports":
        """The same ports, of which those on a phase that is `cut_off` draw nothing."""
        idle = (cut_off[self.place] & (self.weights != 0)).any(axis=1)
        return self._replace(share=self.share * ~idle, idle=idle)

    def with_neutral(self, earthed: Bool[np.ndarray, " loads"]) -> "Ports":
        """The same ports with a weight for the voltage of the neutral, which only the `earthed` loads see."""
        seen = earthed[self.column] * self.weights.sum(axis=1)
        return self._replace(weights=np.column_stack([self.weights, seen]))

    def across(self, voltages: Phasors) -> PortPhasors:
        """The voltage across each port."""
        phases = self.weights.shape[1]
        here = voltages.reshape(len(voltages), 2, phases, -1)[self.place]
        first, *rest = (self.weights[:, k, None, None] * here[:, :, k] for k in range(phases))
        return sum(rest, first)

    def powers(self, kw: Float[Array, "columns loads"], kvar: Float[Array, "columns loads"]) -> PortPhasors:
        """Each port's nominal p and q, per unit of one phase's share of the base."""
        scale = self.share * min(self.weights.shape[1], len(PHASES)) / BASE_KW
        return jnp.stack([kw.T[self.column], kvar.T[self.column]], axis=1) * scale[:, None, None]

    def injections(self, powers: PortPhasors, across: PortPhasors, places: int) -> Phasors:
        """The currents −conj(S / V) that the ports put into the phases of their places."""
        real, imaginary = across[:, :1], across[:, 1:]
        squared = real**2 + imaginary**2 + jnp.reshape(self.idle, (-1, 1, 1))
        admittance = (powers if self.curves is None else powers * self.curves(squared)) / squared
        g, b = admittance[:, :1], admittance[:, 1:]
        drawn = jnp.concatenate([g * real + b * imaginary, g * imaginary - b * real], axis=1)
        by_phase = -drawn[:, :, None] * self.weights[:, None, :, None]
        currents = jnp.zeros((places, *by_phase.shape[1:])).at[self.place].add(by_phase)
        return currents.reshape(places, -1, across.shape[-1])


def at_buses(grid: Grid) -> Ports:
    """The ports of the single-phase equivalent: one on each bus but the sources."""
    count = grid.n_radial
    return Ports(
        grid.graph.bus, np.ones(count), np.arange(grid.n_buses - count, grid.n_buses), np.ones((count, 1))
    )


def at_phases(
    grid: Grid, connections: Sequence[tuple[str, str]], models: Sequence[LoadModel | None] = ()
) -> Ports:
    """The three-phase ports of loads or meters, each given by the name of its bus and by its phase."""
    live, place = live_phases(grid), np.argsort(np.concatenate([np.flatnonzero(grid.source), grid.graph.bus]))
    rows = []
    for index, (name, phase) in enumerate(connections):
        bus = grid.bus_index(name)
        parts = list(live[bus]) if phase == PHASES else [phase]
        if not parts or not set("".join(parts)) <= set(live[bus]):
            raise InputError(
                f'bus "{name}" has a load on "{phase}", but the sources reach only its phases "{live[bus]}"; '
                "correct the load, or the phases of the lines"
            )
        rows += [(index, 1 / len(parts), place[bus], winding(part)) for part in parts]
    column, share, places, weights = (np.array([row[k] for row in rows]) for k in range(4))
    curves = _curves([models[k] or LoadModel() for k in column]) if any(models) else None
    return Ports(column.astype(int), share, places.astype(int), weights.reshape(-1, len(PHASES)), curves)


def earthed_by(grid: Grid, connections: Sequence[tuple[str, str]]) -> frozenset[int]:
    """The floating windings that feed a load to earth. Only stray capacitance could carry its current.

    That is not so where an earthed wye before a delta gives it a path.
    """
    feeder, zero_sequence = floating_feeder(grid), drawn(grid, len(PHASES)).shunt[:, 0].sum(axis=(1, 2))
    paths = feeder[grid.ends[grid.tapped & grid.recorded & (np.abs(zero_sequence) > _EARTHING_PU), 0]]
    loaded = (int(feeder[grid.bus_index(bus)]) for bus, phase in connections if len(phase) != 2)
    return frozenset(loaded) - {-1, *paths.tolist()}


def winding(phase: str) -> Float[np.ndarray, " 3"]:
    """The weights of a phase, or of the first of a pair against the second."""
    signs = np.array([(one == phase[0]) - (one == phase[1:]) for one in PHASES], dtype=float)
    return signs if len(phase) == 1 else signs / np.sqrt(3)


def _curves(models: Sequence[LoadModel]) -> Curves:
    square, linear = np.array([(model.p_shares, model.q_shares) for model in models]).transpose(2, 0, 1)
    rest, exponents = 1 - square - linear, np.array([model.exponents for model in models])
    limits = np.array([model.limits_pu or (0, 0, np.inf) for model in models]).T[:, :, None]
    lowest, (low, high) = limits[0], np.where((limits[1:] > 0) & np.isfinite(limits[1:]), limits[1:], 1)
    continuous = np.array([[model.continuous] for model in models])
    at_low, at_high = (
        np.where(continuous, rest * v**exponents + v * (linear + square * v), 1) for v in (low, high)
    )
    slope = (at_low / low - lowest) / np.where(low > lowest, low - lowest, 1)
    rated = np.array([[model.rated_pu] for model in models])
    parts = rated, limits, [rest, linear, square], [lowest * (1 - slope), slope], at_high / high**2
    rated, limits, inside, sagging, above = (np.asarray(part, dtype=float)[..., None] for part in parts)
    return Curves(rated, limits, inside, sagging, above, exponents[..., None] if exponents.any() else None)
