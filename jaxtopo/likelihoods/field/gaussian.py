"""The Gaussian cost of a topology: customers first, then laterals, then the core and its closed loops.

Patterns that all loads share are extra columns, which are integrated out at the end. So are the current in
each line that closes a loop, and a multiplier for the equation of that line.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxtopo.arrays import padded
from jaxtopo.likelihoods.field.chords import with_loop_columns, without_loops
from jaxtopo.likelihoods.field.circuit import Circuit
from jaxtopo.likelihoods.field.customers import Customers
from jaxtopo.likelihoods.field.services import customers_at_buses
from jaxtopo.likelihoods.field.variances import Variances
from jaxtopo.likelihoods.field.window import Window
from jaxtopo.network.elimination import (
    Branches,
    Subtree,
    Totals,
    eliminate,
)
from jaxtopo.network.response import linked
from jaxtopo.network.trees import Cotree, open_lightest_lines

# Reactive over active load, where only the size of a drop matters.
_KVAR_PER_KW = 0.4


class Core(NamedTuple):
    """What all topologies share: the core with everything else eliminated, and its lines.

    Attributes:
        buses: The core's buses, and last the one upstream of all sources.
        flows: `Variances.loading`, summed beyond each line on the reference tree.
        one_load: The variance of a usual bus's load.
    """

    buses: Subtree
    totals: Totals
    impedance: Float[Array, "2 lines 3 s s"]
    flows: Float[Array, "lines 2 bands"]
    one_load: Float[Array, " bands"]
    variances: Variances


def line_flows(circuit: Circuit, at_buses: Float[Array, "buses ..."]) -> Float[Array, "lines ..."]:
    """The sums beyond each line on the reference tree."""
    running = jnp.cumsum(at_buses[circuit.walk], axis=0)
    running = jnp.concatenate([jnp.zeros_like(running[:1]), running])
    return running[circuit.span[1]] - running[circuit.span[0]]


def drop_power(
    circuit: Circuit,
    impedance: Float[Array, "2 lines"],
    flows: Float[Array, "lines 2 bands"],
    one_load: Float[Array, " bands"],
) -> Float[Array, "lines 2 bands"]:
    """The power of the drop across lines with these flows: from the own loads, and from the shared ones."""
    variance, amplitude = flows[:, 0], flows[:, 1]
    # The size of the variance, but smooth where a line opens.
    variance = circuit.phases * variance**2 / jnp.sqrt(variance**2 + one_load[None] ** 2)
    size = 2 * (impedance[0] + _KVAR_PER_KW * impedance[1])
    return size[:, None, None] ** 2 * jnp.stack([variance, amplitude**2], axis=1)


def reduce_to_core(
    circuit: Circuit,
    customers: Customers,
    window: Window,
    variances: Variances,
    impedance: Float[Array, "2 lines"],
    voltages: int,
) -> Core:
    """Eliminate all that lies on no loop. A bus's voltage has `voltages` entries: with angles, or without."""
    buses, totals = customers_at_buses(circuit, customers, window, variances, voltages)
    flows = line_flows(circuit, variances.loading)
    one_load = variances.loading[:, 0].mean(axis=0) + 1e-60
    core = Core(buses, totals, circuit.impedance, flows, one_load, variances)
    lines = circuit.laterals
    ways, strength = jnp.zeros_like(lines), jnp.ones(len(lines))
    laterals = _branches(
        circuit, window, core, impedance, circuit.ends[:, lines], lines, ways, strength, flows[lines]
    )
    buses, totals = eliminate(buses, totals, laterals)
    rows = jax.tree.map(lambda part: padded(part[circuit.core_buses], len(circuit.core_buses) + 1), buses)
    return core._replace(buses=rows, totals=totals)


def terms(
    circuit: Circuit,
    window: Window,
    core: Core,
    impedance: Float[Array, "2 lines"],
    b: Float[Array, " lines"],
    loops: int,
) -> Float[Array, " 2"]:
    """½ Σ log|Σ| and ½ Σ yᵀΣ⁻¹y, for the heaviest tree of `b` and the `loops` heaviest other lines."""
    tree, lines = open_lightest_lines(circuit.loops, b), circuit.core_lines
    # With a unit injection at every bus, a line's flow is the size of its subtree, signed by its way.
    size = (circuit.span[1] - circuit.span[0]).astype(float)
    size = (size - size[tree.open] @ tree.loops)[lines]
    around = tree.loops[:, lines]
    flows = core.flows[lines] - jnp.einsum("kl,kcb->lcb", around, core.flows[tree.open])
    strength = jnp.ones_like(b).at[circuit.on_loop].set(linked(b)[circuit.on_loop])[lines]

    buses, totals, band, chords = core.buses, core.totals, window.band, None
    if loops:
        heaviest = jax.lax.top_k(jax.lax.stop_gradient(b[tree.open]), loops)[1]
        closing = Cotree(tree.open[heaviest], around[heaviest])
        sizes = jnp.hypot(*impedance)
        weighted = b[closing.open, None] * closing.loops * (sizes[lines] / strength * (size != 0))[None]
        system = jnp.diag(sizes[closing.open]) + weighted @ closing.loops.T
        flows -= jnp.einsum(
            "kl,kcb->lcb", closing.loops, jnp.tensordot(jnp.linalg.solve(system, weighted), flows, 1)
        )
        places = jnp.searchsorted(lines, closing.open, method="compare_all")
        ends = circuit.core_ends[:, places]
        chords = _branches(
            circuit,
            window,
            core,
            impedance,
            ends,
            closing.open,
            0 * places,
            b[closing.open],
            flows[places],
            chord=True,
        )
        buses, totals = with_loop_columns(buses, totals, chords, b[closing.open])

    order = jnp.argsort(jnp.abs(size))[len(tree.open) :]
    ways = (size[order] < 0).astype(int)
    ends = jnp.stack([circuit.core_ends[ways, order], circuit.core_ends[1 - ways, order]])
    branches = _branches(
        circuit, window, core, impedance, ends, lines[order], ways, strength[order], flows[order]
    )
    branches = jax.tree.map(
        lambda *parts: jnp.concatenate(parts), branches, _sources(circuit, band, core, branches)
    )
    if loops:
        branches = branches._replace(drop=padded(branches.drop, branches.drop.shape[1] + 1, 1))
    totals = _without_patterns(eliminate(buses, totals, branches)[1], core.variances.shared.shape[1])
    if chords is not None:
        totals = without_loops(totals, chords, circuit.phases)
    return 0.5 * jnp.stack([window.block_counts @ totals.log_determinant, totals.squares.sum()])


def _branches(
    circuit: Circuit,
    window: Window,
    core: Core,
    impedance: Float[Array, "2 lines"],
    ends: Int[Array, "2 steps"],
    lines: Int[Array, " steps"],
    ways: Int[Array, " steps"],
    strength: Float[Array, " steps"],
    flows: Float[Array, "steps 2 bands"],
    *,
    chord: bool = False,
) -> Branches:
    """Lines of a tree enter by z/b. The equation of a `chord` is multiplied by b, which may be zero."""
    impedance, drop = impedance[:, lines], core.variances.drop[:, lines].swapaxes(0, 1)
    if chord:
        drop *= strength[:, None, None] ** 2
    else:
        impedance /= strength[None]
    lengths = (drop_power(circuit, impedance, flows, core.one_load) * core.variances.length[None]).sum(axis=1)
    per_r, per_x, missing = jnp.moveaxis(circuit.impedance[ways, lines], 1, 0)[
        :, :, : core.buses.slope.shape[-1]
    ]
    r, x = impedance[:, :, None, None]
    ratio = None if circuit.ratio is None else circuit.ratio[ways, lines]
    return Branches(
        ends[0], ends[1], r * per_r + x * per_x + missing, ratio, drop.at[..., 0].add(lengths)[:, window.band]
    )


def _sources(circuit: Circuit, band: Int[Array, " blocks"], core: Core, like: Branches) -> Branches:
    """Each source is one more step, across no impedance, with its own voltage as the random drop."""
    upstream, count = len(circuit.core_buses), len(circuit.sources) + 1
    return Branches(
        jnp.append(circuit.sources, upstream),
        jnp.full(count, upstream),
        jnp.zeros((count, *like.impedance.shape[1:])),
        None if like.ratio is None else jnp.tile(jnp.eye(like.ratio.shape[-1]), (count, 1, 1)),
        core.variances.source[band].swapaxes(0, 1),
    )


def _without_patterns(totals: Totals, patterns: int) -> Totals:
    """Integrate out the first columns, whose weights are standard normal."""
    log_determinant, squares, products = totals
    for _ in range(patterns):
        pivot, row = 1 + products[:, 0, :1], products[:, 0, 1:]
        log_determinant += jnp.log(pivot[:, 0])
        squares = squares[:, 1:] - row**2 / pivot
        products = products[:, 1:, 1:] - products[:, 1:, :1] * (row / pivot)[:, None]
    return Totals(log_determinant, squares, products)
