"""The most probable topology, with its doubt: fit the scales and search in turn, then enumerate."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from jaxtopo.arrays import checked
from jaxtopo.case import Case, Estimate
from jaxtopo.costs import Function, Objective
from jaxtopo.errors import InputError
from jaxtopo.inference.rounds import Effort, refits, run_rounds
from jaxtopo.inference.search import Space
from jaxtopo.inference.weighing import Ranking, weigh
from jaxtopo.likelihoods.field import FieldLikelihood, RadialFieldLikelihood
from jaxtopo.likelihoods.field.likelihood import BandedLikelihood
from jaxtopo.likelihoods.field.misfit import misfit_by_bus

DECISIVE = 0.95
"""A line whose likelier state falls short of this probability is undetermined."""

_RANKS = 6
_EXPANSIONS = 24
_FIT_STEPS, _POLISHES = 14, 5
# How many rivals get a fit of their own. Between the limits, their number times the size of a fit.
_FEWEST_RIVALS, _MOST_RIVALS, _RIVAL_WORK = 6, 300, 20_000
# Up to this many columns, a fit's time goes mostly into what does not depend on them.
_USUAL_COLUMNS = 200


class Posterior(eqx.Module):
    """An answer with its doubt.

    Attributes:
        b: The most probable topology.
        probability: Each line's probability of being closed.
        topologies: The best few topologies, `b` first. A row of weight zero is padding.
        weights: Their probabilities.
        misfit: How badly each bus is explained; above one is more than chance and the model's own error.
        likelihood: The likelihood, with its fitted parameters.
        cost: The tempered negative log-likelihood of `b`, plus its prior cost and that of the parameters.
        ok: False if the numbers were not finite, or if no topology keeps to the prior's pins.
        refitted: Whether the parameters favoured their topology so much that others needed their own.
    """

    b: Float[Array, " lines"]
    probability: Float[Array, " lines"]
    topologies: Float[Array, "ranks lines"]
    weights: Float[Array, " ranks"]
    misfit: Float[Array, " buses"]
    likelihood: BandedLikelihood
    cost: Float[Array, ""]
    ok: Bool[Array, ""]
    refitted: Bool[Array, ""] | bool = False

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
        likelihood: A `RadialFieldLikelihood`, or a `FieldLikelihood`, which is slower. Its parameters are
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
    if meshed and len(likelihood.circuit.loops) and not likelihood.max_loops:
        raise InputError(
            "a meshed search needs FieldLikelihood, since RadialFieldLikelihood knows only trees"
        )
    if expansions < 1:
        raise InputError(f"expansions must be at least 1, not {expansions}")
    lines = likelihood.circuit.n_lines
    if starts is None:
        starts = default_starts(jax.random.key(0) if key is None else key, likelihood)
    starts = jnp.atleast_2d(checked("starts", starts, (lines,), (None, lines)))
    temperature = checked(
        "temperature", temperature_for(likelihood) if temperature is None else temperature, ()
    )
    effort, space = effort_of(likelihood, expansions), space_of(likelihood, prior, meshed=meshed)
    return search_and_weigh(
        likelihood, prior, space, starts, temperature, effort, max(expansions, _EXPANSIONS)
    )


def effort_of(
    likelihood: BandedLikelihood, expansions: int, *, quick: bool = False, stepwise: bool = False
) -> Effort:
    """The limits of a search, as arrays, so that others compile nothing. A `quick` one hardly fits at all.

    On thousands of buses, no fit can run until a rival's gain would stand out from what is left undone. There
    the factors also favour their topology least, as each customer is a small part of any switch's load.
    """
    circuit, (_, blocks, _, width) = likelihood.circuit, likelihood.window.columns.shape
    size = circuit.n_buses * circuit.phases**2 * max(1, blocks * width / _USUAL_COLUMNS)
    rivals = min(int(_RIVAL_WORK / size), _MOST_RIVALS)
    limits = (
        (_FIT_STEPS, _POLISHES, rivals * (1 + stepwise)) if rivals >= _FEWEST_RIVALS else (_FIT_STEPS, 2, 0)
    )
    steps, polishes, most = (jnp.asarray(limit, dtype=int) for limit in ((2, 1, 0) if quick else limits))
    return Effort(steps, polishes, most, jnp.asarray(expansions, dtype=int), jnp.asarray(stepwise))


def space_of(likelihood: BandedLikelihood, prior: Objective | None, *, meshed: bool) -> Space:
    """The topologies that a likelihood can judge, and that a prior allows."""
    circuit = likelihood.circuit
    # An evaluation with angles is large enough to run alone.
    batch = 1 if likelihood.max_loops or circuit.phases > 1 else 4
    return Space(circuit.loops, circuit.on_loop, prior, max_loops=meshed * likelihood.max_loops, batch=batch)


@eqx.filter_jit
def search_and_weigh(
    likelihood: BandedLikelihood,
    prior: Objective | None,
    space: Space,
    starts: Float[Array, "starts lines"],
    temperature: Float[Array, ""],
    effort: Effort,
    room: int = _EXPANSIONS,
) -> Posterior:
    """`posterior`, with all its arguments worked out. Less `effort` compiles nothing new."""
    end = run_rounds(likelihood, prior, space, starts, temperature, effort, room)
    best, parameters, cost = end.best
    fitted = likelihood.with_parameters(parameters)
    if len(space.loops):
        ranking = weigh(space, *end.pool.candidates(), _RANKS)
    else:
        ranking = Ranking(jnp.tile(best, (_RANKS, 1)), jnp.eye(_RANKS)[0], best, cost)
    b = ranking.topologies[0]
    return Posterior(
        b=b,
        probability=ranking.probability,
        topologies=ranking.topologies,
        weights=ranking.weights,
        misfit=misfit_by_bus(fitted, best, end.residuals),
        likelihood=fitted,
        cost=ranking.cost,
        ok=jnp.isfinite(ranking.cost) & space.holds(b),
        refitted=refits(likelihood, effort, end),
    )


def temperature_for(likelihood: BandedLikelihood) -> Float[Array, ""]:
    """How much the Gaussian model overstates its evidence.

    Loads are heavy-tailed and their variances only roughly known. Such errors do not average out as noise
    does, so the factor grows with the window.
    """
    return 1.5 * jnp.sqrt(1 + likelihood.window.counts.sum() / 50)


@eqx.filter_jit
def default_starts(
    key: PRNGKeyArray, likelihood: BandedLikelihood, count: int = 10
) -> Float[Array, "starts lines"]:
    """Weights below one for the lines whose ends read most alike, the recorded state, and random weights."""
    circuit, window = likelihood.circuit, likelihood.window
    changes = window.columns[:, 1:, 0].reshape(len(window.metered), -1)
    meters, total = (
        jax.ops.segment_sum(part, likelihood.customers.bus, circuit.n_buses)
        for part in (1.0 * window.metered, changes)
    )
    start, end = (total / jnp.maximum(meters, 1)[:, None])[circuit.ends]
    apart = jnp.sum((start - end) ** 2, axis=1)
    # Meters on different phases read unlike however near they are.
    known = (meters[circuit.ends] > 0).all(axis=0) & (circuit.phases == 1)
    typical = jnp.sum(known * apart) / jnp.maximum(known.sum(), 1) + 1e-30
    alike = -jnp.where(known, apart, jnp.where(circuit.recorded, 0, typical))
    random = jax.random.uniform(key, ((count - 2) * circuit.n_lines,)).reshape(-1, circuit.n_lines)
    return jnp.vstack([alike, circuit.recorded, random])


class PosteriorMethod(Function):
    """The method `posterior`. It is told whether the grid is radial, but not how many loops are closed.

    Args:
        prior: Any cost, by default flat, as the topologies of a sweep are.
    """

    prior: Objective | None = eqx.field(default=None, kw_only=True)

    def __call__(self, case: Case) -> Estimate:
        meshed = case.extra_lines > 0
        likelihood = (FieldLikelihood if meshed else RadialFieldLikelihood)(
            case.grid, case.load_spectrum, case.readings, meters=case.meters
        )
        found = posterior(likelihood, self.prior, meshed=meshed, key=case.key)
        return Estimate(found.b, found.ok, probability=found.probability, poor_fit=found.poor_fit)
