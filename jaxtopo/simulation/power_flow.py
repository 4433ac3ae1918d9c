"""The full AC power flow, for radial and meshed topologies."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Complex, Int

from jaxtopo.arrays import checked
from jaxtopo.grid import BASE_KW, Grid
from jaxtopo.network.paths import path_sums, subtree_sums
from jaxtopo.network.response import response
from jaxtopo.network.trees import heaviest_tree, is_connected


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
    are left out: subtract them from `q_kvar`.

    Args:
        grid: The candidate lines.
        b: The topology.
        p_kw: Consumption at constant power, of shape (times, buses).
        q_kvar: Reactive consumption, likewise.
        source_pu: The sources' voltage: one number, or an array like `p_kw` that is read at the sources.
        impedance_pu: Resistances and reactances of shape (2, lines), in place of `grid.impedance_pu`.
        tolerance: Stop when no voltage moves by more than this.
        max_iterations: Give up after this many sweeps.
    """
    graph = grid.graph
    b = checked("b", b, (grid.n_lines,))
    p = checked("p_kw", p_kw, (None, grid.n_buses))
    injection = -(p + 1j * checked("q_kvar", q_kvar, p.shape)).T[graph.bus] / BASE_KW
    held = jnp.broadcast_to(checked("source_pu", source_pu, (), p.shape), p.shape).T
    r, x = (
        grid.impedance_pu
        if impedance_pu is None
        else checked("impedance_pu", impedance_pu, (2, grid.n_lines))
    )
    z = jnp.asarray(r + 1j * x)
    drops = response(grid, heaviest_tree(grid, b), b, z)

    def rise(current: Complex[Array, "nodes times"]) -> Complex[Array, "nodes times"]:
        return path_sums(graph, drops(subtree_sums(graph, current)))

    # With no load, each node has the voltage of its source on the reference tree, except that unequal
    # sources drive a current through the lines between their feeders.
    fed = jnp.where(grid.source[:, None], held, 0)[graph.head[graph.tree_line]]
    flat = held.at[graph.bus].set(path_sums(graph, fed))
    chords = graph.chords
    across = (b / z)[chords, None] * (flat[graph.tail[chords]] - flat[graph.head[chords]])
    leak = (
        jnp.zeros(held.shape, dtype=complex)
        .at[graph.tail[chords]]
        .add(-across)
        .at[graph.head[chords]]
        .add(across)
    )
    no_load = flat[graph.bus] + rise(leak[graph.bus])

    def sweep(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        voltage, _, count = carry
        update = no_load + rise(jnp.conj(injection / voltage))
        return update, jnp.abs(update - voltage).max(axis=0), count + 1

    voltage, change, iterations = jax.lax.while_loop(
        lambda carry: (carry[1] > tolerance).any() & (carry[2] < max_iterations),
        sweep,
        (no_load, jnp.full(len(p), jnp.inf, float), jnp.zeros((), dtype=int)),
    )
    converged = (change <= tolerance) & is_connected(grid, b)
    voltage = held.astype(complex).at[graph.bus].set(jnp.where(converged[None], voltage, 1))
    return PowerFlow(voltage.T, converged, iterations)
