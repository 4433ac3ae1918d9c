"""What it costs to open a line and feed all beyond it through a new one, for thousands of those at once.

The voltages beyond the line move by the difference between the new line's ends, and the current that the old
one carried goes around the loop. So the covariance changes by a matrix of low rank.
"""

import numpy as np
from jaxtyping import Complex, Float, Int

from jaxtopo.analyses.common.solving import Solution
from jaxtopo.likelihoods.field.dense import Response, reader_rows

# The transfers whose arrays are in memory together.
_CHUNK = 64


def transfer_costs(
    solution: Solution, transfers: Int[np.ndarray, "transfers 3"], impedance: complex
) -> Float[np.ndarray, " transfers"]:
    """The change of the negative log-likelihood of all bands but the mean; exact unless a loop is closed.

    A row of `transfers` is a link of the best tree, a bus beyond it, and a bus that is not.
    """
    network, problem, variances = solution.network, solution.problem, solution.variances
    count, phases, buses = problem.meters, network.phases, len(network.bus)
    each = np.arange(buses).repeat(phases), np.tile(np.eye(phases, dtype=complex), (buses, 1))
    probes = reader_rows(network, *each, len(solution.b))
    rows, own, _ = map(np.asarray, solution.dense.tree(solution.b, problem.scale, 0, probes))
    beyond, paths = rows[:count].swapaxes(0, 1), rows[count:].reshape(buses, phases, -1, phases)
    drops = np.einsum("rlp,lpq->rlq", rows, own * variances.stretch[:, None, None], optimize=True)
    mutual = drops.reshape(len(rows), -1) @ paths.reshape(len(probes), -1).conj().T
    to_meters = mutual[:count].reshape(count, buses, phases).swapaxes(0, 1)
    between = mutual[count:].reshape(buses, phases, buses, phases).swapaxes(1, 2)
    pivots = np.linalg.pinv(paths[transfers[:, 1], :, transfers[:, 0]], rcond=1e-4)

    links, link = np.unique(transfers[:, 0], return_inverse=True)
    response = _with_currents(solution, np.concatenate([probes, -1j * probes]), beyond[links])
    loadings, known = solution.dense.loadings(response, variances), solution.known(response)
    covariance, costs = solution.covariance(solution.response, variances), np.zeros(len(transfers))
    for band in np.flatnonzero(problem.window.counts[1:]) + 1:
        columns = int(problem.window.counts[band])
        white = np.linalg.inv(np.linalg.cholesky(covariance[band])) * problem.window.metered
        meters, others = np.split(loadings[band], [count])
        parts = np.hstack([others @ (white @ meters).T, others, known[band, count:, :columns]])
        voltage, current = (_complex(one, phases) for one in np.split(parts, [2 * len(probes)]))
        residuals, moved, drawn = (
            white @ one for one in (solution.residuals[band, :, :columns], beyond[links], to_meters)
        )
        for some in np.array_split(np.arange(len(transfers)), -(-len(transfers) // _CHUNK)):
            (_, u, v), pivot, shift = transfers[some].T, pivots[some], moved[link[some]]
            loop = between[u, u] - between[u, v] - between[v, u] + between[v, v] + impedance * np.eye(phases)
            around = (drawn[u] - drawn[v] - shift @ (pivot @ loop)) @ pivot.conj().mT
            effects = _real(np.concatenate([shift, around], axis=2).conj().mT)
            causes = _real(np.concatenate([pivot @ (voltage[u] - voltage[v]), current[link[some]]], axis=1))
            cross, sources, given = np.split(causes, [count, count + others.shape[1]], axis=2)
            costs[some] += _change(effects, cross, sources, given, residuals, columns)
    return costs


def _with_currents(
    solution: Solution,
    probes: Complex[np.ndarray, "probes links phases"],
    beyond: Complex[np.ndarray, "some customers phases"],
) -> Response:
    """That of the meters, of the probes, and of the real and the imaginary current in some links."""
    response = solution.response_under(solution.b, probes)
    flows = beyond.conj().mT.reshape(-1, solution.problem.meters)
    flows = np.concatenate([flows, -1j * flows])
    none = (np.zeros((len(flows), *part.shape[1:])) for part in response[2:])
    currents = flows.real + flows.imag * solution.variances.ratio, flows.imag, *none
    return Response(*map(np.concatenate, zip(response, currents, strict=True)))


def _complex(rows: Float[np.ndarray, "rows n"], phases: int) -> Complex[np.ndarray, "some phases n"]:
    real, imaginary = rows.reshape(2, -1, phases, rows.shape[1])
    return np.asarray(real + 1j * imaginary)


def _real(rows: Complex[np.ndarray, "some half n"]) -> Float[np.ndarray, "some rank n"]:
    return np.concatenate([rows.real, rows.imag], axis=1)


def _change(
    effects: Float[np.ndarray, "some rank meters"],
    cross: Float[np.ndarray, "some rank meters"],
    sources: Float[np.ndarray, "some rank sources"],
    known: Float[np.ndarray, "some rank width"],
    residuals: Float[np.ndarray, "meters width"],
    count: int,
) -> Float[np.ndarray, " some"]:
    """That of the cost of white `residuals`, if they lose a few causes times their `effects` (Woodbury).

    A cause is a sum of independent `sources`, has the covariance `cross` with them, and a `known` part.
    """
    rank, both = effects.shape[1], np.concatenate([effects, cross], axis=1)
    gram, middle = both @ both.mT, np.tile(-np.roll(np.eye(2 * rank), rank, 0), (len(both), 1, 1))
    middle[:, :rank, :rank] = sources @ sources.mT
    before = (both.reshape(-1, len(residuals)) @ residuals).reshape(len(both), 2 * rank, -1)
    after, system = before - gram[..., :rank] @ known, np.eye(2 * rank) + middle @ gram
    squares = (known * (before + after)[:, :rank]).sum(axis=(1, 2))
    # Where rounding swamps the meters' noise, the transfer is far off.
    sign, size = np.linalg.slogdet(system)
    system[sign <= 0] = np.eye(2 * rank)
    squares += np.trace(np.linalg.solve(system, middle @ (after @ after.mT)), axis1=1, axis2=2)
    return np.where(sign > 0, count * size - squares, np.inf) / 2
