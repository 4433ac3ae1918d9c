"""The first tree, from a cheap estimate of the impedance that each two meters share."""

from dataclasses import replace

import numpy as np
from jaxtyping import Float, Int

from jaxtopo.constants import TreeConstants
from jaxtopo.inference.growth.fitting import Fit, Quadratic, fitted
from jaxtopo.inference.growth.tree import Tree, joined, zipped
from jaxtopo.likelihoods.tree import PATTERNS, Moments, Parameters

# The share by which any estimate may be off. Forks that lie closer than that are one.
_ROUGH = 0.03


def first_tree(
    moments: Moments,
    phase: Int[np.ndarray, " meters"],
    site: Int[np.ndarray, " meters"],
    constants: TreeConstants,
) -> Tree:
    """Each phase has a tree by itself, as what the phases share is far less sure. Then those become one."""
    response, error = _from_voltages(moments, constants)
    if (known := moments.measured[0]).any():
        response[:, known], error[:, known] = (
            one[:, known] for one in _from_currents(moments, phase, constants)
        )
    weight = 1 / (error**2 + (_ROUGH * np.abs(response).mean()) ** 2)
    same, both = phase[:, None] == phase, weight + weight.T
    shared = (weight * response + (weight * response).T) / both
    tree = joined(shared * same, np.where(same, both, 1e-3), site)
    return zipped(
        tree.pruned(tree.optional & (tree.ohm < _ROUGH * tree.depth + 1e-3)),
        phase,
        *_coupled(response, weight, phase),
    )


def first_fit(
    moments: Moments,
    phase: Int[np.ndarray, " meters"],
    site: Int[np.ndarray, " meters"],
    constants: TreeConstants,
) -> Fit:
    """That tree, with all other parameters at their first guess."""
    tree, meters = first_tree(moments, phase, site, constants), len(phase)
    forks, zeros = np.zeros(len(tree.ohm) - meters), np.zeros(meters)
    patterns = np.zeros((meters, PATTERNS))
    first = Parameters(
        forks, tree.cable[meters:], np.zeros(3), zeros, zeros, zeros, zeros, patterns, np.zeros(6)
    )
    # A fit of no steps only finds the curvature. The dispersion there means nothing yet.
    return replace(
        fitted(Fit(moments, phase, constants, tree, first, Quadratic(*[np.eye(meters)] * 6)), 0), cost=np.inf
    )


def _less_source(moments: Moments) -> Float[np.ndarray, "meters meters"]:
    """The covariance of the voltages, less the mean of them that varies least."""
    meters, count = len(moments.present), float(moments.count)
    covariance = moments.outputs / count
    calm = np.linalg.solve(covariance + np.diag(np.diag(covariance)) * meters / count / 20, np.ones(meters))
    less = np.eye(meters) - calm / calm.sum()
    return np.asarray(less @ covariance @ less.T)


def _coupled(
    response: Float[np.ndarray, "meters meters"],
    weight: Float[np.ndarray, "meters meters"],
    phase: Int[np.ndarray, " meters"],
) -> tuple[Float[np.ndarray, "meters meters"], Float[np.ndarray, "meters meters"]]:
    """How strongly each two meters of different phases move each other, and the weight of that.

    The neutral makes the one rise as the other draws, and reactance makes that differ with the order of the
    two.
    """
    turn = (phase - phase[:, None]) % 3
    weight = (turn > 0) / (1 / weight + 1 / weight.T)
    sign = np.where(turn == 1, 1, -1)
    rise, twist = -(response + response.T), sign * (response - response.T)
    usual = np.sum(weight * twist) / max(np.abs(np.sum(weight * rise)), np.abs(np.sum(weight * twist)), 1e-30)
    return rise + usual * twist, weight


def _from_currents(
    moments: Moments, phase: Int[np.ndarray, " meters"], constants: TreeConstants
) -> tuple[Float[np.ndarray, "meters meters"], Float[np.ndarray, "meters meters"]]:
    """A regression. The source gives all of a column one error, which shows as a lack of symmetry."""
    meters, count, known = len(phase), float(moments.count), moments.measured[0]
    inputs, cross = moments.inputs[:meters, :meters], moments.cross[:meters]
    ridge = np.eye(meters) * 1e-3 * count * constants.load_amperes**2
    response = np.linalg.solve(inputs + ridge, cross).T
    left = moments.outputs - response @ cross
    left = left / max(count - known.sum(), count / 20)
    inverse, source = np.diag(np.linalg.inv(inputs + ridge)), max(left.mean(), 1e-6)
    noise = np.maximum(np.diag(left) - 2 * left.mean(axis=1) + left.mean(), 0) + moments.floor + 1e-6
    shrunk = (np.diag(ridge) * inverse * np.abs(response).mean()) ** 2
    variance = np.outer(noise, inverse) + shrunk
    weight = (phase[:, None] == phase) * np.outer(known, known) / (variance + variance.T)
    normal = np.diag(weight.sum(axis=0) + 1 / (source * inverse)) - weight
    offset = np.linalg.solve(normal, (weight * (response - response.T)).sum(axis=0))
    return response - offset, np.sqrt(variance)


def _from_voltages(
    moments: Moments, constants: TreeConstants
) -> tuple[Float[np.ndarray, "meters meters"], Float[np.ndarray, "meters meters"]]:
    """If all loads were alike, the response would be the root of the covariance. With its standard error."""
    values, vectors = np.linalg.eigh(_less_source(moments))
    response = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T / constants.load_amperes
    own = np.sqrt(np.abs(np.diag(response)) + 1e-6)
    return response, np.outer(own, own) / np.sqrt(moments.count)
