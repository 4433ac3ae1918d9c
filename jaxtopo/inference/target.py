"""The posterior as a function of any one topology, where `explore` gives it only for those that it meets."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxtopo.costs import Objective
from jaxtopo.inference.cost_table import keys_of
from jaxtopo.inference.exploration import CENTRES, Explored, Question, explore, fit_of, tolerance_for


class Priced(NamedTuple):
    """A topology's evidence and prior cost together, its parameters, and whether it got a fit of its own."""

    cost: Float[Array, ""]
    point: Float[Array, " parameters"]
    fitted: Bool[Array, ""]


class Target(NamedTuple):
    """Costs as `posterior` has them. With parameters, they start from those of a search's best topology.

    Attributes:
        found: That search, or None for a model without parameters.
        screen: The model's cost at those parameters.
    """

    question: Question
    found: Explored | None
    screen: Objective

    @classmethod
    def of(cls, question: Question, searching: Question, starts: Float[Array, "starts lines"]) -> "Target":
        """That of `question`, around the best answer to `searching`."""
        found = explore(searching, starts, CENTRES) if len(question.model.start) else None
        point = found.fit.point if found else question.model.start
        return cls(question, found, question.model.by_topology(point))

    def priced(self, b: Float[Array, " lines"], wanted: Bool[Array, ""]) -> Priced:
        """The cost is NaN only if the prior's is, or if that is minus infinity."""
        question, found = self.question, self.found
        screened, prior = jnp.nan_to_num(self.screen(b), nan=jnp.inf, posinf=jnp.inf), question.prior(b)
        prior = jnp.where(prior > -jnp.inf, prior, jnp.nan)
        if found is None:
            return Priced(screened + prior, question.model.start, jnp.array(True))

        best, divisor, constants = found.fit, question.divisor(found.checks), question.constants
        deficit, slot = screened - best.value, found.fits.slot(keys_of(b))
        hoped = jnp.where(deficit > 0, constants.recovery * deficit, deficit)
        hoped = jnp.where(slot < 0, hoped, found.fits.cost[slot] - best.value)
        handicap = prior - question.prior(found.b)
        behind = hoped / divisor + handicap
        near = wanted & (behind < constants.reach)
        start = best._replace(point=jnp.where(slot < 0, best.point, found.fits.point[slot]))
        ceiling = best.value + (constants.reach - handicap) * divisor
        fit = fit_of(question, b, start, ceiling, near, tolerance_for(behind, constants))
        near &= jnp.isfinite(fit.value)
        return Priced(jnp.where(near, fit.value - best.value, hoped) / divisor + prior, fit.point, near)

    def cost(self, b: Float[Array, " lines"], wanted: Bool[Array, ""]) -> Float[Array, ""]:
        """That alone."""
        return self.priced(b, wanted).cost
