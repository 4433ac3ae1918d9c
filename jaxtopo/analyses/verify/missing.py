"""Lines that the records may lack, as spare candidates between meters that read too much alike."""

import numpy as np
from jaxtyping import Bool, Int
from scipy.sparse import coo_array
from scipy.sparse.csgraph import shortest_path

from jaxtopo.analyses.common.solving import SPARES, Solution
from jaxtopo.likelihoods.field.pooling import Pooled
from jaxtopo.physics.linear import Kind, LinearGrid

# A pair is proposed if it is so many links apart, and reads more alike than the best pair would by chance.
_APART = 3


def hops(network: LinearGrid, links: Bool[np.ndarray, " links"]) -> Int[np.ndarray, "buses buses"]:
    """How many of these links lie between any two buses."""
    ends, count = network.ends[links], len(network.bus)
    graph = coo_array((np.ones(len(ends)), tuple(ends.T)), (count, count)).tocsr()
    return np.asarray(shortest_path(graph, directed=False, unweighted=True).astype(int))


def spare_ends(solution: Solution) -> list[tuple[int, int]]:
    """Pairs of the grid's buses, by the score test for more covariance between two meters."""
    network, window, count = (
        solution.network,
        solution.problem.window,
        len(solution.pool.layout.customers.bus),
    )
    weighted, precision = (solution.precision @ solution.residuals)[1:], solution.precision[1:]
    scale = np.sqrt(np.einsum("bii->bi", precision))
    excess = (
        (weighted @ weighted.mT - window.counts[1:, None, None] * precision)
        / scale[:, None]
        / scale[..., None]
    )
    shown = np.sqrt(((weighted / scale[..., None]) ** 2).sum(axis=(0, 2)) + 1e-30)
    score = excess.sum(axis=0) / np.outer(shown, shown) * np.sqrt(window.counts[1:].sum())
    nats = (np.maximum(score, 0) ** 2 / 2 / solution.temperature * np.outer(window.metered, window.metered))[
        :count, :count
    ]

    bus = solution.pool.layout.customers.bus
    apart = hops(network, solution.b[: len(network.line)] > 0)[np.ix_(bus, bus)]
    kv = solution.study.grid.bus_values("kv")[network.bus[bus]]
    nats *= (
        (apart >= _APART)
        & np.isclose(kv[:, None], kv, rtol=0.1)
        & (network.bus[bus, None] != network.bus[bus])
    )
    pairs: list[tuple[int, int]] = []
    while (
        len(pairs) < SPARES
        and nats.max() > np.log(window.metered.sum() ** 2 / 2) / solution.study.constants.temperature + 2
    ):
        first, second = np.unravel_index(nats.argmax(), nats.shape)
        pairs.append((int(network.bus[bus[first]]), int(network.bus[bus[second]])))
        same = np.outer(apart[first] == 0, apart[second] == 0)
        nats[same | same.T] = 0
    return pairs


def with_spares(pool: Pooled, pairs: list[tuple[int, int]]) -> Pooled:
    """With a spare between each pair of the grid's buses, which is guessed to be like a usual line."""
    network = pool.layout.network
    ends = np.array([[np.flatnonzero(network.bus == bus)[0] for bus in pair] for pair in pairs])
    lines = network.impedance[network.kind == Kind.LINE, :2].sum(axis=1).diagonal(axis1=1, axis2=2).ravel()
    lines = lines[lines != 0]
    usual = lines[np.argsort(np.abs(lines))[len(lines) // 2]]
    network = network.with_links(ends, np.full(len(ends), usual), Kind.SPARE)
    return pool._replace(layout=pool.layout._replace(network=network))
