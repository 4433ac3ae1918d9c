"""Operators of IEEE 37 who would sooner open some lines than others, and priors trained on their past."""

from collections.abc import Callable
from operator import itemgetter
from typing import TypeVar

import equinox as eqx
import jax
import numpy as np
import optax
from jaxtyping import Array, ArrayLike, Float

import jaxtopo as jt
from experiments._scoring import blind_cases

# The settings were chosen with 82 in place of FRESH_SEED.
HABIT_SEED, PAST_SEED, FRESH_SEED = 80, 81, 83
SAMPLES, BATCH = 12, 16
GRID = jt.feeder("ieee37")

Prior = TypeVar("Prior", bound=jt.Cost)
Runs = tuple[jt.Case, Float[np.ndarray, "runs lines"]]


@jax.jit
def heaviest_tree(weights: ArrayLike) -> Float[Array, " lines"]:
    return jt.round_to_tree(GRID, weights)


def habitual_runs(seed: int, runs: int, households: jt.Households) -> Runs:
    """Cases under `noisy` meters, and their true topologies apart."""
    reluctance = np.random.default_rng(HABIT_SEED).normal(0, 2, GRID.n_lines)
    whim = np.random.default_rng(seed).normal(size=(runs, GRID.n_lines))
    topologies = jax.vmap(heaviest_tree)(reluctance + whim)
    return blind_cases(
        seed, GRID, runs=runs, samples=SAMPLES, topologies=topologies, meters="noisy", households=households
    )


def train(
    prior: Prior, grade: Callable[[Runs, Prior], tuple[Array, Prior]], past: Runs, steps: int, rate: float
) -> tuple[Prior, list[float]]:
    """Adam on random batches, for which `grade` gives each run's loss and gradient. Also each step's loss."""
    optimizer, runs = optax.adam(optax.cosine_decay_schedule(rate, steps)), len(past[1])
    state, rng, losses = optimizer.init(prior), np.random.default_rng(PAST_SEED), []
    for _ in range(steps):
        loss, gradients = grade(
            jax.tree.map(itemgetter(rng.choice(runs, min(BATCH, runs), replace=False)), past), prior
        )
        updates, state = optimizer.update(jax.tree.map(lambda g: np.mean(g, axis=0), gradients), state)
        prior = jax.device_get(eqx.apply_updates(prior, updates))
        losses.append(float(loss.mean()))
    return prior, losses
