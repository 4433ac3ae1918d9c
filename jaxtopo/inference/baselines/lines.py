"""Baselines that say which lines are closed."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtopo.case import Case, Estimate
from jaxtopo.inference.baselines.distances import across_lines
from jaxtopo.inference.baselines.odds import line_features, line_probability
from jaxtopo.inference.baselines.tuned import TUNED, Tuned
from jaxtopo.inference.rounding import round_to_tree
from jaxtopo.physics.sampling import random_topology
from jaxtopo.support.arrays import namespace, to_jax


def random_guess(case: Case) -> Estimate:
    """A random admissible topology."""
    return Estimate(random_topology(case.key, case.grid, extra_lines=case.extra_lines))


def inverse_covariance(case: Case) -> Estimate:
    """The scheme that the paper compares with: neighbours have negative entries in the pseudo-inverse of Σ̂.

    It spans the candidate lines by their signs, with the size of the partial correlation to break ties.
    """
    grid = case.grid
    inverse = jnp.linalg.pinv(case.single_phase().readings.differences(grid), rtol=1e-10)
    # All sources act as one node, whose row makes the columns of the precision sum to zero.
    inverse = jnp.where(grid.source[:, None], -inverse.sum(axis=0, keepdims=True), inverse)
    unit = inverse / jnp.maximum(jnp.linalg.norm(inverse, axis=1, keepdims=True), 1e-300)
    return _span(case, -jnp.sum(unit[grid.ends[:, 0]] * unit[grid.ends[:, 1]], axis=1))


def records(case: Case) -> Estimate:
    """The records unchanged, as sure as they deserve to be on the tuning trials."""
    probability = line_probability(line_features(case), TUNED["records"])
    return Estimate(to_jax(1.0 * case.grid.recorded), probability=probability)


def variance_tree(case: Case) -> Estimate:
    """The minimum spanning tree of the candidate lines on Var(vᵢ - vⱼ), over the voltage steps.

    Where an end has no meter, the nearest on its side stands in. The probabilities also weigh the records.
    """
    return tree_estimate(case, TUNED["variance-tree"], with_kw=False)


def tree_estimate(case: Case, tuned: Tuned, *, with_kw: bool) -> Estimate:
    """The tree of the least variances. A line that no meters straddle is as recorded, if the rest allow.

    The tree takes single steps, of which a short window has the most. The probabilities take `tuned.lag`.
    """
    across = across_lines(case, 1, with_kw=with_kw)
    xp, grid = namespace(across), case.grid
    weights = xp.where(across.known, -across.variance, np.where(grid.recorded, 1.0, -1e3))
    pinned = np.where(grid.recorded, 2.0, -2e3)
    found = _span(case, xp.where(case.movable, weights, pinned))
    if case.extra_lines and grid.recorded.sum() <= grid.n_radial:
        return found
    features = line_features(case, across_lines(case, tuned.lag, with_kw=with_kw))
    return Estimate(found.b, found.ok, probability=line_probability(features, tuned))


def _span(case: Case, weights: Float[Array, " lines"]) -> Estimate:
    b = round_to_tree(case.grid, weights, extra_lines=case.extra_lines)
    return Estimate(b, ok=namespace(weights).isfinite(weights).all())
