"""Fit the parameters at one topology, and tell what they leave unexplained.

The derivative of ½ log|Σ| by the logarithm of a variance counts the degrees of freedom that it explains,
and that of ½ yᵀΣ⁻¹y the energy that they hold. Their sum is about the curvature, as in MacKay's rule. It
changes by orders of magnitude along the way, so it is renewed as the first guess of every L-BFGS step,
which optax's L-BFGS does not allow.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int

from jaxtopo.likelihoods.field.model import FieldModel
from jaxtopo.likelihoods.field.parameters import Parameters, newton_step, prior_cost
from jaxtopo.likelihoods.field.variances import Variances
from jaxtopo.solvers.loop import select

SKIP = -2

_MEMORY = 8
# In logarithms of variance.
_MAX_STEP = 3.0
# All further steps together seldom gain more than this many times what the next one promises.
_OPTIMISM = 5.0


class Residuals(NamedTuple):
    """What the model leaves unexplained at each place, which is a customer or, after all of them, a line.

    A meter's residual is its reading less what all the others predict. A line's is the like for a voltage in
    series with it.

    Attributes:
        ratio: The mean square of the standardized residuals, about one where the model fits.
        precision: One over their variance. Where it is zero, nothing can be seen, and `ratio` is zero too.
    """

    ratio: Float[Array, "bands places"]
    precision: Float[Array, "bands places"]


class Fit(NamedTuple):
    """The parameters found, the nats that they gained, whether more would come, and the start's residuals."""

    parameters: Parameters
    gain: Float[Array, ""]
    converged: Bool[Array, ""]
    residuals: Residuals


class _State(NamedTuple):
    trips: Int[Array, ""]
    point: Float[Array, " parameters"]
    step: Float[Array, " parameters"]
    value: Float[Array, ""]
    gradient: Float[Array, " parameters"]
    freedom: Float[Array, " parameters"]
    curvature: Float[Array, " parameters"]
    history: Float[Array, "memory 2 parameters"]
    reach: Float[Array, ""]
    promise: Float[Array, ""]
    first_value: Float[Array, ""]
    slopes: Float[Array, "2 bands places"]


class Plan(NamedTuple):
    """When a fit ends, and what it may move.

    Attributes:
        steps: The most steps. With a Python `int`, the fit can be differentiated in reverse mode too.
            `SKIP` leaves even the gain and the residuals unknown.
        tolerance: It ends when the next step promises fewer nats than this.
        needed: It also ends when a gain of this many nats is out of reach.
        factors: Whether the factors of single elements move, or only the scales.
    """

    steps: int | Int[Array, ""]
    tolerance: float | Float[Array, ""] = 0.3
    needed: float | Float[Array, ""] = 0.0
    factors: bool | Bool[Array, ""] = True


def fit_parameters(model: FieldModel, b: Float[Array, " lines"], plan: Plan) -> Fit:
    """Minimize the cost of `b` plus the parameters' prior, from the model's own parameters on.

    Every trip takes one gradient: the first of ½ log|Σ| alone, and the second of the whole cost at the start.
    """
    start, unravel = ravel_pytree(model.parameters)
    counts = model.window.counts

    def first_guess(gradient: Array, diagonal: Array) -> Array:
        scales, factors = newton_step(unravel(gradient), unravel(diagonal))
        return ravel_pytree((scales, [plan.factors * step for step in factors]))[0]

    def trip(state: _State) -> _State:
        trial, first = state.point + state.step, state.trips == 0
        variances, pull_back = jax.vjp(lambda x: model.with_parameters(unravel(x)).variances(), trial)
        weights = jnp.where(first, jnp.array([1.0, 0.0]), 1.0)
        value, slopes = jax.value_and_grad(lambda v: model.terms(model.core(v), b) @ weights)(variances)
        penalty, pull = jax.value_and_grad(lambda x: prior_cost(unravel(x)))(trial)
        (gradient,) = pull_back(slopes)
        places = jnp.hstack([slopes.noise, slopes.drop[:, : len(b), 0]])
        state = state._replace(
            trips=state.trips + 1,
            slopes=state.slopes.at[state.trips].set(places, mode="drop"),
            first_value=jnp.where(state.trips == 1, value + penalty, state.first_value),
        )
        primed = state._replace(freedom=gradient, curvature=_least_curvature(model, variances, slopes))
        return select(first, primed, _advance(state, value + penalty, gradient + pull, first_guess))

    def unfinished(state: _State) -> Array:
        in_reach = state.first_value - state.value + _OPTIMISM * state.promise > plan.needed
        return (state.trips < plan.steps + 2) & (
            (state.trips < 2) | ((state.promise > plan.tolerance) & in_reach)
        )

    zero, far, one = jnp.zeros_like(start), jnp.array(jnp.inf, dtype=float), jnp.ones(())
    places = len(model.customers.bus) + model.circuit.n_lines
    history, slopes = jnp.zeros((_MEMORY, 2, len(start))), jnp.zeros((2, len(counts), places))
    state = _State(
        jnp.zeros((), dtype=int), start, zero, far, zero, zero, zero + 1, history, one, far, far, slopes
    )
    if isinstance(plan.steps, int):
        state = jax.lax.fori_loop(
            0, plan.steps + 2, lambda _, s: jax.lax.cond(unfinished(s), trip, lambda s: s, s), state
        )
    else:
        state = jax.lax.while_loop(unfinished, trip, state)

    freedom, energy = state.slopes[0], state.slopes[0] - state.slopes[1]
    seen = freedom > 1e-12 * freedom.max(axis=1, keepdims=True)
    precision = jnp.where(seen, 2 * freedom / jnp.maximum(counts, 1)[:, None], 0)
    residuals = Residuals(jnp.where(seen, energy / jnp.where(seen, freedom, 1), 0), precision)
    return Fit(
        unravel(state.point), state.first_value - state.value, state.promise <= plan.tolerance, residuals
    )


def _least_curvature(
    model: FieldModel, variances: Variances, slopes: Variances
) -> Float[Array, " parameters"]:
    """That of the parameters which act as regression coefficients, and which the freedom says nothing of."""
    power = model.window.load_power
    outlets = jax.ops.segment_sum(power.T, model.customers.outlet, len(model.customers.outlet_bus)).T
    service = 0.5 * slopes.noise * variances.service**2 * power
    transformer = 0.5 * slopes.transformer_drop * variances.transformer**2 * outlets
    scales, factors = jax.tree.map(jnp.zeros_like, model.parameters)
    scales = scales._replace(service=service.sum(axis=1), transformer=transformer.sum(axis=1))
    exposure = 2 * jnp.sum(slopes.own[:, 0] * variances.exposure**2, axis=0)
    factors = factors._replace(
        exposure=exposure, service=service.sum(axis=0), transformer=transformer.sum(axis=0)
    )
    return ravel_pytree(Parameters(scales, factors))[0]


def _advance(
    state: _State,
    value: Float[Array, ""],
    gradient: Float[Array, " parameters"],
    first_guess: Callable[[Array, Array], Array],
) -> _State:
    """Take the step that was tried if it gained, learn from it either way, and choose the next."""
    pair = jnp.stack([state.step, gradient - state.gradient])
    better = value < state.value
    curved = better & (pair[0] @ pair[1] > 0)
    history = jnp.where(curved, jnp.concatenate([pair[None], state.history[:-1]]), state.history)
    gradient = jnp.where(better, gradient, state.gradient)
    diagonal = 0.5 * (jnp.abs(state.freedom) + jnp.abs(state.freedom - gradient)) + state.curvature

    def weight(pair: Float[Array, "2 parameters"]) -> Float[Array, ""]:
        product = pair[0] @ pair[1]
        return (product > 0) / jnp.where(product > 0, product, 1)

    def newest_first(q: Array, pair: Array) -> tuple[Array, Array]:
        alpha = weight(pair) * (pair[0] @ q)
        return q - alpha * pair[1], alpha

    def oldest_first(r: Array, entry: tuple[Array, Array]) -> tuple[Array, None]:
        pair, alpha = entry
        return r + (alpha - weight(pair) * (pair[1] @ r)) * pair[0], None

    q, alphas = jax.lax.scan(newest_first, gradient, history)
    (moved, change), both = history[0], jnp.stack([q, history[0, 1]])
    guess, response = jax.vmap(first_guess, (0, None))(both, diagonal)
    guess *= jnp.clip((moved @ change + 1e-30) / (change @ response + 1e-30), 0.1, 3)
    direction = -jax.lax.scan(oldest_first, guess, (history, alphas), reverse=True)[0]
    reach = jnp.where(better, jnp.minimum(1, 3 * state.reach), 0.3 * state.reach)
    step = reach * jnp.clip(direction, -_MAX_STEP, _MAX_STEP)
    return state._replace(
        point=jnp.where(better, state.point + state.step, state.point),
        step=step,
        value=jnp.where(better, value, state.value),
        gradient=gradient,
        history=history,
        reach=reach,
        promise=-0.5 * gradient @ direction,
    )
