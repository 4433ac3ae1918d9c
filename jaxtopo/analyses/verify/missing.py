"""Lines that the records may lack, as spare candidates where a transfer through one would gain most."""

from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.sparse import coo_array
from scipy.sparse.csgraph import shortest_path

from jaxtopo.analyses.common.records import SPARES, chances, odds_open
from jaxtopo.analyses.common.solving import Solution, solve
from jaxtopo.analyses.verify.transfers import transfer_costs
from jaxtopo.constants import DECISIVE
from jaxtopo.grid.graph import build_graph
from jaxtopo.likelihoods.field.pooling import Pooled
from jaxtopo.physics.linear import Kind, LinearGrid

# The fewest links between the ends of a spare; and two spares are more than so many apart.
_APART = 3
# The most transfers that are priced, times the meters and the phases.
_WORK = 250_000


def hops(network: LinearGrid, links: Bool[np.ndarray, " links"]) -> Int[np.ndarray, "buses buses"]:
    """How many of these links lie between any two buses."""
    ends, count = network.ends[links], len(network.bus)
    graph = coo_array((np.ones(len(ends)), tuple(ends.T)), (count, count)).tocsr()
    return np.asarray(shortest_path(graph, directed=False, unweighted=True).astype(int))


def with_missing_lines(solution: Solution, dense: Solution) -> tuple[Solution, Float[np.ndarray, " lines"]]:
    """The search with spares, if one matters; and each line's chance of being replaced by any other.

    `dense` is the same topology as a dense problem, if there can be one.
    """
    study, constants = solution.study, solution.study.constants
    replaced = np.zeros(study.grid.n_lines)
    pairs = spare_ends(dense) if dense.pool.size else []
    if pairs := [one for one in pairs if np.isin(one, solution.network.bus).all()]:
        pool, loops = with_spares(solution.pool, pairs), int(solution.question.space.max_loops)
        first = solve(study, pool, loops=loops, after=solution, glance=True)
        probability = np.asarray(first.found.probability)
        if probability[: len(first.network.kind)] @ (first.network.kind == Kind.SPARE) > 1 - DECISIVE:
            solution = solve(study, pool, loops=loops, after=solution)
        else:
            replaced = solution.closed * (1 - first.by_line(probability))
    # A missing line that no spare stands for leaves no evidence, and may replace any line that is closed.
    odds = odds_open(study.grid) * solution.by_line(np.asarray(solution.found.probability))
    return solution, replaced + constants.missing_line * constants.unfound * odds / (odds.sum() or 1)


def spare_ends(solution: Solution) -> list[tuple[int, int]]:
    """Pairs of the grid's buses.

    Fitted parameters can mimic a missing line, and without them any new line can mimic a wrong length. So
    the transfers are priced halfway between.
    """
    network, problem = solution.network, solution.problem
    apart = hops(network, solution.b[: len(network.line)] > 0)
    if not len(transfers := _transfers(solution, apart)):
        return []
    point = problem.parameters.vector()
    halfway = replace(solution, problem=problem.at((point + problem.neutral(point)) / 2))
    ends = transfers[transfer_costs(halfway, transfers, _usual(network)).argsort(), 1:]
    pairs: list[tuple[int, int]] = []
    while len(ends) and len(pairs) < SPARES:
        pairs.append((int(network.bus[ends[0, 0]]), int(network.bus[ends[0, 1]])))
        ends = ends[np.minimum(*(apart[ends, way].sum(axis=1) for way in (ends[0], ends[0, ::-1]))) > _APART]
    return pairs


def _transfers(solution: Solution, apart: Int[np.ndarray, "buses buses"]) -> Int[np.ndarray, "some 3"]:
    """As `transfer_costs` takes them, between buses of one voltage that have the phases needed."""
    network, buses = solution.network, np.arange(len(apart))
    graph = build_graph(buses == network.root, network.ends, solution.b[: len(network.line)] > 0)
    real = (network.bus >= 0) & ~np.isin(buses, network.ends[network.kind == Kind.SECONDARY, 0])
    kv, found = solution.study.grid.bus_values("kv")[network.bus], [np.zeros((0, 3), dtype=int)]
    allowed = np.outer(real, real) & (apart >= _APART) & np.isclose(kv[:, None], kv, rtol=0.1)
    for node in np.flatnonzero(chances(solution.study, network)[graph.tree_line] < 1):
        beyond = np.isin(buses, graph.bus[node : graph.subtree_end[node]])
        able = (network.present >= network.present[beyond].any(axis=0)).all(axis=1)
        pairs = np.argwhere(allowed & np.outer(able & beyond, able & ~beyond))
        found.append(np.insert(pairs, 0, graph.tree_line[node], axis=1))
    most = _WORK // (solution.problem.window.metered.sum() * network.phases)
    return np.random.default_rng(0).permutation(np.vstack(found))[:most]


def with_spares(pool: Pooled, pairs: list[tuple[int, int]]) -> Pooled:
    """With a spare between each pair of the grid's buses."""
    network = pool.layout.network
    ends = np.array([[np.flatnonzero(network.bus == bus)[0] for bus in pair] for pair in pairs])
    network = network.with_links(ends, np.full(len(ends), _usual(network)), Kind.SPARE)
    return pool._replace(layout=pool.layout._replace(network=network))


def _usual(network: LinearGrid) -> complex:
    """The median line's impedance, which a spare is guessed to have."""
    lines = network.impedance[network.kind == Kind.LINE, :2].sum(axis=1).diagonal(axis1=1, axis2=2).ravel()
    lines = lines[lines != 0]
    return complex(lines[np.argsort(np.abs(lines))[len(lines) // 2]])
