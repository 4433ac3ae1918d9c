"""Fit the parameters at one topology.

The method is L-BFGS. The curvature changes by orders of magnitude along the way, so its first guess is
renewed whenever the parameters have moved far, which optax's L-BFGS does not allow.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxtopo.likelihoods.field.curvature import curvature
from jaxtopo.likelihoods.field.hyperprior import newton_step, prior_cost
from jaxtopo.likelihoods.field.misfit import Slopes
from jaxtopo.likelihoods.field.model import FieldModel
from jaxtopo.solvers.bounded import repeat
from jaxtopo.solvers.loop import select

SKIP = -2

_MEMORY = 12
# In logarithms of variance: the longest step, and the distance after which the curvature is measured again.
_MAX_STEP, _STALE = 2.0, 3.0
# All further steps together seldom gain more than this many times what the next one promises.
_OPTIMISM = 5.0
# Far from the optimum of a variance, the curvature is about as large as the gradient. This share is added.
_DAMPING = 0.25
# A step that was cut to size must keep this share of the slope that the first guess alone would have.
_DOWNHILL = 0.1


class Memory(NamedTuple):
    """What a fit has learnt of the curvature, which speeds up one at a topology nearby.

    Attributes:
        diagonal: The first guess at it.
        anchor: Where that was measured.
        history: The last steps and the changes of the gradient over them, the newest first.
        products: Of each of those steps with its own change and with the newer ones.
    """

    diagonal: Float[Array, " parameters"]
    anchor: Float[Array, " parameters"]
    history: Float[Array, "memory 2 parameters"]
    products: Float[Array, "memory memory"]

    @classmethod
    def blank(cls, size: int) -> "Memory":
        """Before any fit of that many parameters."""
        zero = jnp.zeros(size)
        return cls(
            zero, zero + 100 * _STALE, jnp.zeros((_MEMORY, 2, len(zero))), jnp.zeros((_MEMORY, _MEMORY))
        )

    def with_step(self, pair: Float[Array, "2 parameters"]) -> "Memory":
        """With one more step and its change of the gradient, in place of the oldest."""
        history = jnp.concatenate([pair[None], self.history[:-1]])
        newest = (history[:, 0] * pair[1:]).sum(axis=1)
        products = jnp.column_stack([newest, jnp.pad(self.products[:-1, :-1], ((1, 0), (0, 0)))])
        return self._replace(history=history, products=products)


class Fit(NamedTuple):
    """The end of a fit.

    Attributes:
        point: The parameters found, flat.
        gain: The nats that they gained.
        converged: Whether no more would come.
        memory: What was learnt of the curvature.
        slopes: The first two gradients. From a blank memory, they are those that `misfit_by_bus` takes.
    """

    point: Float[Array, " parameters"]
    gain: Float[Array, ""]
    converged: Bool[Array, ""]
    memory: Memory
    slopes: tuple[Slopes, Slopes] | None


class Plan(NamedTuple):
    """When a fit ends, and what it may move.

    Attributes:
        steps: The most steps. `SKIP` takes no gradient at all.
        tolerance: It ends when the next step promises fewer nats than this.
        needed: It also ends when a gain of this many nats is out of reach.
        factors: Whether the factors of single elements move, or only the scales.
    """

    steps: int | Int[Array, ""]
    tolerance: float | Float[Array, ""] = 0.3
    needed: float | Float[Array, ""] = 0.0
    factors: bool | Bool[Array, ""] = True


class _State(NamedTuple):
    trips: Int[Array, ""]
    point: Float[Array, " parameters"]
    step: Float[Array, " parameters"]
    value: Float[Array, ""]
    gradient: Float[Array, " parameters"]
    memory: Memory
    reach: Float[Array, ""]
    promise: Float[Array, ""]
    first_value: Float[Array, ""]
    slopes: tuple[Slopes, Slopes]


def fit_parameters(
    model: FieldModel,
    b: Float[Array, " lines"],
    start: Float[Array, " parameters"],
    plan: Plan,
    memory: Memory,
    limit: int | None = None,
) -> Fit:
    """Minimize the cost of `b` plus the parameters' prior, from the flat parameters `start` on.

    Every trip takes one gradient: of the whole cost, or of ½ log|Σ| alone to measure the curvature.
    Given a `limit` on the plan's steps, the fit can be differentiated in reverse mode too.
    """
    like = model.parameters

    def trip(state: _State) -> _State:
        measuring = jnp.abs(state.point - state.memory.anchor).max() > _STALE
        trial = state.point + ~measuring * state.step
        scales, factors = like.split(trial)
        by_band = jnp.broadcast_to(factors, (scales.shape[1], len(factors)))
        variances, pull_back = jax.vjp(
            lambda *parts: model.with_parameters(like.like(*parts)).variances(), scales, by_band
        )
        weights = jnp.stack([1.0, 1.0 - measuring])
        value, slopes = jax.value_and_grad(lambda v: model.terms(model.core(v), b) @ weights)(variances)
        by_scales, by_factors = pull_back(slopes)
        penalty, pull = jax.value_and_grad(prior_cost, 1)(like, trial)
        gradient = pull + jnp.concatenate([by_scales.ravel(), by_factors.sum(axis=0)])

        there = model.at(trial)
        diagonal = curvature(there, variances, slopes, by_scales, by_factors)
        measured = state._replace(memory=state.memory._replace(diagonal=diagonal, anchor=state.point))
        state = select(measuring, measured, _after_step(state, value + penalty, gradient))
        first, second = (
            select(state.trips == i, Slopes.of(there, slopes), state.slopes[i]) for i in range(2)
        )
        state = state._replace(trips=state.trips + 1, slopes=(first, second))
        return _with_next_step(
            state, lambda slope, diagonal: newton_step(like, slope, diagonal, plan.factors)
        )

    def unfinished(state: _State) -> Array:
        in_reach = state.first_value - state.value + _OPTIMISM * state.promise > plan.needed
        promising = jnp.isinf(state.value) | ((state.promise > plan.tolerance) & in_reach)
        return (state.trips < plan.steps + 2) & promising

    zero, far = jnp.zeros_like(start), jnp.array(jnp.inf, dtype=float)
    slopes = Slopes.zero(model), Slopes.zero(model)
    state = _State(jnp.zeros((), dtype=int), start, zero, far, zero, memory, jnp.ones(()), far, far, slopes)
    state = repeat(unfinished, trip, state, None if limit is None else limit + 2)
    gain = jnp.where(jnp.isfinite(state.value), state.first_value - state.value, 0)
    return Fit(state.point, gain, state.promise <= plan.tolerance, state.memory, state.slopes)


def _after_step(state: _State, value: Float[Array, ""], gradient: Float[Array, " parameters"]) -> _State:
    """Take the step that was tried if it gained, and learn from it."""
    pair, better = jnp.stack([state.step, gradient - state.gradient]), value < state.value
    curved = better & (pair[0] @ pair[1] > 0)
    return state._replace(
        point=jnp.where(better, state.point + state.step, state.point),
        value=jnp.where(better, value, state.value),
        gradient=jnp.where(better, gradient, state.gradient),
        memory=select(curved, state.memory.with_step(pair), state.memory),
        reach=jnp.where(better, jnp.minimum(1, 3 * state.reach), 0.3 * state.reach),
        first_value=jnp.where(jnp.isinf(state.first_value), value, state.first_value),
    )


def _with_next_step(state: _State, first_guess: Callable[[Array, Array], Array]) -> _State:
    """L-BFGS's two loops, as two triangular systems."""
    steps, changes = state.memory.history.swapaxes(0, 1)
    curvatures = jnp.diagonal(state.memory.products)
    products = state.memory.products + jnp.diag(1.0 * (curvatures <= 0))
    alpha = jax.scipy.linalg.solve_triangular(products, steps @ state.gradient, lower=True)
    diagonal = state.memory.diagonal + _DAMPING * jnp.abs(state.gradient)
    slopes = jnp.stack([state.gradient - alpha @ changes, changes[0], state.gradient])
    guess, response, plain = jax.vmap(first_guess, (0, None))(slopes, diagonal)
    guess *= jnp.clip((curvatures[0] + 1e-30) / (changes[0] @ response + 1e-30), 0.1, 3)
    beta = jax.scipy.linalg.solve_triangular(
        products, curvatures * alpha - changes @ guess, lower=True, trans=1
    )
    direction = -(guess + beta @ steps)
    # Cutting back single entries can turn a step uphill, and then no shorter one would ever gain.
    cut, safe = jnp.clip(direction, -_MAX_STEP, _MAX_STEP), -plain / jnp.maximum(jnp.abs(plain).max(), 1)
    spoilt = (cut != direction).any() & ((cut - _DOWNHILL * safe) @ state.gradient > 0)
    step = state.reach * jnp.where(spoilt, safe, cut)
    # A history from far away can promise too little, so the first guess alone has a say too.
    return state._replace(
        step=step, promise=0.5 * jnp.maximum(-direction @ state.gradient, plain @ state.gradient / 3)
    )
