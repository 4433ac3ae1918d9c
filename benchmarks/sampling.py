"""`sample` and `log_evidence` against enumeration and against NumPy, and what a step of training costs."""

from functools import cache, partial
from itertools import combinations

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float
from scipy.special import logsumexp, softmax

import jaxtopo as jt
from benchmarks.harness import SEED, Rows, homes, timed
from benchmarks.reference import unstack
from benchmarks.reference_chains import chain, tree_cost
from experiments import graph_prior
from experiments._inputs import Settings
from jaxtopo.inference.diagnostics import effective_size

_CHAINS, _WARM_UP = 4, 130


def measure(settings: Settings) -> Rows:
    jt.start_up()
    yield from _against_enumeration(settings)
    yield from _against_numpy(settings)
    yield from _training(settings)


def _likelihoods(grid: jt.Grid, runs: int, samples: int) -> tuple[jt.Case, list[jt.DetailedLikelihood]]:
    """Under noisy meters, which leave much in doubt."""
    cases = jt.simulate(
        jax.random.key(SEED), grid, runs=runs, samples=samples, households=homes(), meters="noisy"
    )
    each = (jax.tree.map(lambda leaf, run=run: leaf[run], cases) for run in range(runs))
    return cases, [
        jt.DetailedLikelihood(grid, one.load_statistics, one.readings, noise_variance=one.noise_variance)
        for one in each
    ]


def _against_enumeration(settings: Settings) -> Rows:
    grid = jt.feeder("ieee37")
    opened = np.array([*combinations(np.flatnonzero(grid.on_loop), grid.n_loops)])
    trees = 1 - np.eye(grid.n_lines)[opened[np.abs(np.linalg.det(grid.graph.loops[opened])) > 0.5]].sum(
        axis=1
    )
    prior, errors = jt.BernoulliPrior.from_grid(grid), []
    own = np.asarray(jax.vmap(prior)(trees))
    for run, likelihood in enumerate(_likelihoods(grid, settings.size(20, quick=1), 12)[1]):
        costs, key = np.asarray(jt.evidence(likelihood, trees)) + own, jax.random.key(run)
        found = (jt.sample(key, likelihood, prior, draws=draws).probability for draws in (1000, 10_000))
        apart = [np.abs(one - softmax(-costs) @ trees).max() for one in found]
        errors.append(
            [*apart, abs(jt.log_evidence(likelihood, prior, key=key) - logsumexp(-costs) + logsumexp(-own))]
        )
    names = "the worst marginal, 1,000 draws", "the worst marginal, 10,000 draws", "log evidence"
    for name, column in zip(names, np.transpose(errors), strict=True):
        yield {"row": name, "mean_error": column.mean(), "largest_error": column.max()}


def _against_numpy(settings: Settings) -> Rows:
    """Times include the warm-up. The sampler that keeps no costs is timed on fewer sweeps, and scaled up."""
    grid, rng = jt.feeder(settings.size("ieee123", quick="ieee37")), np.random.default_rng(SEED)
    cases, likelihoods = _likelihoods(grid, settings.size(3, quick=1), 50)
    draws, few = settings.size(5000, quick=50), 20
    jt.sample(jax.random.key(0), likelihoods[0], draws=draws)
    for run, (likelihood, data) in enumerate(zip(likelihoods, unstack(cases), strict=True)):
        ours, seconds = timed(partial(jt.sample, jax.random.key(run), likelihood, draws=draws))
        cost = tree_cost(grid, data)
        one = partial(chain, grid, cache(cost), _WARM_UP + draws, rng)
        theirs, kept = zip(*(timed(one) for _ in range(_CHAINS)), strict=True)
        plain = timed(partial(chain, grid, cost, few, rng))[1] * _CHAINS * (_WARM_UP + draws) / few
        rate, size = (
            float(ours.effective_size.min()) / seconds,
            effective_size(np.array(theirs)[:, _WARM_UP:]).min(),
        )
        yield {
            "row": f"effective draws, case {run}",
            "per_second": rate,
            "times_numpy": rate * plain / size,
            "times_numpy_that_keeps_costs": rate * sum(kept) / size,
            "largest_error": np.abs(ours.probability - np.mean(theirs, axis=(0, 1))).max(),
        }


def _training(settings: Settings) -> Rows:
    """The log loss of `posterior` under a graph network, on a batch of three-phase feeders."""
    feeders = graph_prior.feeders(range(SEED, SEED + settings.size(32, quick=2)), homes())
    network, score = graph_prior.GraphNetwork(jax.random.key(0)), jt.batched(graph_prior.scored)

    def loss(network: graph_prior.GraphNetwork, feeders: graph_prior.Feeders) -> Float[Array, ""]:
        return score(feeders, network, 1.0)[0].mean()

    seconds = []
    for function in map(eqx.filter_jit, (loss, eqx.filter_value_and_grad(loss))):
        timed(call := partial(function, network, feeders))
        seconds.append(timed(call)[1])
    yield {"row": "a step of training", "seconds": seconds[1], "times_forward": seconds[1] / seconds[0]}
