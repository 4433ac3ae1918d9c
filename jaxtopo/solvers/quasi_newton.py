"""L-BFGS without bounds, which learns a diagonal of the Hessian that the next similar problem can use."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxtopo.solvers.loop import select

Function: TypeAlias = Callable[[Float[Array, " n"]], Float[Array, ""]]

_PAIRS = 12
# No coordinate moves further in one step. For logarithms, that keeps a step off the plateaus.
_LONGEST = 1.5
_LEAST_CURVATURE = 0.05
# A run that is above its ceiling by this many times the gain that it expects gives up, but not at once.
_OPTIMISM, _FEWEST = 8.0, 4


class Minimum(NamedTuple):
    """Where a run ended, with its guess at the Hessian's diagonal and whether it met its tolerance."""

    point: Float[Array, " n"]
    value: Float[Array, ""]
    curvature: Float[Array, " n"]
    converged: Bool[Array, ""]


class _State(NamedTuple):
    point: Float[Array, " n"]
    value: Float[Array, ""]
    curvature: Float[Array, " n"]
    gradient: Float[Array, " n"]
    step: Float[Array, " n"]
    pairs: tuple[Float[Array, "pairs n"], Float[Array, "pairs n"]]
    gain: Float[Array, ""]
    trips: Int[Array, ""]


def quasi_newton(
    function: Function,
    start: Float[Array, " n"],
    curvature: Float[Array, " n"],
    *,
    steps: ArrayLike,
    tolerance: ArrayLike,
    ceiling: ArrayLike = jnp.inf,
) -> Minimum:
    """Minimize until less than `tolerance` is left to gain, or the value is sure to stay above `ceiling`.

    Each trip evaluates once, and accepts the point or shortens the step.
    """

    def unfinished(state: _State) -> Bool[Array, ""]:
        hopeless = (state.trips >= _FEWEST) & (state.value - _OPTIMISM * state.gain > ceiling)
        return (state.trips < steps) & (state.gain > tolerance) & ~hopeless

    def trip(state: _State) -> _State:
        value, gradient = jax.value_and_grad(function)(state.point + state.step)
        slope = state.gradient @ state.step
        better = (value <= state.value + 1e-4 * slope) & jnp.isfinite(gradient).all()
        shorter = jnp.clip(jnp.nan_to_num(-slope / 2 / (value - state.value - slope)), 0.1, 0.5)
        retried = state._replace(step=shorter * state.step, gain=jnp.minimum(state.gain, -4 * slope))
        return select(better, _moved(state, value, gradient), retried)._replace(trips=state.trips + 1)

    never, zeros = jnp.full((), jnp.inf, float), jnp.zeros((_PAIRS, len(start)))
    first = _State(start, never, curvature, zeros[0], zeros[0], (zeros, zeros), never, jnp.zeros((), int))
    last = jax.lax.while_loop(unfinished, trip, first)
    return Minimum(last.point, last.value, last.curvature, (last.gain <= tolerance) & (last.value < never))


def _moved(state: _State, value: Float[Array, ""], gradient: Float[Array, " n"]) -> _State:
    step, change = state.step, gradient - state.gradient
    bend = step @ change
    # Gilbert and Lemaréchal's diagonal: scaled to this pair, and then the diagonal of the BFGS update.
    scaled = state.curvature * (change @ (change / state.curvature)) / bend
    updated = scaled + change**2 / bend - (scaled * step) ** 2 / (step @ (scaled * step))
    longer = jax.tree.map(
        lambda new, old: jnp.concatenate([new[None], old[:-1]]), (step, change), state.pairs
    )
    curvature, pairs = select(
        bend > 1e-14, (jnp.maximum(updated, _LEAST_CURVATURE), longer), (state.curvature, state.pairs)
    )

    # The two-loop recursion, as two triangular systems. The newest pair is first.
    steps, changes = pairs
    products = steps @ changes.T
    lower = jnp.tril(products) + jnp.diag(jnp.diag(products) == 0)
    shares = solve_triangular(lower, steps @ gradient, lower=True)
    rest = (gradient - shares @ changes) / curvature
    newton = (
        rest
        + solve_triangular(lower, jnp.diag(products) * shares - changes @ rest, lower=True, trans=1) @ steps
    )
    # One step's expectation is noisy, so the test of convergence sees a running mean.
    expected = gradient @ newton / 2
    gain = jnp.where(state.trips > 0, 0.6 * state.gain + 0.4 * expected, expected)
    onward = -newton / jnp.maximum(1, jnp.abs(newton).max() / _LONGEST)
    return _State(state.point + step, value, curvature, gradient, onward, pairs, gain, state.trips)


def implicit(function: Function, minimum: Minimum) -> Float[Array, " n"]:
    """`minimum.point`, with its derivative by all that `function` closes over; NaN unless it converged."""
    minimum = jax.lax.stop_gradient(minimum)

    def iterate(hessian: Callable[[Array], Array], right: Array) -> Array:
        found = jax.scipy.sparse.linalg.cg(hessian, right, tol=1e-8, M=lambda x: x / minimum.curvature)[0]
        return found * jnp.where(minimum.converged, 1, jnp.nan)

    # Inside a root, reverse mode cannot transpose `cg` itself, whose first guess follows its right side.
    solve = partial(jax.lax.custom_linear_solve, solve=iterate, symmetric=True)
    point: Array = jax.lax.custom_root(jax.grad(function), minimum.point, lambda _, found: found, solve)
    return point
