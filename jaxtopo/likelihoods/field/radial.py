"""The likelihood of real readings on a tree, exactly, in time and memory linear in buses and samples.

Buses are eliminated from the leaves up. Given its own voltage v, a bus holds its subtree's injection,
N(μ + kv, C), and the weight exp(-Jv²/2 + hv) of its subtree's readings. Shared load patterns ride along as
extra columns, and are integrated out at the end. docs/posterior.md has the recursion.
"""

import functools
from typing import TYPE_CHECKING, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxtopo.grid import Grid
from jaxtopo.likelihoods.field.base import BandedLikelihood
from jaxtopo.likelihoods.field.evidence import Evidence, Variances
from jaxtopo.network.trees import heaviest_tree

# Rows of a bus's state: J, k (2) and C (3), then h, μp and μq for each column.
_HEAD = 6


class _Totals(NamedTuple):
    log_determinant: Float[Array, " blocks"]
    squares: Float[Array, "columns blocks"]
    products: Float[Array, "patterns columns blocks"]


class _Steps(NamedTuple):
    child: Int[Array, " steps"]
    parent: Int[Array, " steps"]
    impedance: Float[Array, "steps 2"]
    drop: Float[Array, "steps blocks"]


class _Prepared(NamedTuple):
    state: Float[Array, "core rows blocks"]
    totals: _Totals
    drop: Float[Array, "lines blocks"]
    source: Float[Array, "sources blocks"]
    counts: Float[Array, " blocks"]


class RadialFieldLikelihood(BandedLikelihood):
    """`FieldLikelihood` for radial topologies, with the same arguments and values, in O(buses · samples).

    It reads `b` as its heaviest tree, so it suits a search and not a relaxation. Its derivatives by `b`
    hold for the closed lines that lie on a loop, and are zero for the others.
    """

    if TYPE_CHECKING:  # Type checkers would otherwise make a new constructor from the fields.
        __init__ = BandedLikelihood.__init__

    @staticmethod
    def prepare(
        evidence: Evidence, variances: Variances, impedance: Float[Array, "2 lines"], *, reused: bool
    ) -> _Prepared:
        grid, patterns = evidence.grid, variances.shared.shape[1]
        data, band, counts = evidence.blocks(_block_width(evidence.widths, patterns))
        noise, own, shared, source, drop = (jnp.moveaxis(v[band], (-1, 0), (0, -1)) for v in variances)
        data = data.transpose(3, 2, 1, 0)
        data = jnp.concatenate(
            [jnp.pad(shared.swapaxes(1, 2), ((0, 0), (1, 0), (0, 0), (0, 0))), data], axis=2
        )

        metered = evidence.metered[:, None]
        precision = jnp.where(metered, 1 / noise, 0)[:, None]
        y = data[:, 0]
        state = jnp.hstack(
            [precision, jnp.zeros_like(own[:, :2]), own, precision * y, data[:, 1], data[:, 2]]
        )
        squares = jnp.sum(precision * y**2, axis=0)
        totals = _Totals(
            jnp.sum(metered * jnp.log(noise), axis=0), squares, jnp.zeros((patterns, *squares.shape))
        )

        # Laterals hang the same way in every topology, so a search eliminates them once.
        graph, plan = grid.graph, _plan(grid, reused)
        lateral = plan.lateral_lines
        steps = _Steps(
            jnp.asarray(graph.tail[lateral]),
            jnp.asarray(graph.head[lateral]),
            impedance.T[lateral],
            drop[lateral],
        )
        state, totals = _eliminate(state, totals, steps)
        return _Prepared(
            state[plan.core_buses], totals, drop[plan.core_lines], source[grid.source], jnp.asarray(counts)
        )

    def terms(self, prepared: _Prepared, b: Float[Array, " lines"]) -> Float[Array, " 2"]:
        grid = self.evidence.grid
        plan, tree = _plan(grid, len(prepared.state) < grid.n_buses), heaviest_tree(grid, b)
        # With a unit injection at every bus, a line's flow is the size of its subtree, signed by its way.
        flow = (plan.unit_flow - jnp.asarray(plan.unit_flow)[tree.open] @ tree.loops)[plan.core_lines]
        order = jnp.argsort(jnp.abs(flow))[grid.n_loops :]
        child, parent = jnp.where((flow > 0)[None], plan.core_ends, plan.core_ends[::-1])[:, order]
        strength = jnp.where(grid.on_loop, jnp.maximum(b, 1e-6), 1)
        impedance = (self.impedance_pu.T / strength[:, None])[plan.core_lines][order]
        return _terms(prepared, plan, Branches(child, parent, order, impedance))


class Branches(NamedTuple):
    """A tree, leaves first. `line` says whose taps each branch has."""

    child: Int[ArrayLike, " nodes"]
    parent: Int[ArrayLike, " nodes"]
    line: Int[ArrayLike, " nodes"]
    impedance: Float[ArrayLike, "nodes 2"]


@eqx.filter_jit
def tree_cost(likelihood: BandedLikelihood, tree: Branches) -> Float[Array, ""]:
    """The cost, less its constant, of any tree on the grid's buses: its lines need not be candidates."""
    evidence = likelihood.evidence
    variances = evidence.variances(likelihood.scales)
    prepared = RadialFieldLikelihood.prepare(evidence, variances, likelihood.impedance_pu, reused=False)
    return _terms(prepared, _plan(evidence.grid, False), tree).sum()


def _terms(prepared: _Prepared, plan: "_Plan", tree: Branches) -> Float[Array, " 2"]:
    # A source is one more step: across no impedance, with its own voltage as the random drop.
    steps = _Steps(
        jnp.append(tree.child, plan.sources),
        jnp.append(tree.parent, plan.sources),
        jnp.vstack([tree.impedance, jnp.zeros((len(plan.sources), 2))]),
        jnp.vstack([prepared.drop[tree.line], prepared.source]),
    )
    log_determinant, squares, products = _eliminate(prepared.state, prepared.totals, steps)[1]
    for pattern in range(len(products)):
        row = products[pattern]
        pivot = 1 + row[pattern]
        log_determinant += jnp.log(pivot)
        squares -= row**2 / pivot[None]
        products -= products[:, pattern, None] * (row / pivot[None])[None]
    return 0.5 * jnp.stack([prepared.counts @ log_determinant, squares[len(products) :].sum()])


def _eliminate(
    state: Float[Array, "buses rows blocks"], totals: _Totals, steps: _Steps
) -> tuple[Array, _Totals]:
    patterns, columns, _ = totals.products.shape

    def step(
        carry: tuple[Array, Array, _Totals], line: tuple[Array, ...]
    ) -> tuple[tuple[Array, Array, _Totals], None]:
        state, row, totals = carry
        following, parent, (r, x), drop = line
        j, kp, kq, cpp, cqq, cpq = row[:_HEAD, None]
        h, mp, mq = row[_HEAD:].reshape(3, columns, -1)
        gp, gq = r * cpp + x * cpq, r * cpq + x * cqq
        w, a, m = r * gp + x * gq + drop[None], 1 - r * kp - x * kq, r * mp + x * mq
        share = 1 / (a**2 + w * j)
        pull, lift = (a * h - j * m) * share, (a * m + w * h) * share
        message = [
            j * share,
            (a * kp - j * gp) * share,
            (a * kq - j * gq) * share,
            cpp + (w * kp**2 + 2 * a * kp * gp - j * gp**2) * share,
            cqq + (w * kq**2 + 2 * a * kq * gq - j * gq**2) * share,
            cpq + (w * kp * kq + a * (kp * gq + kq * gp) - j * gp * gq) * share,
            pull,
            mp + kp * lift + gp * pull,
            mq + kq * lift + gq * pull,
        ]
        totals = _Totals(
            totals.log_determinant - jnp.log(share[0]),
            totals.squares - m * pull - h * lift,
            totals.products - m[:patterns, None] * pull[None] - h[:patterns, None] * lift[None],
        )
        state = state.at[parent].add(jnp.vstack(message), mode="promise_in_bounds")
        return (state, state[following], totals), None

    if not len(steps.child):
        return state, totals
    # Each step fetches the next one's row after its own write. Reading first would make XLA copy the
    # whole state on every step, and the time would grow with the square of the buses.
    lines = (jnp.roll(steps.child, -1), steps.parent, 2 * steps.impedance, steps.drop)
    (state, _, totals), _ = jax.lax.scan(step, (state, state[steps.child[0]], totals), lines)
    return state, totals


class _Plan(NamedTuple):
    lateral_lines: Int[np.ndarray, " laterals"]
    core_lines: Int[np.ndarray, " core_lines"]
    core_buses: Int[np.ndarray, " core"]
    core_ends: Int[np.ndarray, "2 core_lines"]
    sources: Int[np.ndarray, " sources"]
    unit_flow: Float[np.ndarray, " lines"]


@functools.lru_cache(maxsize=16)
def _plan(grid: Grid, split: bool) -> _Plan:
    """The laterals, leaves first, and the core: the loops, and the paths from them to the sources.

    Without `split` everything is core, which is one pass fewer to compile where nothing is reused.
    """
    graph, nodes = grid.graph, np.arange(grid.n_radial)
    touched = np.cumsum(np.isin(graph.bus, grid.ends[graph.chords]))
    lateral = split & (touched[graph.subtree_end - 1] == np.append(0, touched[:-1]))
    core_lines = np.setdiff1d(np.arange(grid.n_lines), graph.tree_line[lateral])
    core_buses = np.setdiff1d(np.arange(grid.n_buses), graph.bus[lateral])
    unit_flow = np.zeros(grid.n_lines)
    unit_flow[graph.tree_line] = graph.subtree_end - nodes
    ends = np.searchsorted(core_buses, [graph.tail[core_lines], graph.head[core_lines]])
    sources = np.flatnonzero(grid.source[core_buses])
    return _Plan(graph.tree_line[lateral][::-1], core_lines, core_buses, ends, sources, unit_flow)


def _block_width(widths: tuple[int, ...], patterns: int) -> int:
    """The width that leaves the least arithmetic, between padding the bands and repeating their overhead."""
    options = np.arange(1, max(widths) + 1)
    blocks = np.ceil(np.array(widths)[:, None] / options).sum(axis=0)
    return int(options[np.argmin(blocks * (options + patterns + _HEAD / 2))])
