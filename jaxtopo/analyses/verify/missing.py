"""Lines that the records may lack, as spare candidates where a transfer through one would gain most."""

from typing import TypeAlias

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.sparse import coo_array
from scipy.sparse.csgraph import shortest_path

from jaxtopo.analyses.common.records import SPARES, chances, odds_open
from jaxtopo.analyses.common.solving import Solution, solve
from jaxtopo.analyses.verify.transfers import transfer_costs
from jaxtopo.constants import DECISIVE
from jaxtopo.likelihoods.field.pooling import Pooled
from jaxtopo.physics.linear import Kind, LinearGrid

# The fewest links between the ends of a spare; and two spares are more than so many apart.
_APART = 3
# The most transfers that are priced, times the meters and the phases.
_WORK = 250_000

_Ends: TypeAlias = Int[np.ndarray, "pairs 2"]
_Hops: TypeAlias = Int[np.ndarray, "buses buses"]


def hops(network: LinearGrid, links: Bool[np.ndarray, " links"]) -> _Hops:
    """How many of these links lie between any two buses."""
    ends, count = network.ends[links], len(network.bus)
    graph = coo_array((np.ones(len(ends)), tuple(ends.T)), (count, count)).tocsr()
    return np.asarray(shortest_path(graph, directed=False, unweighted=True).astype(int))


def with_missing_lines(solution: Solution, dense: Solution) -> tuple[Solution, Float[np.ndarray, " lines"]]:
    """The search with spares, if one matters; and each line's chance of being replaced by any other.

    `dense` is the same topology as a dense problem, if there can be one.
    """
    study, constants = solution.study, solution.study.constants
    replaced, loops = np.zeros(study.grid.n_lines), int(solution.question.space.max_loops)
    if dense.pool.size and len(
        ends := _ranked_ends(dense, solution.network.bus, apart := hops(dense.network, dense.closed_links))
    ):

        def searched(ends: _Ends, *, glance: bool) -> Solution:
            pool = with_spares(solution.pool, dense.network.bus[ends])
            return solve(study, pool, loops=loops, after=solution, glance=glance)

        first = searched(spares := _spread(ends, apart, _APART), glance=True)
        probability = np.asarray(first.found.probability)
        if (own := probability[np.flatnonzero(first.network.kind == Kind.SPARE)]).sum() > 1 - DECISIVE:
            # Half of the spares make way for the neighbours of the likeliest.
            kept = spares[np.argsort(-own)[: SPARES // 2]]
            near = ends[_distances(ends, kept[0], apart) <= _APART]
            solution = searched(_spread(np.vstack([kept, near]), apart, 0), glance=False)
        else:
            replaced = solution.closed * (1 - first.by_line(probability))
    # A missing line that no spare stands for leaves no evidence, and may replace any line that is closed.
    odds = odds_open(study.grid) * solution.by_line(np.asarray(solution.found.probability))
    return solution, replaced + constants.missing_line * constants.unfound * odds / (odds.sum() or 1)


def _ranked_ends(solution: Solution, among: Int[np.ndarray, " buses"], apart: _Hops) -> _Ends:
    """Pairs of buses that are `among` those of the grid, by the cost of a transfer between them.

    Fitted parameters can mimic a missing line, and at the first guess any new line can mimic a wrong length.
    So the transfers are priced halfway between.
    """
    if not len(transfers := _transfers(solution, among, apart)):
        return transfers[:, 1:]
    halfway = solution.at(np.asarray(solution.problem.parameters.vector()) / 2)
    return transfers[transfer_costs(halfway, transfers, _usual(solution.network)).argsort(), 1:]


def _distances(ends: _Ends, pair: Int[np.ndarray, " 2"], apart: _Hops) -> Int[np.ndarray, " pairs"]:
    return np.asarray(np.minimum(*(apart[ends, way].sum(axis=1) for way in (pair, pair[::-1]))))


def _spread(ends: _Ends, apart: _Hops, least: int) -> _Ends:
    """The first `SPARES` that are more than `least` links from each other."""
    chosen: list[np.ndarray] = []
    while len(ends) and len(chosen) < SPARES:
        chosen.append(ends[0])
        ends = ends[_distances(ends, ends[0], apart) > least]
    return np.array(chosen)


def _transfers(
    solution: Solution, among: Int[np.ndarray, " buses"], apart: _Hops
) -> Int[np.ndarray, "some 3"]:
    """As `transfer_costs` takes them, between buses of one voltage that have the phases needed."""
    network, graph, buses = solution.network, solution.graph, np.arange(len(apart))
    real = np.isin(network.bus, among[among >= 0]) & ~np.isin(
        buses, network.ends[network.kind == Kind.SECONDARY, 0]
    )
    kv, found = solution.study.grid.bus_values("kv")[network.bus], [np.zeros((0, 3), dtype=int)]
    allowed = np.outer(real, real) & (apart >= _APART) & np.isclose(kv[:, None], kv, rtol=0.1)
    doubtful = chances(solution.study, network)[graph.tree_line] < 1
    for link, beyond in zip(graph.tree_line[doubtful], graph.holds(buses)[doubtful], strict=True):
        able = (network.present >= network.present[beyond].any(axis=0)).all(axis=1)
        pairs = np.argwhere(allowed & np.outer(able & beyond, able & ~beyond))
        found.append(np.insert(pairs, 0, link, axis=1))
    most = _WORK // (solution.problem.window.metered.sum() * network.phases)
    return np.random.default_rng(0).permutation(np.vstack(found))[:most]


def with_spares(pool: Pooled, pairs: _Ends) -> Pooled:
    """With a spare between each pair of the grid's buses."""
    network = pool.layout.network
    ends = np.array([[np.flatnonzero(network.bus == bus)[0] for bus in pair] for pair in pairs])
    network = network.with_links(ends, np.full(len(ends), _usual(network)), Kind.SPARE)
    return pool._replace(layout=pool.layout._replace(network=network))


def _usual(network: LinearGrid) -> complex:
    """The median line's impedance, which a spare is guessed to have."""
    # Where every line was joined to a transformer, those stand in.
    lines = (
        network.impedance[network.kind == network.kind.min(), :2]
        .sum(axis=1)
        .diagonal(axis1=1, axis2=2)
        .ravel()
    )
    lines = lines[lines != 0]
    return complex(lines[np.argsort(np.abs(lines))[len(lines) // 2]])
