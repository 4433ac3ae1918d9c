"""The Gaussian cost of a topology: customers first, then laterals, then the core and its closed loops.

Patterns that all loads share are extra columns, which are integrated out at the end. So are the current in
each line that closes a loop, and a multiplier for the equation of that line.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxtopo.likelihoods.field.circuit import Circuit
from jaxtopo.likelihoods.field.customers import Customers
from jaxtopo.likelihoods.field.variances import Variances
from jaxtopo.likelihoods.field.window import Window
from jaxtopo.network.elimination import (
    Branches,
    Subtree,
    Totals,
    cross,
    drop_covariance,
    eliminate,
    transformed,
)
from jaxtopo.network.response import linked
from jaxtopo.network.trees import Cotree, open_lightest_lines

# Reactance over resistance: of a service line, and of a service transformer.
_SERVICE_LINE, _SERVICE_TRANSFORMER = 0.3, 1.0
# Reactive over active load, where only the size of a drop matters.
_KVAR_PER_KW = 0.4
# A current of this size, per unit, makes the equations of the loops about as large as those of the meters.
_LOOP_CURRENT = 1e-3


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
    buses, totals = _buses(circuit, customers, window, variances, voltages)
    flows = line_flows(circuit, variances.loading)
    one_load = variances.loading[:, 0].mean(axis=0) + 1e-60
    core = Core(buses, totals, circuit.impedance, flows, one_load, variances)
    lines = circuit.laterals
    ways, strength = jnp.zeros_like(lines), jnp.ones(len(lines))
    laterals = _branches(
        circuit, window, core, impedance, circuit.ends[:, lines], lines, ways, strength, flows[lines]
    )
    buses, totals = eliminate(buses, totals, laterals)
    rows = jax.tree.map(lambda part: _append_zeros(part[circuit.core_buses], 0, 1), buses)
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
        ends, ones = circuit.core_ends[:, places], jnp.ones(loops)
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
        buses, totals = _with_loop_columns(buses, totals, chords, b[closing.open] * ones)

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
        branches = branches._replace(drop=_append_zeros(branches.drop, 1, 1))
    totals = _without_patterns(eliminate(buses, totals, branches)[1], core.variances.shared.shape[1])
    if chords is not None:
        totals = _without_loops(totals, chords, circuit.phases)
    return 0.5 * jnp.stack([window.block_counts @ totals.log_determinant, totals.squares.sum()])


def _buses(
    circuit: Circuit, customers: Customers, window: Window, variances: Variances, voltages: int
) -> tuple[Subtree, Totals]:
    """Each bus with its customers eliminated, through their service lines and transformers."""

    def by_block(values: Float[Array, "bands ... places"]) -> Float[Array, "places blocks ..."]:
        return jnp.moveaxis(values[window.band], -1, 0)

    def series(
        resistance: Float[Array, "bands places"], reactance: float
    ) -> Float[Array, "places blocks 1 2"]:
        return by_block(resistance)[..., None, None] * np.array([[[[1, reactance]]]])

    def summed(subtree: Subtree, index: Int[Array, " places"], count: int) -> Subtree:
        return jax.tree.map(lambda part: jax.ops.segment_sum(part, index, count), subtree)

    def plus(totals: Totals, more: Totals) -> Totals:
        return jax.tree.map(lambda total, each: total + each.sum(axis=0), totals, more)

    patterns, metered = variances.shared.shape[1], window.metered[:, None]
    shared = jnp.pad(by_block(variances.shared).mT, ((0, 0), (0, 0), (1, 0), (0, 0)))
    y, mean = jnp.split(jnp.concatenate([shared, window.columns], axis=-1), [1], axis=2)
    noise, own = by_block(variances.noise), by_block(variances.own)
    precision = jnp.where(metered, 1 / noise, 0)[..., None, None]
    below = Subtree(
        precision, jnp.zeros_like(mean[..., :1]), own[..., np.array([[0, 2], [2, 1]])], precision * y, mean
    )
    squares = jnp.sum(precision * y**2, axis=(0, 2))
    totals = Totals(
        jnp.sum(metered * jnp.log(noise), axis=0),
        squares,
        jnp.zeros((len(squares), patterns, squares.shape[1])),
    )

    below, more = cross(below, series(variances.service, _SERVICE_LINE), 0 * precision, patterns)
    below, totals = summed(below, customers.outlet, len(customers.outlet_bus)), plus(totals, more)
    if customers.shared is not None:
        drop = by_block(variances.transformer_drop)[..., None, None]
        below, more = cross(below, series(variances.transformer, _SERVICE_TRANSFORMER), drop, patterns)
        totals = plus(totals, more)
    weights, spread = customers.weights[:, None], customers.spread[:, None]
    buses = summed(
        transformed(below, weights[..., :1, :voltages], weights), customers.outlet_bus, circuit.n_buses
    )

    loose = (by_block(variances.spread)[..., None, None] * spread[..., None] * spread[..., None, :]).sum(
        axis=2
    )
    shunts = jnp.sqrt(window.counts.sum()) * circuit.shunts_pu[1, :, None] * customers.spread[:, 1]
    return buses._replace(
        covariance=buses.covariance + loose, mean=buses.mean.at[:, 0, :, patterns].add(shunts)
    ), totals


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


def _with_loop_columns(
    buses: Subtree, totals: Totals, chords: Branches, strength: Float[Array, " loops"]
) -> tuple[Subtree, Totals]:
    """Columns for the chords' currents and multipliers, and a last block that has no meters and no loads."""
    buses = jax.tree.map(lambda part: _append_zeros(part, 1, 1), buses)
    totals = jax.tree.map(lambda part: _append_zeros(part, 0, 1), totals)
    count, _, entries, _ = buses.mean.shape
    patterns, identity = totals.products.shape[1], jnp.eye(entries)[None]
    ratio = identity if chords.ratio is None else chords.ratio
    child, parent = (jax.nn.one_hot(end, count, dtype=float).T[..., None, None] for end in chords[:2])
    across = (child * identity[None] - parent * ratio.mT[None]).swapaxes(1, 2)
    currents, multipliers = (
        part.reshape(count, 1, entries, -1) for part in (-across, across * strength[None, None, :, None])
    )

    def inserted(part: Array, new: Array, axis: int = -1) -> Array:
        before, after = jnp.split(part, [patterns], axis=axis)
        shape = list(part.shape)
        shape[axis] = 2 * currents.shape[-1]
        return jnp.concatenate([before, jnp.broadcast_to(new, shape), after], axis=axis)

    zero = jnp.zeros(())
    information = inserted(buses.information, jnp.concatenate([0 * currents, multipliers], axis=-1))
    mean = inserted(buses.mean, jnp.concatenate([currents, 0 * currents], axis=-1))
    products = inserted(inserted(totals.products, zero), zero, 1)
    totals = Totals(totals.log_determinant, inserted(totals.squares, zero), products)
    return buses._replace(information=information, mean=mean), totals


def _without_patterns(totals: Totals, patterns: int) -> Totals:
    """Integrate out the first columns, whose weights are standard normal."""
    log_determinant, squares, products = totals
    for _ in range(patterns):
        pivot, row = 1 + products[:, 0, :1], products[:, 0, 1:]
        log_determinant += jnp.log(pivot[:, 0])
        squares = squares[:, 1:] - row**2 / pivot
        products = products[:, 1:, 1:] - products[:, 1:, :1] * (row / pivot)[:, None]
    return Totals(log_determinant, squares, products)


def _without_loops(totals: Totals, chords: Branches, phases: int) -> Totals:
    """Integrate out the chords' currents, under their equations."""
    loops, entries, _ = chords.impedance.shape
    size = loops * entries

    def diagonal(blocks: Float[Array, "*batch loops n n"]) -> Float[Array, "*batch size size"]:
        return jnp.einsum("...kij,kl->...kilj", blocks, jnp.eye(loops)).reshape(
            *blocks.shape[:-3], size, size
        )

    own, drop = (
        diagonal(chords.impedance),
        diagonal(drop_covariance(chords.drop.swapaxes(0, 1), entries, phases)),
    )
    products = totals.products[:-1]
    products = products.at[:, size:, :size].add(own[None]).at[:, :size, size : 2 * size].add(own.T[None])
    products = products.at[:, size:, size : 2 * size].add(-drop)
    # The empty block gives the impedance around the loops. Dividing the equations by it is the Jacobian from
    # the currents to the injections, and keeps the system well conditioned even for an ideal switch.
    around = own + totals.products[-1, size:, :size]
    change = jax.scipy.linalg.block_diag(
        _LOOP_CURRENT * jnp.eye(size), jnp.linalg.inv(around) / _LOOP_CURRENT
    )
    system, right = jnp.split(change[None] @ products, [2 * size], axis=-1)
    lu, pivots = jax.scipy.linalg.lu_factor(system @ change.T[None])
    solved = jax.scipy.linalg.lu_solve((lu, pivots), right)
    log_determinant = jnp.log(jnp.abs(jnp.diagonal(lu, axis1=1, axis2=2))).sum(axis=1)
    squares = totals.squares[:-1, 2 * size :] - (right * solved).sum(axis=1)
    return Totals(totals.log_determinant[:-1] + log_determinant, squares, right[:, :0])


def _append_zeros(array: Array, axis: int, count: int) -> Array:
    return jnp.pad(array, [(0, count * (index == axis)) for index in range(array.ndim)])
