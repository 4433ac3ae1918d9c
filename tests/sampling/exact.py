"""Posteriors by enumeration, and likelihoods that make them easy to state."""

from functools import cache
from itertools import combinations

import equinox as eqx
import jax
import numpy as np
from scipy.special import logsumexp, softmax

import jaxtopo as jt
from tests import examples, oracles

IEEE37, SMALL = jt.feeder("ieee37"), examples.SMALL


@cache
def topologies(grid, meshed=False):
    """Every radial one, or every connected one."""
    if meshed:
        return np.vstack([oracles.topologies(grid, extra) for extra in range(grid.n_loops + 1)])
    incidence = oracles.incidence(grid)
    cycles = np.linalg.svd(incidence.T)[2][incidence.shape[1] :].T
    opened = np.array([*combinations(np.flatnonzero(np.abs(cycles).max(axis=1) > 1e-9), grid.n_loops)])
    trees = np.ones((len(opened), grid.n_lines))
    np.put_along_axis(trees, opened, 0, axis=1)
    return trees[np.abs(np.linalg.det(cycles[opened])) > 1e-9]


@eqx.filter_jit
def costs(cost, rows):
    return jax.lax.map(cost, rows)


def weights(likelihood, prior, rows):
    return softmax(-np.asarray(costs(likelihood + prior, rows)))


def log_evidence(likelihood, prior, rows):
    return logsumexp(-np.asarray(costs(likelihood + prior, rows))) - logsumexp(
        -np.asarray(costs(prior, rows))
    )


@cache
def on_ieee37(meters, samples, seed):
    case = _case(jt.Scenario(IEEE37, meters=meters), jax.random.key(seed))
    readings = jt.Readings(case.readings.with_gaps()[: samples + 1])
    return jt.DetailedLikelihood(IEEE37, case.load_statistics, readings, noise_variance=case.noise_variance)


@eqx.filter_jit
def _case(scenario, key):
    return scenario.case(key, 12)


class Rough(jt.Cost):
    """Random costs of single lines and of pairs."""

    pairs: jax.Array

    def __init__(self, grid, seed, size=0.5):
        self.pairs = jax.numpy.asarray(np.random.default_rng(seed).normal(0, size, (grid.n_lines,) * 2))

    def __call__(self, b):
        return (1 - b) @ self.pairs @ (1 - b)


class Scaled(eqx.Module):
    """Readings of `b` itself, with noise of an unknown size."""

    readings: jax.Array
    parameters: dict

    def __call__(self, b):
        log_variance = self.parameters["log_variance"]
        squares = ((self.readings - b[None]) ** 2).sum()
        return 0.5 * (self.readings.size * log_variance + squares * jax.numpy.exp(-log_variance))

    def parameter_cost(self):
        return 0.0 * self.parameters["log_variance"]

    @classmethod
    def of(cls, grid, seed=0):
        noise = np.random.default_rng(seed).normal(0, 1, (3, grid.n_lines))
        return cls(jax.numpy.asarray(grid.recorded + noise), {"log_variance": jax.numpy.array(2.0)})

    def profile(self, rows):
        """In closed form."""
        readings = np.asarray(self.readings)
        return 0.5 * readings.size * (1 + np.log(((readings - rows[:, None]) ** 2).mean(axis=(1, 2))))
