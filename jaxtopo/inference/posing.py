"""From a user's likelihood and prior to the `Question` that searches and chains work on."""

from dataclasses import replace
from typing import NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from jaxtopo.constants import CONSTANTS
from jaxtopo.costs import Objective, name_of, scalar_of
from jaxtopo.errors import InputError
from jaxtopo.grid import Grid, GridArrays
from jaxtopo.inference.exploration import CENTRES, Question
from jaxtopo.inference.models import Likelihood, Model, Plain
from jaxtopo.inference.search import Space
from jaxtopo.inference.starts import default_starts
from jaxtopo.likelihoods.field import BandedLikelihood
from jaxtopo.support.arrays import checked, require, to_jax


class Posed(NamedTuple):
    """A question with its grid, and the weights of the lines from which a search may well start."""

    question: Question
    grid: GridArrays
    known: list[Array]

    def starts(self, key: PRNGKeyArray | None) -> Float[Array, "starts lines"]:
        """Those, and random trees."""
        return default_starts(jax.random.key(0) if key is None else key, self.known)


def pose(
    likelihood: Objective,
    prior: Objective | None,
    grid: Grid | GridArrays | None,
    *,
    meshed: bool,
    temperature: ArrayLike | None,
    tolerance: float,
    expansions: int = CENTRES,
) -> Posed:
    """The arguments are those of `posterior`."""
    if expansions < 1:
        raise InputError(f"expansions must be at least 1, not {expansions}")
    model, widening = model_of(likelihood, temperature, tolerance)
    if isinstance(likelihood, BandedLikelihood):
        grid, known = likelihood.grid, [likelihood.alike, likelihood.grid.recorded]
        if meshed and len(grid.loops) and not likelihood.problem.max_loops:
            raise InputError(
                "a meshed search needs FieldLikelihood, since RadialFieldLikelihood knows only trees"
            )
    else:
        grid = arrays_of(getattr(likelihood, "grid", None) if grid is None else grid)
        known = [grid.recorded]
    if grid.recorded.ndim > 1:
        raise InputError("this is a stack of grids, but a function takes one; use jax.vmap or jt.batched")
    numbers = jax.tree.map(
        lambda one: to_jax(np.array(one)),
        (CONSTANTS._replace(tolerance=float(tolerance)), widening, expansions),
    )
    space = Space.of(grid.loops, prior, meshed * len(grid.loops), grid.real_lines)
    return Posed(Question(model, cast(Objective, prior), space, *numbers), grid, known)


def model_of(likelihood: Objective, temperature: ArrayLike | None, tolerance: float) -> tuple[Model, float]:
    """The tempered likelihood, and the power of its dispersion that is to divide it too."""
    if not callable(likelihood):
        raise InputError(f"a likelihood is a function of b, not a {type(likelihood).__name__}")
    if not tolerance > 0:
        raise InputError(f"tolerance must be positive, not {tolerance}")
    widening = CONSTANTS.widening * (temperature is None)
    if temperature is None:
        temperature = CONSTANTS.temperature if isinstance(likelihood, BandedLikelihood) else 1.0
    temperature = checked("temperature", temperature, ())
    require(temperature, lambda value: value > 0, "temperature must be positive")
    if isinstance(likelihood, BandedLikelihood):
        return likelihood.posed().tempered(temperature), widening
    if isinstance(likelihood, Likelihood):
        leaves = jax.tree.leaves(likelihood.parameters)
        if not (isinstance(likelihood, eqx.Module) and leaves and all(map(eqx.is_inexact_array, leaves))):
            raise InputError(
                f"the likelihood {name_of(likelihood)} has a parameter_cost, so it must be an equinox module "
                "whose parameters are floating arrays"
            )
    return Plain(likelihood, temperature), widening


def arrays_of(grid: object) -> GridArrays:
    """Those of a grid, unless it is arrays already."""
    if not isinstance(grid, Grid | GridArrays):
        raise InputError("this needs grid=..., since the likelihood does not say which grid it is for")
    arrays: GridArrays = jax.tree.map(to_jax, grid.arrays() if isinstance(grid, Grid) else grid)
    return arrays


def opened(question: Question) -> Question:
    """The same, with what its functions close over as leaves, so that derivatives can follow them."""
    b = question.space.lower
    return replace(question, model=opened_model(question.model, b), prior=_opened(question.prior, b, "prior"))


def opened_model(model: Model, b: Float[Array, " lines"]) -> Model:
    """As `opened`, for topologies like `b`."""
    if isinstance(model, Plain) and not model.has_parameters:
        return Plain(_opened(model.likelihood, b, "likelihood"), model.temperature)
    return model


def _opened(cost: Objective | None, like: Float[Array, " lines"], role: str) -> Objective:
    def scalar(b: Float[Array, " lines"]) -> Float[Array, ""]:
        return jnp.zeros(()) if cost is None else scalar_of(cost, b, role=role)

    return eqx.filter_closure_convert(scalar, jnp.zeros(len(like)))


def require_numbers(prior: Objective | None, spoilt: Bool[ArrayLike, ""]) -> None:
    """Raise if the prior is known to have given NaN. Under a trace that shows in the run's `ok`."""
    message = f"the prior {name_of(prior)} returned NaN or minus infinity; jt.check_objective can show where"
    require(spoilt, np.logical_not, message)
