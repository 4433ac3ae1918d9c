"""Estimators that use no impedances and no load statistics, to measure the others against."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxtopo.case import Case, Estimate
from jaxtopo.inference.rounding import round_to_tree
from jaxtopo.network.sampling import random_topology


def random_guess(case: Case) -> Estimate:
    """A random admissible topology."""
    return Estimate(random_topology(case.key, case.grid, extra_lines=case.extra_lines))


def inverse_covariance(case: Case) -> Estimate:
    """The scheme that the paper compares with: neighbours have negative entries in the pseudo-inverse of Σ̂.

    It spans the candidate lines by their signs, with the size of the partial correlation to break ties.
    """
    grid = case.grid
    inverse = jnp.linalg.pinv(case.readings.differences(grid), rtol=1e-10)
    # All sources act as one node, whose row makes the columns of the precision sum to zero.
    inverse = jnp.where(grid.source[:, None], -inverse.sum(axis=0, keepdims=True), inverse)
    unit = inverse / jnp.maximum(jnp.linalg.norm(inverse, axis=1, keepdims=True), 1e-300)
    return _span(case, -jnp.sum(unit[grid.ends[:, 0]] * unit[grid.ends[:, 1]], axis=1))


def variance_tree(case: Case) -> Estimate:
    """The minimum spanning tree of the candidate lines on Var(vᵢ - vⱼ), over the voltage steps."""
    steps, ends = case.readings.differences(case.grid), case.grid.ends
    return _span(case, -jnp.mean((steps[:, ends[:, 0]] - steps[:, ends[:, 1]]) ** 2, axis=0))


def _span(case: Case, weights: Float[Array, " lines"]) -> Estimate:
    b = round_to_tree(case.grid, weights, extra_lines=case.extra_lines)
    return Estimate(b, ok=jnp.isfinite(weights).all())
