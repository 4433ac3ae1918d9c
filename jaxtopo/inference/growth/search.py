"""From a first tree to the best: fit, drop the forks that earn nothing, move what is likelier elsewhere."""

from dataclasses import replace

import numpy as np
from jaxtyping import Float, Int
from scipy.special import logsumexp

from jaxtopo.constants import TreeConstants
from jaxtopo.inference.growth.fitting import Fit, fitted
from jaxtopo.inference.growth.start import first_fit
from jaxtopo.inference.growth.tree import Tree
from jaxtopo.inference.growth.weighing import Weights, absent
from jaxtopo.likelihoods.tree import PATTERNS, Moments

# The effort: the most rounds, the steps of a fit, and the nats that a move must gain.
_ROUNDS, _STEPS, _LEAST_GAIN = 16, 40, 0.3


def grow(
    moments: Moments,
    phase: Int[np.ndarray, " meters"],
    site: Int[np.ndarray, " meters"],
    constants: TreeConstants,
    apart: Float[np.ndarray, "meters meters"] | None = None,
) -> Weights:
    """The best tree found, with the posterior around it. Its phases may turn the other way than `phase`."""
    fit = fitted(fitted(first_fit(moments, phase, site, constants), _STEPS // 2), _STEPS)
    # A pattern could stand in for any one branch, so it is held at zero until the tree has had its turn. And
    # a tree that is still wrong may favour the wrong order of the phases.
    fit = _improved(_either_way(fit), apart).fit
    return _improved(_either_way(_with_patterns(fit)), apart)


def _with_patterns(fit: Fit) -> Fit:
    """They start where the residuals vary most beyond the model. At zero, no gradient would move them."""
    precision, count = fit.quadratic.precision, float(fit.moments.count)
    root = np.linalg.cholesky(precision)
    values, vectors = np.linalg.eigh(root.T @ fit.quadratic.scatter @ root / count)
    patterns = np.linalg.solve(root.T, vectors[:, -PATTERNS:]) * np.sqrt(
        np.maximum(values[-PATTERNS:] - 1, 0.01)
    )
    return fitted(replace(fit, parameters=fit.parameters._replace(patterns=patterns)), _STEPS)


def _either_way(fit: Fit) -> Fit:
    return min((fitted(one, _STEPS) for one in (fit, _mirrored(fit))), key=lambda one: _evidence(one, fit))


def _improved(fit: Fit, apart: Float[np.ndarray, "meters meters"] | None) -> Weights:
    seen, best = set[frozenset[bytes]](), None
    for _ in range(_ROUNDS):
        if len((tree := _thinned(fit)).ohm) < len(fit.tree.ohm):
            fit = fitted(replace(fit, tree=tree), _STEPS)
        weights = Weights(fit, apart)
        if best is None or _evidence(fit, fit) < _evidence(best.fit, fit):
            best = weights
        seen.add(fit.tree.key)
        if (tree := _moved(weights)).key in seen:
            break
        seen.add(tree.key)
        fit = fitted(replace(fit, tree=tree), _STEPS)
    assert best is not None
    return best


def _evidence(fit: Fit, latest: Fit) -> float:
    """The cost, with the lines integrated out at the temperature of `latest`."""
    temperature, forks, rate = latest.temperature, slice(fit.tree.meters, None), fit.constants.fork_odds
    volume = np.linalg.slogdet(2 * np.pi * temperature * rate**2 * fit.covariance[forks, forks])[1] / 2
    return float(fit.cost / temperature + fit.prior + rate * fit.tree.ohm[forks].sum() - volume)


def _mirrored(fit: Fit) -> Fit:
    """With the phases in the other order of rotation."""
    zero = {key: 0 * getattr(fit.parameters, key) for key in ("ratios", "tangent")}
    tree = replace(fit.tree, cable=0 * fit.tree.cable)
    return replace(fit, phase=-fit.phase % 3, tree=tree, parameters=fit.parameters._replace(**zero))


def _thinned(fit: Fit) -> Tree:
    """Without the lines that more likely have no length. Each that goes changes the estimates of the rest."""
    ohm, covariance, gone = (
        fit.tree.ohm.copy(),
        fit.covariance.copy(),
        np.zeros(len(fit.tree.ohm), dtype=bool),
    )
    while (odds := np.where(gone, -np.inf, absent(fit, ohm, np.diag(covariance)))).max() > 0:
        gone[line := odds.argmax()] = True
        share = covariance[line] / covariance[line, line]
        ohm, covariance = ohm - share * ohm[line], covariance - np.outer(share, covariance[line])
    return replace(fit.tree, ohm=ohm).pruned(gone)


def _moved(weights: Weights) -> Tree:
    """With the best move of every subtree that gains, unless a better one has changed what it is about."""
    tree, prices, nodes = weights.fit.tree, weights.prices, len(weights.fit.tree.ohm)
    others = np.where(weights.present, -np.inf, weights.places).reshape(nodes, -1)
    gain = others.max(axis=1) - logsumexp(np.where(weights.present, weights.places, -np.inf), axis=(1, 2))
    changed, used, moved = np.zeros(nodes, dtype=bool), np.zeros(nodes, dtype=bool), tree
    for node in np.argsort(-gain)[: np.count_nonzero(gain > _LEAST_GAIN)]:
        target, on_line = divmod(int(others[node].argmax()), 2)
        way = tree.above[node] ^ tree.above[target]
        way[target] = True
        if (way & changed).any() or used[node] or (on_line and used[target] and target < tree.meters):
            continue
        share = np.clip(prices.share[node, target], 0.001, 0.999) if on_line else 1.0
        moved = moved.regrafted(node, target, share, prices.ohm[node, target, on_line])
        changed[node], changed[target] = True, changed[target] | on_line
        used |= way
    return moved.pruned()
