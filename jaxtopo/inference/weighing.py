"""`weigh`: from candidates and their evidence to probabilities. Nothing here searches."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxtopo.costs import Checks, Objective
from jaxtopo.inference.exploration import (
    Centres,
    Explored,
    Question,
    combined,
    evidence_of,
    explore,
    shares_of,
)
from jaxtopo.inference.models import Model
from jaxtopo.inference.search import Space
from jaxtopo.solvers.quasi_newton import implicit
from jaxtopo.support.derivatives import refused, without_derivatives

_RANKS = 6


class Weighed(NamedTuple):
    """The best topologies with their probabilities, and each line's of being closed.

    Attributes:
        cost: That of the first.
        point: The parameters of the best centre, to which `checks` belong too.
        ok: Whether the numbers were finite, and the first topology keeps to the bounds.
        spoilt: Whether the prior gave NaN.
    """

    topologies: Float[Array, "ranks lines"]
    weights: Float[Array, " ranks"]
    probability: Float[Array, " lines"]
    cost: Float[Array, ""]
    point: Float[Array, " parameters"]
    checks: Checks
    ok: Bool[Array, ""]
    spoilt: Bool[Array, ""]


def search_and_weigh(question: Question, starts: Float[Array, "starts lines"], room: int) -> Weighed:
    """The whole method. Derivatives pass each fit at its optimum, and not through the search."""
    explored = explore(*without_derivatives((question, starts)), room)
    evidence, prior, point, checks = _differentiable(question, explored)
    there = jnp.isfinite(explored.centres.screened)
    costs = jnp.where(there, jnp.where(there, evidence, 0) / question.divisor(checks) + prior, jnp.inf)
    topologies, weights, probability = weigh(question.space, explored.centres, costs)
    ok = jnp.isfinite(costs.min()) & question.space.holds(topologies[0]) & ~explored.spoilt
    return Weighed(topologies, weights, probability, costs.min(), point, checks, ok, explored.spoilt)


def weigh(
    space: Space, centres: Centres, costs: Float[Array, "centres 1+moves"]
) -> tuple[Float[Array, "ranks lines"], Float[Array, " ranks"], Float[Array, " lines"]]:
    """The best topologies and their probabilities, and each line's.

    Given the rest of a topology, where one loop is open is one softmax. Averaging those over the centres
    stays right however many separate loops are in doubt, where counting the topologies found would not.
    """
    shape, used = centres.moves.allowed.shape, jnp.isfinite(costs[:, 0])
    behind = jnp.where(used[:, None], costs - jnp.where(used, costs[:, 0], 0)[:, None], jnp.inf)
    rows = jnp.pad(-behind[:, 1:].reshape(shape), ((0, 0), (0, 0), (1, 0)))
    stay, given_rest = jax.nn.softmax(-costs[:, 0]), jax.nn.softmax(rows)
    # A move to another centre is left out, as that one's own weight counts already.
    known = jnp.isin(centres.key[:, 1:], centres.key[:, 0]).reshape(shape)
    leave = stay[:, None, None] * jnp.where(known, 0, given_rest[..., 1:])
    probability = stay @ centres.moves.b + jax.vmap(space.expected)(centres.moves, leave).sum(axis=0)

    # Each topology once. Those that differ from the best on several loops count even if they were not met.
    order = jnp.lexsort((jax.lax.stop_gradient(costs.ravel()), centres.key.ravel()))
    once = jnp.where(jnp.diff(centres.key.ravel()[order], prepend=-3) != 0, costs.ravel()[order], jnp.inf)
    best = stay.argmax()
    kept = given_rest[best, :, 0] + jnp.where(known[best], given_rest[best, :, 1:], 0).sum(axis=1)
    total = jnp.maximum(jax.nn.logsumexp(-once), jax.nn.logsumexp(-costs[:, 0]) - jnp.log(kept).sum())
    top, index = jax.lax.top_k(-once, min(_RANKS, len(once)))
    topologies = jax.vmap(partial(centres.topology, space))(order[jnp.where(top > -jnp.inf, index, index[0])])
    # `clip` would halve the derivative at 0 and 1.
    return (
        topologies,
        jnp.exp(top - total),
        jnp.where(probability < 0, 0, jnp.where(probability > 1, 1, probability)),
    )


@eqx.filter_custom_jvp
def _differentiable(question: Question, explored: Explored) -> tuple[Array, Array, Array, Checks]:
    """What the search found: each candidate's evidence and prior cost, and the best parameters and checks."""
    evidence = evidence_of(explored, question.constants.recovery)
    prior = jnp.where(jnp.isfinite(evidence), explored.centres.prior, 0)
    return evidence, prior, explored.fit.point, explored.checks


@_differentiable.def_jvp
def _differentiable_jvp(primals: tuple[Question, Explored], tangents: tuple[Any, Any]) -> tuple[Any, Any]:
    """At a minimum the parameters' own change costs nothing, so each candidate is only priced again."""
    (question, explored), change = primals, tangents[0]
    found = _differentiable(question, explored)
    centres, fits, space = explored.centres, explored.fits, question.space
    slot, there = fits.slot(centres.key), jnp.isfinite(centres.screened)
    columns, used = jnp.arange(slot.shape[1]), jnp.arange(len(slot)) * there[:, 0]

    def priced(cost: Callable[[Array, Array], Array], centre: Int[Array, ""], point: Array) -> Array:
        @partial(jax.checkpoint, prevent_cse=False)
        def one(column: Int[Array, ""]) -> Float[Array, ""]:
            b, own = centres.topology(space, centre * len(columns) + column), slot[centre, column]
            at = jnp.where(own < 0, point, fits.point[own])
            return jax.lax.cond(there[centre, column], lambda: cost(b, at), lambda: jnp.zeros(()))

        return jax.lax.map(one, columns)

    def of_model(model: Model) -> tuple[Array, Array, Checks]:
        def around(centre: Int[Array, ""]) -> tuple[Float[Array, " columns"], Float[Array, " parameters"]]:
            """A candidate without a fit is priced at its centre's parameters, so their change counts."""
            point = fits.point[slot[centre, 0]]
            if point.size:
                cost = model.by_parameters(centres.moves.b[centre])
                point = implicit(cost, explored.fit._replace(point=point))
            return priced(lambda b, at: model.by_parameters(b)(at), centre, point), point

        costs, points = jax.lax.map(jax.checkpoint(around, prevent_cse=False), used)
        if not points.size:
            return costs, found[2], found[3]
        shares = shares_of(centres.screened, slot >= 0, question.constants.recovery)
        point = points[(centres.moves.b == explored.b[None]).all(axis=1).argmax()]
        return combined(costs, shares), point, model.check(explored.b, point)

    def of_prior(prior: Objective) -> Float[Array, "centres columns"]:
        return jax.lax.map(lambda centre: priced(lambda b, _: prior(b), centre, explored.fit.point), used)

    def slopes(function: Any, given: Any, change: Any, like: Any) -> Any:
        moved = eqx.filter_jvp(function, (given,), (change,))[1] if jax.tree.leaves(change) else None
        return jax.tree.map(
            lambda new, old: jax.tree.map(jnp.zeros_like, old) if new is None else new,
            moved,
            like,
            is_leaf=lambda x: x is None,
        )

    model = question.model
    if fits.point.size:
        arrays, rest = eqx.partition(model, eqx.is_inexact_array)
        model = eqx.combine(refused(arrays, "posterior has no second derivative by real readings"), rest)
    evidence, point, checks = slopes(of_model, model, change.model, (found[0], *found[2:]))
    prior = slopes(of_prior, question.prior, change.prior, found[1])
    return found, (evidence, prior, point, checks)
