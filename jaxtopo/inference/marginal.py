"""The log evidence of a case: its likelihood averaged over all topologies, by the prior."""

from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from jaxtopo.constants import SMOOTH
from jaxtopo.costs import Objective
from jaxtopo.grid import Grid, GridArrays
from jaxtopo.inference.chains import Plan, Price, run_chains
from jaxtopo.inference.cost_table import firsts, keys_of
from jaxtopo.inference.determinantal import Determinantal
from jaxtopo.inference.evidence import at_fits, each
from jaxtopo.inference.moves import open_point
from jaxtopo.inference.posing import Posed, opened, pose, require_numbers
from jaxtopo.inference.sampling import planned
from jaxtopo.inference.search import Space
from jaxtopo.inference.target import Target
from jaxtopo.support.derivatives import without_derivatives

_CHAINS, _WARM_UP = 4, 20


def log_evidence(
    likelihood: Objective,
    prior: Objective | None = None,
    *,
    grid: Grid | GridArrays | None = None,
    key: PRNGKeyArray | None = None,
    draws: int = 250,
    meshed: bool = False,
    temperature: ArrayLike | None = None,
    tolerance: float = SMOOTH,
) -> Float[Array, ""]:
    """log Σ p(b) exp(-evidence(b)) over all topologies, where p is the prior, scaled here to sum to one.

    Higher is better. It needs no true topology, so it compares priors and likelihoods on unlabelled cases,
    and `jax.grad` of it fits them. Both sums are estimates: the topologies that chains visit are added up,
    and the rest come from importance sampling. Other keys show the error, which is usually a few hundredths.

    The derivative is that of the estimate, whose draws a small enough change leaves as they are. Under a
    trace, a prior that returns NaN makes the result NaN.

    Args:
        likelihood: As for `posterior`. Its parameters are fitted, not integrated out.
        prior: Any cost, by default flat. If it has `bounds()`, they pin lines.
        grid: The candidate lines, for a likelihood that is not built in and has no attribute `grid`.
        key: Randomness for the draws, by default the same each time.
        draws: Of each of four chains. As many again in all are drawn independently.
        meshed: Whether loops may be closed, in any number.
        temperature: As for `posterior`. Compare likelihoods only at the same one.
        tolerance: As for `posterior`.
    """
    posed = pose(likelihood, prior, grid, meshed=meshed, temperature=temperature, tolerance=tolerance)
    key = jax.random.key(0) if key is None else key
    value, spoilt = _log_evidence(key, posed, planned(_CHAINS, draws, _WARM_UP))
    require_numbers(prior, spoilt)
    return value


class _Terms(NamedTuple):
    """Topologies whose weighted sum stands for that over all. Those that count come first."""

    topologies: Float[Array, "terms lines"]
    log_weights: Float[Array, " terms"]
    spoilt: Bool[Array, ""]

    @property
    def counted(self) -> Bool[Array, " terms"]:
        return self.log_weights > -jnp.inf

    def log_sum(self, costs: Float[Array, " terms"], counted: Bool[Array, " terms"]) -> Float[Array, ""]:
        return jax.nn.logsumexp(jnp.where(counted, self.log_weights - costs, -jnp.inf))


def _terms(
    key: PRNGKeyArray, price: Price, space: Space, grid: GridArrays, first: Float[Array, " lines"], plan: Plan
) -> _Terms:
    """What chains visit has the weight one. Independent draws, by a proposal like those, add the rest."""
    for_chains, for_rest = jax.random.split(key)
    drawn = run_chains(for_chains, price, space, grid, first, (open_point,), jnp.ones(1), plan)
    visited = drawn.b.reshape(-1, len(first))
    proposal = Determinantal.like(space, 1 - visited.mean(axis=0))
    others = proposal.draw(for_rest, len(visited))

    keys = keys_of(others)
    copies = jnp.subtract(*(jnp.searchsorted(jnp.sort(keys), keys, side) for side in ("right", "left")))
    shares = jnp.log(copies / len(others)) - jax.vmap(proposal.log_probability)(others)
    topologies = jnp.vstack([visited, others])
    counted = firsts(keys_of(topologies)) & jax.vmap(space.holds)(topologies)
    log_weights = jnp.where(counted, jnp.pad(shares, (len(visited), 0)), -jnp.inf)
    order = jnp.argsort(~counted, stable=True)
    return _Terms(topologies[order], log_weights[order], drawn.spoilt)


@eqx.filter_jit
def _log_evidence(key: PRNGKeyArray, posed: Posed, plan: Plan) -> tuple[Float[Array, ""], Bool[Array, ""]]:
    question, (for_starts, for_posterior, for_prior) = opened(posed.question), jax.random.split(key, 3)
    held, grid, starts = without_derivatives((question, posed.grid, posed.starts(for_starts)))
    # The model's own error is measured where the likelihood alone is best, and so is the same for all priors.
    target, space = Target.of(held, replace(held, prior=lambda b: jnp.zeros(())), starts), held.space
    found, recorded = target.found, space.nearest(grid.recorded * 1.0)

    joint = _terms(for_posterior, target.cost, space, grid, found.b if found else recorded, plan)
    alone = _terms(for_prior, lambda b, _: held.prior(b), space, grid, recorded, plan)
    counted, points = joint.counted, joint.topologies[:, :0]
    if found:
        _, points, counted = jax.lax.map(lambda row: target.priced(*row), (joint.topologies, counted))
    best = (found.b, found.fit) if found else None
    costs = at_fits(question.model, joint.topologies, points, counted, best, question.widening)
    own, whole = (each(question.prior, one.counted, one.topologies) for one in (joint, alone))
    value = joint.log_sum(costs + own, counted & ~jnp.isnan(costs)) - alone.log_sum(whole, alone.counted)
    spoilt = joint.spoilt | alone.spoilt | ~(jnp.append(own, whole) > -jnp.inf).all()
    return value * jnp.where(spoilt, jnp.nan, 1), spoilt
