"""The most probable topology, with its doubt: search for candidates, and weigh them."""

from typing import Any, cast

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from jaxtopo.case import Case, Estimate
from jaxtopo.constants import CONSTANTS, DECISIVE, SMOOTH
from jaxtopo.costs import Function, Objective
from jaxtopo.grid import Grid, GridArrays
from jaxtopo.inference.exploration import CENTRES, Question
from jaxtopo.inference.models import Plain
from jaxtopo.inference.posing import opened, pose, require_numbers
from jaxtopo.inference.weighing import Weighed, search_and_weigh
from jaxtopo.likelihoods.field import BandedLikelihood, FieldLikelihood, RadialFieldLikelihood
from jaxtopo.support.arrays import checked
from jaxtopo.support.programs import stored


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
    """

    b: Float[Array, " lines"]
    probability: Float[Array, " lines"]
    topologies: Float[Array, "ranks lines"]
    weights: Float[Array, " ranks"]
    misfit: Float[Array, " buses"]
    likelihood: Any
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
    likelihood: Objective,
    prior: Objective | None = None,
    *,
    meshed: bool = False,
    starts: ArrayLike | None = None,
    key: PRNGKeyArray | None = None,
    expansions: int = CENTRES,
    temperature: ArrayLike | None = None,
    tolerance: float = SMOOTH,
    grid: Grid | GridArrays | None = None,
) -> Posterior:
    """Weigh topologies by exp(-likelihood / temperature - prior), under `jit`, `vmap` and `grad` too.

    Args:
        likelihood: Any function of `b`, which sees only connected topologies. The parameters of a
            `RadialFieldLikelihood` or `FieldLikelihood` are fitted along the way, and its fit is tested.
            Another has its parameters fitted if it is a `Likelihood`, and may have a method `misfit(b)`,
            which gives `Posterior.misfit`.
        prior: Any cost, by default flat. If it has `bounds()`, they pin lines.
        meshed: Whether loops may be closed, in any number.
        starts: Rows of weights whose heaviest trees start the search. The default is the tree of the most
            alike readings, the recorded state and random trees.
        key: Randomness for the default starts.
        expansions: The most topologies whose neighbours are all weighed.
        temperature: By default 1, but for those two likelihoods a constant times how much more the
            readings scatter about the fitted model than they should.
        tolerance: The nats that a fit may leave. At 0.005 it is several times as quick, and the
            probabilities are about that far off, which spoils derivatives.
        grid: The candidate lines, for a likelihood that is not built in and has no attribute `grid`.
    """
    posed = pose(
        likelihood,
        prior,
        grid,
        meshed=meshed,
        temperature=temperature,
        tolerance=tolerance,
        expansions=expansions,
    )
    lines, buses, model = posed.grid.recorded.shape, posed.grid.source.shape, posed.question.model
    starts = posed.starts(key) if starts is None else checked("starts", starts, lines, (None, *lines))
    found = solved(posed.question, jnp.atleast_2d(starts), max(expansions, CENTRES))
    require_numbers(prior, found.spoilt)
    b = found.topologies[0]
    if isinstance(likelihood, BandedLikelihood):
        likelihood, misfit = likelihood.at(found.point), likelihood.by_bus(found.checks.misfit)
    else:
        likelihood = cast(Plain, model).at(found.point)
        misfit = checked("misfit", getattr(likelihood, "misfit", lambda _: np.zeros(buses))(b), buses)
    kept = likelihood if isinstance(likelihood, eqx.Module) else None
    return Posterior(
        b, found.probability, found.topologies, found.weights, misfit, kept, found.cost, found.ok
    )


@stored
def solved(question: Question, starts: Float[Array, "starts lines"], room: int) -> Weighed:
    """`search_and_weigh` as one program. The prior may be None, and any function may close over arrays."""
    return search_and_weigh(opened(question), starts, room)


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
        found = posterior(likelihood, self.prior, meshed=meshed, key=case.key, tolerance=CONSTANTS.tolerance)
        return Estimate(found.b, found.ok, probability=found.probability, poor_fit=found.poor_fit)
