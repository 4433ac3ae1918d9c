"""Lines that the records may lack, as spare candidates between meters that read too much alike."""

from dataclasses import replace
from itertools import cycle, islice

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.sparse import coo_array
from scipy.sparse.csgraph import shortest_path

from jaxtopo.analyses.common.solving import SPARES, Solution
from jaxtopo.likelihoods.field.pooling import Pooled
from jaxtopo.physics.linear import Kind, LinearGrid

# The fewest links between the ends of a spare.
_APART = 3


def hops(network: LinearGrid, links: Bool[np.ndarray, " links"]) -> Int[np.ndarray, "buses buses"]:
    """How many of these links lie between any two buses."""
    ends, count = network.ends[links], len(network.bus)
    graph = coo_array((np.ones(len(ends)), tuple(ends.T)), (count, count)).tocsr()
    return np.asarray(shortest_path(graph, directed=False, unweighted=True).astype(int))


def spare_ends(solution: Solution) -> list[tuple[int, int]]:
    """Pairs of the grid's buses. Fitted parameters can mimic a line, so every other pair is without those."""
    network, problem, bus = solution.network, solution.problem, solution.pool.layout.customers.bus
    apart = hops(network, solution.b[: len(network.line)] > 0)[np.ix_(bus, bus)]
    kv, metered = solution.study.grid.bus_values("kv")[network.bus[bus]], problem.window.metered[: len(bus)]
    left = np.outer(metered, metered) & (apart >= _APART) & np.isclose(kv[:, None], kv, rtol=0.1)
    left &= network.bus[bus, None] != network.bus[bus]
    plain = replace(solution, problem=problem.at(problem.neutral(problem.parameters.vector())))
    ratios = [_differences(one)[: len(bus), : len(bus)] for one in (solution, plain)]

    pairs: list[tuple[int, int]] = []
    for ratio in islice(cycle(ratios), SPARES):
        first, second = np.unravel_index(np.where(left, ratio, 1).argmin(), left.shape)
        if left[first, second] and ratio[first, second] < 1:
            pairs.append((int(network.bus[bus[first]]), int(network.bus[bus[second]])))
            same = np.outer(apart[first] == 0, apart[second] == 0)
            left &= ~(same | same.T)
    return pairs


def _differences(solution: Solution) -> Float[np.ndarray, "customers customers"]:
    """The power of the difference between any two meters, over what the model expects."""

    def power(scatter: Float[np.ndarray, "bands n n"]) -> Float[np.ndarray, "bands n n"]:
        own = np.einsum("bii->bi", scatter[1:])
        return np.asarray(own[:, None] + own[..., None] - 2 * scatter[1:] + 1e-30)

    shown = power(solution.residuals @ solution.residuals.mT)
    expected = power(solution.covariance(solution.response, solution.variances))
    return np.asarray((shown / expected).sum(axis=0) / max(solution.problem.window.counts[1:].sum(), 1))


def with_spares(pool: Pooled, pairs: list[tuple[int, int]]) -> Pooled:
    """With a spare between each pair of the grid's buses, which is guessed to be like a usual line."""
    network = pool.layout.network
    ends = np.array([[np.flatnonzero(network.bus == bus)[0] for bus in pair] for pair in pairs])
    lines = network.impedance[network.kind == Kind.LINE, :2].sum(axis=1).diagonal(axis1=1, axis2=2).ravel()
    lines = lines[lines != 0]
    usual = lines[np.argsort(np.abs(lines))[len(lines) // 2]]
    network = network.with_links(ends, np.full(len(ends), usual), Kind.SPARE)
    return pool._replace(layout=pool.layout._replace(network=network))
