"""The AC power flow of the single-phase equivalent, for radial and meshed topologies."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Int

from jaxtopo.grid import Grid
from jaxtopo.physics.network import network_of
from jaxtopo.physics.ports import at_buses
from jaxtopo.physics.solve import Demand, Flows, Limits, lines_at, solve
from jaxtopo.physics.trees import is_connected
from jaxtopo.support.arrays import checked


class PowerFlow(eqx.Module):
    """A solved power flow.

    Attributes:
        voltage_pu: Complex voltages. They are finite, but mean nothing where `converged` is false.
        converged: Per row; false if the load is more than the grid can carry, or a bus is cut off.
        iterations: The number of sweeps.
    """

    voltage_pu: Complex[Array, "times buses"]
    converged: Bool[Array, " times"]
    iterations: Int[Array, ""]


def power_flow(
    grid: Grid,
    b: ArrayLike,
    p_kw: ArrayLike,
    q_kvar: ArrayLike,
    *,
    source_pu: ArrayLike = 1.0,
    impedance_pu: ArrayLike | None = None,
    tolerance: float = 1e-11,
    max_iterations: int = 200,
) -> PowerFlow:
    """Solve V = V₀ + Z(b) conj(S / V) by fixed-point iteration, in time and memory linear in the buses.

    Lines are series impedances, and transformers keep their nominal ratio. Capacitors and line charging
    are left out: subtract them from `q_kvar`. Forward and reverse derivatives by every array are those of
    the solution, so they are as accurate as it is.

    Args:
        grid: The candidate lines.
        b: The topology. Each line's admittance is multiplied by its entry, which may be fractional.
        p_kw: Consumption at constant power, of shape (times, buses).
        q_kvar: Reactive consumption, likewise.
        source_pu: The sources' voltage: one number, or an array like `p_kw` that is read at the sources.
        impedance_pu: Resistances and reactances of shape (2, lines), in place of `grid.impedance_pu`.
        tolerance: Stop when no voltage moves by more than this.
        max_iterations: Give up after this many sweeps.
    """
    b = checked("b", b, (grid.n_lines,))
    p = checked("p_kw", p_kw, (None, grid.n_buses))
    demand = Demand(p, checked("q_kvar", q_kvar, p.shape), at_sources(grid, source_pu, len(p)))
    network = network_of(grid, 1)
    lines = lines_at(network, impedances(grid, impedance_pu))
    whole, everywhere = is_connected(grid, b), jnp.ones((grid.n_buses, 1), dtype=bool)
    flows = Flows(network, at_buses(grid), jnp.where(whole, b, 1), lines, demand, everywhere)
    solved = solve(flows, Limits(tolerance, max_iterations))
    return PowerFlow(solved.voltages[..., 0], solved.converged & whole, solved.iterations)


def at_sources(grid: Grid, source_pu: ArrayLike, times: int) -> Float[Array, "times sources"]:
    """The argument `source_pu` of a power flow, for each row and source."""
    given = checked("source_pu", source_pu, (), (times, grid.n_buses))
    return jnp.broadcast_to(given, (times, grid.n_buses))[:, grid.source]


def impedances(grid: Grid, impedance_pu: ArrayLike | None) -> Float[Array, "2 lines"]:
    """The argument `impedance_pu` of a power flow, or the grid's own."""
    given = grid.impedance_pu if impedance_pu is None else impedance_pu
    return checked("impedance_pu", given, (2, grid.n_lines))
