"""The most probable topology, with its doubt: search for candidates, and weigh them."""

from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from jaxtopo.case import Case, Estimate
from jaxtopo.costs import Function, Objective
from jaxtopo.errors import InputError
from jaxtopo.grid import Grid
from jaxtopo.inference.gathering import gather
from jaxtopo.inference.rounds import FIT_STEPS, POLISHES, RIVALS, Effort, Pricing
from jaxtopo.inference.search import Space
from jaxtopo.inference.starts import default_starts
from jaxtopo.inference.subjects import Adjustable, Fixed
from jaxtopo.inference.weighing import Ranking, weigh
from jaxtopo.likelihoods.field import FieldLikelihood, RadialFieldLikelihood
from jaxtopo.likelihoods.field.misfit import misfit_by_bus
from jaxtopo.likelihoods.field.model import FieldModel
from jaxtopo.support.arrays import checked, namespace, require, to_jax
from jaxtopo.support.programs import stored

DECISIVE = 0.95
"""A line whose likelier state falls short of this probability is undetermined."""

Size = TypeVar("Size", float, Array)

_RANKS = 6
_EXPANSIONS = 24
# How many rivals get a fit of their own: their number times the size of a fit, unless that leaves too few.
_RIVAL_WORK, _FEWEST_RIVALS = 20_000, 6
# Up to this many columns, a fit's time goes mostly into what does not depend on them.
_USUAL_COLUMNS = 200
# A cost at a topology's own parameters also holds what those gained by chance, and is that much less sure.
CAUTION = 1.5
# So many readings double the square of the temperature. They count in full, however noisy.
_SHORT_WINDOW = 50


class Posterior(eqx.Module):
    """An answer with its doubt.

    Attributes:
        b: The most probable topology.
        probability: Each line's probability of being closed.
        topologies: The best few topologies, `b` first. A row of weight zero is padding.
        weights: Their probabilities.
        misfit: How badly each bus is explained; above one is more than chance and the model's own error.
        likelihood: The likelihood, with its fitted parameters if it has any; None for a plain function.
        cost: The tempered negative log-likelihood of `b`, plus its prior cost and that of the parameters.
        ok: False if the numbers were not finite, or if no topology keeps to the prior's pins.
        refitted: Whether the parameters favoured their topology so much that others needed their own.
    """

    b: Float[Array, " lines"]
    probability: Float[Array, " lines"]
    topologies: Float[Array, "ranks lines"]
    weights: Float[Array, " ranks"]
    misfit: Float[Array, " buses"]
    likelihood: Any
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
    likelihood: Objective,
    prior: Objective | None = None,
    *,
    meshed: bool = False,
    starts: ArrayLike | None = None,
    key: PRNGKeyArray | None = None,
    expansions: int = _EXPANSIONS,
    temperature: ArrayLike | None = None,
    grid: Grid | None = None,
) -> Posterior:
    """Weigh topologies by exp(-likelihood / temperature - prior), under `jit`, `vmap` and `grad` too.

    Derivatives by the prior are cheap. Those by a likelihood of real readings go through its fits, and take
    minutes to compile in reverse mode.

    Args:
        likelihood: Any function of `b`, which sees only connected topologies. The parameters of a
            `RadialFieldLikelihood` or `FieldLikelihood` are fitted along the way, and its fit is tested.
            Another may have a method `misfit(b)`, which gives `Posterior.misfit`.
        prior: Any cost, by default flat. If it has `bounds()`, they pin lines.
        meshed: Whether loops may be closed, in any number.
        starts: Rows of weights whose heaviest trees start the search. The default is the tree of the most
            alike readings, the recorded state and random trees. It ends when enough agree on the best.
        key: Randomness for the default starts.
        expansions: The most topologies whose neighbours are all weighed.
        temperature: By default up to 1.5 √(1 + readings / 50) for those two likelihoods, which overstate
            their evidence, and half as much again where topologies need parameters of their own. Else 1.
        grid: The candidate lines, for a likelihood that is not built in and has no attribute `grid`.
    """
    if expansions < 1:
        raise InputError(f"expansions must be at least 1, not {expansions}")
    if isinstance(likelihood, FieldModel):
        if meshed and len(likelihood.circuit.loops) and not likelihood.max_loops:
            raise InputError(
                "a meshed search needs FieldLikelihood, since RadialFieldLikelihood knows only trees"
            )
        space, recorded = space_of(likelihood, prior, meshed=meshed), likelihood.circuit.recorded
        buses = likelihood.circuit.n_buses
    elif isinstance(grid := grid or getattr(likelihood, "grid", None), Grid):
        space, recorded, buses = Space.of(grid, prior, meshed=meshed), to_jax(grid.recorded), grid.n_buses
    else:
        raise InputError("posterior needs grid=..., since this likelihood does not say which grid it is for")
    if starts is None:
        starts = default_starts(jax.random.key(0) if key is None else key, recorded, likelihood)
    starts = jnp.atleast_2d(checked("starts", starts, recorded.shape, (None, len(recorded))))
    effort = effort_of(likelihood, expansions, caution=CAUTION if temperature is None else 1.0)
    temperature = checked(
        "temperature", temperature_for(likelihood) if temperature is None else temperature, ()
    )
    require(temperature, lambda value: value > 0, "temperature must be positive")
    room = max(expansions, _EXPANSIONS)
    return search_and_weigh(likelihood, prior, space, starts, temperature, effort, buses, room)


def effort_of(
    likelihood: Objective,
    expansions: int,
    *,
    stepwise: bool = False,
    caution: float = CAUTION,
    rivals: int = 0,
) -> Effort:
    """The limits of a search, as arrays, so that others compile nothing.

    On thousands of buses, no fit can run until a rival's gain would stand out from what is left undone. So
    there no `rivals` get one, unless that asks for some.
    """
    if isinstance(likelihood, FieldModel):
        circuit, (_, blocks, _, width) = likelihood.circuit, likelihood.window.columns.shape
        size = circuit.n_buses * circuit.phases**2 * max(1, blocks * width / _USUAL_COLUMNS)
        rivals = max(rivals, min(int(_RIVAL_WORK / size), RIVALS))
    limits = (FIT_STEPS, POLISHES, rivals) if rivals >= _FEWEST_RIVALS else (FIT_STEPS, 2, 0)
    return Effort(*(to_jax(np.array(limit)) for limit in (*limits, expansions, stepwise, True, caution)))


def space_of(likelihood: FieldModel, prior: Objective | None, *, meshed: bool) -> Space:
    """The topologies that a likelihood can judge, and that a prior allows."""
    circuit = likelihood.circuit
    return Space(circuit.loops, circuit.on_loop, prior, max_loops=meshed * likelihood.max_loops, batch=1)


@stored
def search_and_weigh(
    likelihood: Objective,
    prior: Objective | None,
    space: Space,
    starts: Float[Array, "starts lines"],
    temperature: Float[Array, ""],
    effort: Effort,
    buses: int,
    room: int = _EXPANSIONS,
) -> Posterior:
    """`posterior`, with all its arguments worked out. Less `effort` compiles nothing new."""

    def opened(cost: Objective | None, name: str) -> Objective:
        """The same, with what it closes over as leaves, so that derivatives can follow them."""

        def scalar(b: Float[Array, " lines"]) -> Float[Array, ""]:
            value = jnp.asarray(0 if cost is None else cost(b), dtype=float)
            if value.shape != ():
                raise InputError(f"the {name} must return a scalar, not an array of shape {value.shape}")
            return value

        return eqx.filter_closure_convert(scalar, starts[0])

    subject = (
        Adjustable(likelihood)
        if isinstance(likelihood, FieldModel)
        else Fixed(opened(likelihood, "likelihood"))
    )
    found = gather(Pricing(subject, opened(prior, "prior"), temperature), space, starts, effort, room)
    best, point, cost = found.best
    if len(space.loops):
        ranking = weigh(space, found.candidates, found.costs, _RANKS)
    else:
        ranking = Ranking(jnp.tile(best, (_RANKS, 1)), jnp.eye(_RANKS)[0], best, cost)
    b = ranking.topologies[0]
    if isinstance(likelihood, FieldModel) and found.slopes:
        likelihood = likelihood.at(point)
        misfit = misfit_by_bus(likelihood, best, *found.slopes)
    else:
        misfit = checked("misfit", getattr(likelihood, "misfit", lambda _: jnp.zeros(buses))(b), (buses,))
    return Posterior(
        b=b,
        probability=ranking.probability,
        topologies=ranking.topologies,
        weights=ranking.weights,
        misfit=misfit,
        likelihood=likelihood if isinstance(likelihood, eqx.Module) else None,
        cost=ranking.cost,
        ok=jnp.isfinite(ranking.cost) & space.holds(b) & found.finished,
        refitted=found.refitted,
    )


def temperature_for(likelihood: Objective) -> Float[Array, ""]:
    """How much a likelihood overstates its evidence.

    Loads are heavy-tailed and their variances only roughly known. Such errors do not average out as noise
    does, so for real readings the factor grows with the window, as far as that shows loads and not noise.
    """
    if not isinstance(likelihood, FieldModel):
        return to_jax(np.ones(()))
    xp = namespace(likelihood.window)
    window = jax.tree.map(xp.asarray, likelihood.window)
    return to_jax(
        temperature_of(xp.minimum(xp.maximum(window.above_noise, _SHORT_WINDOW), window.counts.sum()))
    )


def temperature_of(readings: Size) -> Size:
    """That of so many real readings."""
    return 1.5 * (1 + readings / _SHORT_WINDOW) ** 0.5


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
