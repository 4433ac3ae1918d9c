"""Many power flows on one topology, in blocks that stay in the processor's cache."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float, Int

from jaxtopo.physics.circuit import Lines, circuit_of
from jaxtopo.physics.fixed_point import Problem, settle
from jaxtopo.physics.network import Network
from jaxtopo.physics.ports import Ports

_CPU_BLOCK = 128
"""Flows that a CPU iterates together: enough to pay for each step of a pass, and few enough for its cache."""


class Demand(NamedTuple):
    """What differs between the flows."""

    kw: Float[Array, "times loads"]
    kvar: Float[Array, "times loads"]
    source_pu: Float[Array, "times sources"]


class Flows(NamedTuple):
    """One topology of a grid, under many demands."""

    network: Network
    ports: Ports
    b: Float[Array, " lines"]
    lines: Lines
    demand: Demand
    supplied: Bool[Array, "buses phases"]


class Limits(NamedTuple):
    """When to stop."""

    tolerance: Float[Array, ""] | float = 1e-11
    max_iterations: Int[Array, ""] | int = 200


class Solved(NamedTuple):
    """The voltages, and how they were reached."""

    voltages: Complex[Array, "times buses phases"]
    converged: Bool[Array, " times"]
    iterations: Int[Array, ""]


def lines_at(network: Network, impedance_pu: Float[Array, "2 lines"]) -> Lines:
    """The lines whose single-phase equivalents have these resistances and reactances."""
    return Lines(jnp.asarray(network.ratio), (impedance_pu[:, :, None, None] * network.impedance).sum(axis=0))


@jax.jit
def solve(flows: Flows, limits: Limits) -> Solved:
    """The flow under each row of the demand. A phase that is cut off has no voltage, and no load."""
    network, ports, b, lines, demand, supplied = flows
    neutrals = network.source_phasor.shape[1] - supplied.shape[1]
    supplied = jnp.pad(supplied, ((0, 0), (0, neutrals)), constant_values=True)
    cut_off = ~supplied[jnp.argsort(network.place)]
    circuit, ports = circuit_of(network, b, lines, cut_off), ports.without(cut_off)
    tolerance, max_iterations = jnp.asarray(limits[0], dtype=float), jnp.asarray(limits[1], dtype=int)

    def block(demand: Demand) -> Solved:
        no_load = circuit.no_load @ demand.source_pu.T
        problem = Problem(circuit, ports, no_load, ports.powers(demand.kw, demand.kvar))
        voltages, converged, iterations = settle(problem, tolerance, max_iterations)
        real, imaginary = jnp.split(voltages[network.place], 2, axis=1)
        phasors = jnp.where(supplied[..., None], jax.lax.complex(real, imaginary), 0)
        return Solved(phasors.transpose(2, 0, 1), converged, iterations)

    rows = len(demand.kw)
    blocks = -(-rows // _CPU_BLOCK) if jax.default_backend() == "cpu" else 1
    if blocks <= 1:
        return block(demand)
    size = -(-rows // blocks)

    def add_block(solved: Solved, start: Int[Array, ""]) -> tuple[Solved, None]:
        new = block(jax.tree.map(lambda whole: jax.lax.dynamic_slice_in_dim(whole, start, size), demand))
        voltages, converged = (
            jax.lax.dynamic_update_slice_in_dim(solved[k], new[k], start, 0) for k in (0, 1)
        )
        return Solved(voltages, converged, jnp.maximum(solved.iterations, new.iterations)), None

    # The last block overlaps the one before it, which spares padding and a copy of all the voltages.
    starts = jnp.minimum(size * jnp.arange(blocks), rows - size)
    shape = rows, len(network.place), network.source_phasor.shape[1]
    blank = Solved(jnp.zeros(shape, dtype=complex), jnp.zeros(rows, dtype=bool), jnp.zeros((), dtype=int))
    return jax.lax.scan(add_block, blank, starts)[0]
