"""The most probable topology, with its doubt: fit the scales and search in turn, then enumerate."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from jaxtopo.arrays import checked
from jaxtopo.case import Case, Estimate
from jaxtopo.costs import Function, Objective
from jaxtopo.errors import InputError
from jaxtopo.inference.enumeration import rank_topologies
from jaxtopo.inference.misfit import misfit_by_bus
from jaxtopo.inference.rounds import run_rounds, tempered
from jaxtopo.inference.search import Space
from jaxtopo.likelihoods.field import FieldLikelihood, RadialFieldLikelihood
from jaxtopo.likelihoods.field.base import BandedLikelihood

DECISIVE = 0.95
"""A line whose likelier state falls short of this probability is undetermined."""

_RANKS = 6
_EXPANSIONS = 24


class Posterior(eqx.Module):
    """An answer with its doubt.

    Attributes:
        b: The most probable topology.
        probability: Each line's probability of being closed.
        topologies: The best few topologies, `b` first. A row of weight zero is padding.
        weights: Their probabilities.
        misfit: How badly each bus is explained; above one is more than chance and the model's own error.
        likelihood: The likelihood, with its fitted scales.
        cost: The tempered negative log-likelihood of `b`, plus its prior cost.
        ok: False if the numbers were not finite, or if no topology keeps to the prior's pins.
    """

    b: Float[Array, " lines"]
    probability: Float[Array, " lines"]
    topologies: Float[Array, "ranks lines"]
    weights: Float[Array, " ranks"]
    misfit: Float[Array, " buses"]
    likelihood: BandedLikelihood
    cost: Float[Array, ""]
    ok: Bool[Array, ""]

    @property
    def poor_fit(self) -> Bool[Array, ""]:
        """Whether even `b` fails to explain the readings, in which case no probability can be trusted."""
        return self.misfit.max(axis=-1) > 1

    @property
    def undetermined(self) -> Bool[Array, " lines"]:
        """The lines whose state in `b` has a probability below 0.95."""
        return jnp.abs(self.b - self.probability) > 1 - DECISIVE


def posterior(
    likelihood: BandedLikelihood,
    prior: Objective | None = None,
    *,
    meshed: bool = False,
    starts: ArrayLike | None = None,
    key: PRNGKeyArray | None = None,
    expansions: int = _EXPANSIONS,
    temperature: ArrayLike | None = None,
) -> Posterior:
    """Search for the most probable topology, and weigh it against the others, under `jit` or `vmap` too.

    Args:
        likelihood: A `RadialFieldLikelihood`, or a `FieldLikelihood`, which is slower. Its scales are
            fitted along the way.
        prior: Any cost, by default flat. If it has `bounds()`, they pin lines.
        meshed: Whether loops may be closed, in any number. This takes a `FieldLikelihood`.
        starts: Rows of weights whose heaviest trees start the search. The default is the tree of the most
            alike readings, the recorded state and random trees. It ends when enough agree on the best.
        key: Randomness for the default starts.
        expansions: The most topologies whose neighbours are all weighed.
        temperature: What the likelihood is divided by; `temperature_for` gives the default.
    """
    if not isinstance(likelihood, BandedLikelihood):
        raise InputError(
            "posterior takes a RadialFieldLikelihood or a FieldLikelihood; search takes any cost"
        )
    if meshed and isinstance(likelihood, RadialFieldLikelihood):
        raise InputError(
            "a meshed search needs FieldLikelihood, since RadialFieldLikelihood knows only trees"
        )
    if expansions < 1:
        raise InputError(f"expansions must be at least 1, not {expansions}")
    grid = likelihood.evidence.grid
    if starts is None:
        starts = default_starts(jax.random.key(0) if key is None else key, likelihood)
    starts = jnp.atleast_2d(checked("starts", starts, (grid.n_lines,), (None, grid.n_lines)))
    # A dense evaluation is large enough to run alone, and batched LAPACK calls gain nothing.
    space = Space(grid, prior, meshed=meshed, batch=4 if isinstance(likelihood, RadialFieldLikelihood) else 1)
    temperature = temperature_for(likelihood) if temperature is None else temperature
    temperature, room = checked("temperature", temperature, ()), max(expansions, _EXPANSIONS)
    return _posterior(likelihood, prior, space, starts, temperature, jnp.asarray(expansions), room)


@eqx.filter_jit
def _posterior(
    likelihood: BandedLikelihood,
    prior: Objective | None,
    space: Space,
    starts: Float[Array, "starts lines"],
    temperature: Float[Array, ""],
    expansions: Int[Array, ""],
    room: int,
) -> Posterior:
    end = run_rounds(likelihood, prior, space, starts, temperature)
    objective = tempered(end.likelihood, prior, temperature)
    ranking = rank_topologies(
        space, objective, end.seeds, end.costs, expansions=expansions, room=room, ranks=_RANKS
    )
    b = ranking.topologies[0]
    return Posterior(
        b=b,
        probability=ranking.probability,
        topologies=ranking.topologies,
        weights=ranking.weights,
        misfit=misfit_by_bus(likelihood.evidence, end.residuals),
        likelihood=end.likelihood,
        cost=ranking.cost,
        ok=jnp.isfinite(ranking.cost) & space.holds(b),
    )


def temperature_for(likelihood: BandedLikelihood) -> float:
    """How much the Gaussian model overstates its evidence.

    Loads are heavy-tailed and their variances only roughly known. Such errors do not average out as noise
    does, so the factor grows with the window.
    """
    return 1.5 * math.sqrt(1 + sum(likelihood.evidence.counts) / 50)


def default_starts(
    key: PRNGKeyArray, likelihood: BandedLikelihood, count: int = 10
) -> Float[Array, "starts lines"]:
    """Weights below one for the lines whose ends read most alike, the recorded state, and random weights."""
    evidence = likelihood.evidence
    grid = evidence.grid
    start, end = grid.ends.T
    apart = jnp.sum((evidence.columns[1:, 0, start] - evidence.columns[1:, 0, end]) ** 2, axis=0)
    known = evidence.metered[start] & evidence.metered[end]
    typical = jnp.sum(known * apart) / jnp.maximum(known.sum(), 1)
    alike = -jnp.where(known, apart, jnp.where(grid.recorded, 0, typical))
    random = jax.random.uniform(key, ((count - 2) * grid.n_lines,)).reshape(-1, grid.n_lines)
    return jnp.vstack([alike, grid.recorded, random])


class PosteriorMethod(Function):
    """The method `posterior`. It is told whether the grid is radial, but not how many loops are closed.

    Args:
        prior: Any cost, by default flat, as the topologies of a sweep are.
    """

    prior: Objective | None = eqx.field(default=None, kw_only=True)

    def __call__(self, case: Case) -> Estimate:
        meshed = case.extra_lines > 0
        likelihood = (FieldLikelihood if meshed else RadialFieldLikelihood)(
            case.grid, case.load_spectrum, case.readings
        )
        found = posterior(likelihood, self.prior, meshed=meshed, key=case.key)
        return Estimate(found.b, found.ok, probability=found.probability, poor_fit=found.poor_fit)
