"""Fit the scales and search in turn, from one start after another, and then test the fit.

Every round fits the scales to the best topology so far. While the search is open, the round then descends
from a start. Once it has settled, two more rounds only fit: one with slack at the worst places, and one for
the residuals at the scales so found. All share one loop, because the fit is most of the compile time.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxtopo.costs import Objective
from jaxtopo.inference.misfit import slack_for, standing_out, yardstick
from jaxtopo.inference.search import Space, descend
from jaxtopo.likelihoods.field.base import BandedLikelihood, Residuals, fit_at
from jaxtopo.likelihoods.field.scales import Scales
from jaxtopo.solvers.loop import select

_FIT_STEPS = 6
# Descents from the best topology, after the starts, for it and its scales to stop changing each other.
_POLISHES = 3
# Two descents that end within this many nats of each other have found the same optimum.
_SAME = 1e-3


class Rounds(NamedTuple):
    """Where the search stands.

    Attributes:
        likelihood: At the scales of the last descent.
        seeds: Each start, or where the descent from it ended.
        costs: Theirs.
        descents: How many were made; once the starts agree, at least their number.
        fitted_to: The topology that the scales of `likelihood` were fitted to.
        scales: The latest fit, which at the end is the yardstick for the residuals.
        residuals: Those of the latest fit.
        checks: How many of the two rounds that test the fit have run.
    """

    likelihood: BandedLikelihood
    seeds: Float[Array, "starts lines"]
    costs: Float[Array, " starts"]
    descents: Int[Array, ""]
    fitted_to: Float[Array, " lines"]
    scales: Scales
    residuals: Residuals
    checks: Int[Array, ""]

    @property
    def best(self) -> Float[Array, " lines"]:
        return self.seeds[self.costs.argmin()]


def tempered(likelihood: BandedLikelihood, prior: Objective | None, temperature: float | Array) -> Objective:
    """The cost whose exponential weighs topologies."""
    return lambda b: likelihood(b) / temperature + (0 if prior is None else prior(b))


def run_rounds(
    likelihood: BandedLikelihood,
    prior: Objective | None,
    space: Space,
    starts: Float[Array, "starts lines"],
    temperature: Float[Array, ""],
) -> Rounds:
    """All rounds, until the search has settled and the fit is tested."""
    count, seeds = len(starts), jax.vmap(space.nearest)(starts)

    def explore(state: Rounds) -> Rounds:
        fitted, agreed = state.likelihood.with_scales(state.scales), _agreed(state, seeds[0])
        objective = tempered(fitted, prior, temperature)
        costs = jnp.nan_to_num(jax.lax.map(objective, state.seeds), nan=jnp.inf, posinf=jnp.inf)
        index = jnp.where(agreed, costs.argmin(), state.descents)
        b, cost = descend(space, objective, state.seeds[index], costs[index])
        return state._replace(
            likelihood=fitted,
            seeds=state.seeds.at[index].set(b),
            costs=costs.at[index].set(cost),
            descents=jnp.where(agreed, jnp.maximum(state.descents, count), state.descents) + 1,
            fitted_to=state.best,
        )

    def one_round(state: Rounds) -> Rounds:
        steady = _agreed(state, seeds[0]) & (state.fitted_to == state.best).all()
        settled = steady | (state.descents >= count + _POLISHES)
        return jax.lax.cond(settled, lambda state: state, explore, _fit(state, settled))

    blank, zero = Residuals.zeros(likelihood.evidence), jnp.zeros((), dtype=int)
    start = Rounds(likelihood, seeds, jnp.zeros(count), zero, seeds[0], likelihood.scales, blank, zero)
    return jax.lax.while_loop(lambda state: state.checks < 2, one_round, start)


def _agreed(state: Rounds, first_start: Float[Array, " lines"]) -> Bool[Array, ""]:
    """Whether enough descents have ended at the best topology, or no start is left."""
    count = len(state.seeds)
    votes = jnp.sum((jnp.arange(count) < state.descents) & (state.costs < state.costs.min() + _SAME))
    # If the first start was all but right, the readings are clear, and one more opinion is enough.
    clear = jnp.abs(state.best - first_start).sum() <= 2
    return (votes >= jnp.where(clear, 2, 4)) | (state.descents >= count)


def _fit(state: Rounds, settled: Bool[Array, ""]) -> Rounds:
    evidence, last = state.likelihood.evidence, state.checks == 1
    slack = (settled & ~last) * slack_for(evidence, state.residuals)
    scales, residuals = fit_at(
        state.likelihood, state.best, state.scales, slack, jnp.where(last, 1, _FIT_STEPS)
    )
    return state._replace(
        scales=select(settled, yardstick(evidence, scales, state.likelihood.scales), scales),
        residuals=select(last, standing_out(evidence, residuals, state.residuals), residuals),
        checks=state.checks + settled,
    )
