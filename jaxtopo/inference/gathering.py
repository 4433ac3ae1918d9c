"""The candidates that the rounds gather, with true derivatives of their costs.

Which candidates are met does not change under a small change of anything. A prior, a temperature or a
likelihood without parameters acts on nothing else, so their derivatives come from pricing the candidates
again. A fitted likelihood also moves its parameters, and its derivatives go through every step of every fit.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxtopo.costs import Objective
from jaxtopo.inference.enumeration import Candidates, Costs
from jaxtopo.inference.rounds import Effort, Fitted, Pricing, refits, run_rounds
from jaxtopo.inference.search import Space
from jaxtopo.inference.subjects import Adjustable, Fixed
from jaxtopo.inference.weighing import costs_of
from jaxtopo.likelihoods.field.misfit import Slopes


class Gathered(NamedTuple):
    """The end of the rounds.

    Attributes:
        best: The best topology, with its parameters.
        candidates: All that were met.
        costs: Their tempered costs.
        slopes: What the test of fit needs to know of the best.
        refitted: Whether topologies needed parameters of their own.
        finished: Whether the rounds came to their end.
    """

    best: Fitted
    candidates: Candidates
    costs: Costs
    slopes: tuple[Slopes, Slopes] | None
    refitted: Bool[Array, ""]
    finished: Bool[Array, ""]


def _gathered(
    pricing: Pricing,
    space: Space,
    starts: Float[Array, "starts lines"],
    effort: Effort,
    room: int,
    bounded: bool,
) -> Gathered:
    end = run_rounds(pricing, space, starts, effort, room, bounded=bounded)
    return Gathered(
        end.best, *end.pool.candidates(), end.slopes, refits(pricing.subject, effort, end), end.finished
    )


@eqx.filter_custom_jvp
def gather(
    pricing: Pricing, space: Space, starts: Float[Array, "starts lines"], effort: Effort, room: int
) -> Gathered:
    """Search from `starts`, and expand up to `room` topologies."""
    return _gathered(pricing, space, starts, effort, room, False)


@gather.def_jvp
def _gather_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Gathered, Gathered]:
    (pricing, space, *rest), change = primals, tangents[0]
    if isinstance(pricing.subject, Adjustable) and jax.tree.leaves(change.subject):
        return eqx.filter_jvp(lambda moved: _gathered(moved, space, *rest, True), (pricing,), (change,))  # type: ignore[call-arg]
    found = gather(*primals)

    def prices(objective: Objective) -> tuple[Array, Costs]:
        return objective(found.best.b), costs_of(space, found.candidates, objective)

    stored = found.best.cost, found.costs
    data = jax.tree.map(
        lambda whole, prior: jnp.where(jnp.isfinite(whole), whole - prior, 0) * pricing.temperature,
        stored,
        prices(pricing.prior),
    )

    def repriced(moved: Pricing) -> tuple[Array, Costs]:
        if isinstance(moved.subject, Fixed):
            return prices(moved.objective(found.best.point))
        return jax.tree.map(lambda prior, data: prior + data / moved.temperature, prices(moved.prior), data)

    cost, costs = (
        eqx.filter_jvp(repriced, (pricing,), (change,))[1] if jax.tree.leaves(change) else (None, None)
    )
    still = jax.tree.map(lambda _: None, found)
    return found, still._replace(best=still.best._replace(cost=cost), costs=costs or still.costs)
