"""`evidence` and `weigh` for topologies that the caller lists, and the derivative of a fitted cost."""

from collections.abc import Callable
from functools import partial

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxtopo.constants import SMOOTH
from jaxtopo.costs import Objective, pinned_by, scalar_of
from jaxtopo.inference.cost_table import firsts, keys_of
from jaxtopo.inference.exploration import STEPS
from jaxtopo.inference.models import Model
from jaxtopo.inference.posing import model_of, opened_model, require_numbers
from jaxtopo.solvers.quasi_newton import Minimum, implicit, quasi_newton
from jaxtopo.support.arrays import checked, require, to_jax
from jaxtopo.support.derivatives import held_fixed, without_derivatives
from jaxtopo.support.programs import stored


def evidence(
    likelihood: Objective,
    topologies: ArrayLike,
    *,
    temperature: ArrayLike | None = None,
    tolerance: float = SMOOTH,
) -> Float[Array, " topologies"]:
    """What `posterior` sets against each topology: the tempered likelihood at its own best parameters.

    That is the least of likelihood / temperature + parameter_cost, each time from the likelihood's own
    parameters. For real readings, the model's own error shrinks each topology's deficit against the best of
    these, so give rivals in one call.

    Args:
        likelihood: As for `posterior`.
        topologies: Connected ones, in rows.
        temperature: As for `posterior`.
        tolerance: As for `posterior`.
    """
    model, widening = model_of(likelihood, temperature, tolerance)
    rows = checked("topologies", topologies, (None, None))
    require(rows, lambda rows: len(rows) > 0, "topologies needs at least one row")
    jax.eval_shape(lambda b: scalar_of(likelihood, b, role="likelihood"), rows[0])
    return _evidence(model, rows, *(to_jax(np.array(float(one))) for one in (widening, tolerance)))


def weigh(
    topologies: ArrayLike, costs: ArrayLike, prior: Objective | None = None
) -> Float[Array, " topologies"]:
    """The probabilities of these topologies, if one of them is true: a softmax of -(costs + prior).

    Those of the lines are then `weights @ topologies`. A topology that repeats counts once, at its first
    row, and one that breaks the prior's `bounds()` has none.

    Args:
        topologies: In rows.
        costs: What `evidence` gives for them, or any negative log-likelihoods. Infinity is allowed.
        prior: Any cost, by default flat.
    """
    rows = checked("topologies", topologies, (None, None))
    never = jnp.isposinf(jnp.asarray(costs))
    total = checked("costs", jnp.where(never, 0, jnp.asarray(costs)), rows.shape[:1])
    if prior is not None:
        own = jax.vmap(lambda b: scalar_of(prior, b, role="prior"))(rows)
        require_numbers(prior, ~(own > -jnp.inf).all())
        total += own
    lower, upper = (jnp.broadcast_to(bound, rows.shape) for bound in pinned_by(prior))
    counted = ~never & ((lower <= rows) & (rows <= upper)).all(axis=1) & firsts(keys_of(rows))
    require(counted.any(), bool, "none of these topologies has a finite cost and keeps to the prior's pins")  # type: ignore[arg-type]
    return jax.nn.softmax(jnp.where(counted, -total, -jnp.inf))


def each(
    cost: Callable[..., Float[Array, ""]], wanted: Bool[Array, " rows"], *rows: Array
) -> Float[Array, " rows"]:
    """`cost` of each row that is `wanted`, else zero. A derivative holds one row's work at a time."""

    @partial(jax.checkpoint, prevent_cse=False)
    def one(wanted: Bool[Array, ""], *row: Array) -> Float[Array, ""]:
        value = jax.lax.cond(eqxi.unvmap_any(wanted), lambda: cost(*row), lambda: jnp.zeros(()))
        return jnp.where(wanted, value, 0)

    return jax.lax.map(lambda row: one(*row), (wanted, *rows))


def at_fits(
    model: Model,
    topologies: Float[Array, "rows lines"],
    points: Float[Array, "rows parameters"],
    wanted: Bool[Array, " rows"],
    best: tuple[Float[Array, " lines"], Minimum] | None,
    widening: Float[Array, ""],
) -> Float[Array, " rows"]:
    """The evidence, given the fitted `points`. At a minimum their own change costs nothing.

    The dispersion at `best` divides the deficits against it, and there that change does count.
    """
    if best is None:
        return each(model.by_topology(model.start), wanted, topologies)
    (b, fit), arrays = best, eqx.filter(model, eqx.is_inexact_array)
    points, topologies = jnp.vstack([fit.point, points]), jnp.vstack([b, topologies])
    refusal = "evidence has no second derivative by what a likelihood with parameters holds"
    points = held_fixed(lambda given: given[0], (points, topologies, arrays), refusal)
    costs = each(lambda b, at: model.by_parameters(b)(at), jnp.append(True, wanted), topologies, points)
    dispersion = model.check(b, implicit(model.by_parameters(b), fit)).dispersion if model.meters else 1.0
    return model.constant + costs[0] + (costs[1:] - costs[0]) / jnp.maximum(dispersion, 1) ** widening


@stored
def _evidence(
    model: Model, topologies: Float[Array, "rows lines"], widening: Array, tolerance: Array
) -> Float[Array, " rows"]:
    model, wanted = opened_model(model, topologies[0]), jnp.ones(len(topologies), bool)
    if not len(model.start):
        return at_fits(model, topologies, topologies[:, :0], wanted, None, widening)
    held, rows = without_derivatives((model, topologies))
    fits = jax.lax.map(
        lambda b: quasi_newton(
            held.by_parameters(b), held.start, held.curvature(), steps=STEPS, tolerance=tolerance
        ),
        rows,
    )
    best = fits.value.argmin()
    best_fit = jax.tree.map(lambda part: part[best], fits)
    return at_fits(model, topologies, fits.point, wanted, (topologies[best], best_fit), widening)
