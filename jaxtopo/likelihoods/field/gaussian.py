"""The Gaussian cost of a topology: customers first, then laterals, then the core and its closed loops.

Patterns that all loads share are extra columns, which are integrated out at the end. So are the current in
each line that closes a loop, and a multiplier for the equation of that line.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxtopo.likelihoods.field.chords import Chords, with_loop_columns, without_loops
from jaxtopo.likelihoods.field.circuit import Circuit, Route
from jaxtopo.likelihoods.field.customers import Customers
from jaxtopo.likelihoods.field.services import customer_rows, transformer_steps
from jaxtopo.likelihoods.field.variances import Variances
from jaxtopo.likelihoods.field.window import Window
from jaxtopo.physics.elimination import Steps, Totals, eliminate
from jaxtopo.physics.response import linked
from jaxtopo.physics.trees import Cotree, open_lightest_lines
from jaxtopo.support.arrays import padded

# Reactive over active load, where only the size of a drop matters.
_KVAR_PER_KW = 0.4


class Links(NamedTuple):
    """What the links have whatever the topology, by block.

    Attributes:
        impedance: Their r, their x and a one, to multiply `Route.directions`.
        stretch: The fitted factor on each one's impedance.
        drop: The variance of the voltage in series with it, for one phase alone and for all together.
        doubt: What a unit of power of each kind of flow adds to the first, for its length being uncertain.
        flows: `Variances.loading`, summed beyond it on the reference tree.
        one_load: The variance of a usual bus's load.
    """

    impedance: Float[Array, "links 3"]
    stretch: Float[Array, " links"]
    drop: Float[Array, "links 2 blocks"]
    doubt: Float[Array, "links 2 blocks"]
    flows: Float[Array, "links 2 blocks"]
    one_load: Float[Array, " blocks"]


class Core(NamedTuple):
    """What all topologies share: the core's buses with all else eliminated, and last one upstream of all."""

    rows: Float[Array, "core+1 n blocks columns"]
    totals: Totals
    links: Links


def line_flows(circuit: Circuit, at_buses: Float[Array, "buses ..."]) -> Float[Array, "lines ..."]:
    """The sums beyond each line on the reference tree."""
    running = jnp.cumsum(at_buses[circuit.walk], axis=0)
    running = jnp.concatenate([jnp.zeros_like(running[:1]), running])
    return running[circuit.span[1]] - running[circuit.span[0]]


def drop_per_flow(circuit: Circuit, impedance: Float[Array, "2 lines"]) -> Float[Array, "lines 2"]:
    """The power of each line's drop for a unit of power in its flow: from own loads, and from shared ones."""
    return jnp.outer(4 * (impedance[0] + _KVAR_PER_KW * impedance[1]) ** 2, jnp.array([circuit.phases, 1.0]))


def flow_power(
    flows: Float[Array, "lines 2 bands"], one_load: Float[Array, " bands"]
) -> Float[Array, "lines 2 bands"]:
    """The power of flows that are a signed sum of variances, and one of amplitudes."""
    # The size of the variance, but smooth where a line opens.
    variance = flows[:, 0] ** 2 * jax.lax.rsqrt(flows[:, 0] ** 2 + one_load[None] ** 2)
    return jnp.stack([variance, flows[:, 1] ** 2], axis=1)


def reduce_to_core(
    circuit: Circuit,
    customers: Customers,
    window: Window,
    variances: Variances,
    impedance: Float[Array, "2 lines"],
    angles: bool,
    probed: Callable[[Array, Totals], tuple[Array, Totals]] = lambda rows, totals: (rows, totals),
) -> Core:
    """Eliminate all that lies on no loop. A bus's voltage has its `angles`, or only magnitudes.

    `probed` may add to the rows and totals from which that starts, for the sake of a derivative by them.
    """
    count, loading = variances.drop.shape[1], variances.loading[..., window.band]
    links = Links(
        jnp.column_stack([padded(impedance.T, count), jnp.ones(count)]),
        jnp.pad(variances.stretch, (0, count - circuit.n_lines), constant_values=1),
        jnp.moveaxis(variances.drop[window.band], 0, -1),
        padded(drop_per_flow(circuit, impedance)[..., None] * variances.length[..., window.band], count),
        padded(line_flows(circuit, loading), count),
        loading[:, 0].mean(axis=0) + 1e-60,
    )
    route, voltages = circuit.laterals[angles], circuit.phases * (1 + angles)
    steps = _steps(route, links, jnp.arange(len(route.link)), 0 * route.link, links.flows[route.link], None)
    if customers.shared is not None:
        first = transformer_steps(circuit, customers, window, variances, voltages)
        steps = jax.tree.map(lambda *parts: jnp.concatenate(parts), first, steps)
    start = probed(*customer_rows(circuit, customers, window, variances, voltages))
    rows, totals = eliminate(*start, steps, route.turns)
    return Core(padded(rows[circuit.core_buses], len(circuit.core_buses) + 1), totals, links)


def terms(
    circuit: Circuit, core: Core, b: Float[Array, " lines"], loops: int
) -> tuple[Float[Array, " blocks"], Float[Array, "blocks width"]]:
    """log|Σ| and each column's yᵀΣ⁻¹y, for the heaviest tree of `b` and the `loops` heaviest other lines."""
    rows, totals, links = core
    n, patterns, count = rows.shape[1], len(totals.products), len(links.stretch)
    route, tree = circuit.core[n == 4 * circuit.phases], open_lightest_lines(circuit.loops, b)
    # With a unit injection at every bus, a line's flow is the size of its subtree, signed by its way.
    size = (circuit.span[1] - circuit.span[0]).astype(float)
    size = size - (size[tree.open, None] * tree.loops).sum(axis=0)
    size = jnp.pad(size, (0, count - len(b)), constant_values=circuit.n_buses)
    strength = jnp.pad(jnp.where(circuit.looped, linked(b), 1), (0, count - len(b)), constant_values=1)
    tree = tree._replace(loops=padded(tree.loops, count, 1))

    circulating = links.flows[tree.open]
    if loops:
        heaviest = jax.lax.top_k(jax.lax.stop_gradient(b[tree.open]), loops)[1]
        closing = Cotree(tree.open[heaviest], tree.loops[heaviest])
        on_tree = links.flows - jnp.einsum("kl,kcb->lcb", tree.loops, circulating)
        carried = _chord_flows(links, closing, b[closing.open], (size != 0) / strength, on_tree)
        circulating = circulating.at[heaviest].add(-carried)
        chords = _chords(circuit, links, closing.open, b[closing.open], carried)
        rows, totals = with_loop_columns(rows, totals, chords)

    # The steps of one line stay together. Open lines come first, and act on the row upstream, which is empty.
    order = jnp.argsort(jnp.abs(size[route.link]), stable=True)
    link = route.link[order]
    flows = links.flows[link] - (tree.loops[:, link, None, None] * circulating[:, None]).sum(axis=0)
    steps = _steps(route, links, order, (size[link] < 0).astype(int), flows, strength)
    child, parent = (jnp.where(size[link] == 0, len(rows) - 1, end) for end in steps[:2])
    scale, drop = (padded(part, rows.shape[2], 1) for part in (steps.scale, steps.drop))
    if loops:
        scale = scale.at[:, -1].set(scale[:, 0])
    steps = steps._replace(child=child, parent=parent, scale=scale, drop=drop)
    log_determinant, squares, products = eliminate(rows, totals, steps, route.turns)[1]
    totals = _without_patterns(Totals(log_determinant, squares[:, n:], products[..., n:]), patterns)
    if loops:
        totals = without_loops(totals, chords)
    return totals.log_determinant, totals.squares


def _steps(
    route: Route,
    links: Links,
    order: Int[Array, " steps"],
    ways: Int[Array, " steps"],
    flows: Float[Array, "steps 2 blocks"],
    strength: Float[Array, " links"] | None,
) -> Steps:
    """A route's steps in some order. Lines of a tree enter by z/b."""
    link, together = route.link[order], route.together[order]
    weakness = jnp.ones((len(link), 1)) if strength is None else 1 / strength[link, None]
    lengths = (links.doubt[link] * flow_power(flows, links.one_load)).sum(axis=1)
    drop = links.drop[link, together] + (1 - together[:, None]) * weakness**2 * lengths
    child, parent = route.ends[ways, order].T
    return Steps(
        child,
        parent,
        (route.directions[ways, order] * links.impedance[link, :, None, None]).sum(axis=1),
        jnp.broadcast_to(links.stretch[link, None] * weakness, drop.shape),
        drop,
        route.turn[ways, order],
    )


def _chord_flows(
    links: Links,
    closing: Cotree,
    strength: Float[Array, " loops"],
    weakness: Float[Array, " links"],
    on_tree: Float[Array, "links 2 blocks"],
) -> Float[Array, "loops 2 blocks"]:
    """What the lines that close loops take over from the tree, by the sizes of the impedances."""
    sizes = jnp.sqrt(links.impedance[:, 0] ** 2 + links.impedance[:, 1] ** 2 + 1e-60)
    weighted = strength[:, None] * closing.loops * (sizes * weakness)[None]
    system = jnp.diag(sizes[closing.open]) + weighted @ closing.loops.T
    return -jnp.tensordot(jnp.linalg.solve(system, weighted), on_tree, 1)


def _chords(
    circuit: Circuit,
    links: Links,
    lines: Int[Array, " loops"],
    strength: Float[Array, " loops"],
    flows: Float[Array, "loops 2 blocks"],
) -> Chords:
    """The equation of a line that closes a loop is multiplied by b, which may be zero."""
    impedance = (circuit.impedance[lines] * links.impedance[lines, :, None, None]).sum(axis=1)
    lengths = (links.doubt[lines] * flow_power(flows, links.one_load)).sum(axis=1)
    return Chords(
        circuit.place[circuit.ends[:, lines]],
        impedance * links.stretch[lines, None, None],
        circuit.ratio[lines],
        (links.drop[lines] * strength[:, None, None] ** 2).at[:, 0].add(lengths),
        strength,
    )


def _without_patterns(totals: Totals, patterns: int) -> Totals:
    """Integrate out the first columns, whose weights are standard normal."""
    log_determinant, squares, products = totals
    for _ in range(patterns):
        pivot, row = 1 + products[0, :, :1], products[0, :, 1:]
        log_determinant += jnp.log(pivot[:, 0])
        squares = squares[:, 1:] - row**2 / pivot
        products = products[1:, :, 1:] - products[1:, :, :1] * (row / pivot)[None]
    return Totals(log_determinant, squares, products)
