"""The Frank-Wolfe, or conditional gradient, method."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxtopo.solvers.loop import Point, Problem, Proposal, backtrack, descends, select


class _State(NamedTuple):
    iteration: Float[Array, ""]
    step: Float[Array, ""]


class FrankWolfe(eqx.Module):
    """b ← b + step · (vertex - b), toward the vertex that minimizes the linearized cost.

    Args:
        line_search: Whether to fit each step to the curvature that the last one met, and cut it back
            until the cost falls. Otherwise the step is 2/(k + 3): the paper's schedule begun one term
            later, since its first step of one lands on a vertex, which may be a disconnected grid.
        tolerance: Stop at this duality gap, in the units of the cost.
    """

    line_search: bool = eqx.field(default=True, static=True, kw_only=True)
    tolerance: float = eqx.field(default=1e-2, kw_only=True)

    def init(self, problem: Problem, point: Point) -> _State:
        return _State(jnp.zeros(()), jnp.full((), 2 / 3, dtype=float))

    def propose(self, problem: Problem, point: Point, state: _State) -> Proposal:
        direction = problem.constraint.vertex(point.gradient) - point.b
        return Proposal(
            point.b + state.step * direction, -point.gradient @ direction <= self.tolerance, state
        )

    def judge(self, point: Point, trial: Point, state: _State) -> tuple[Bool[Array, ""], _State]:
        iteration = state.iteration + 1
        if self.line_search:
            before, after = (end.gradient @ (trial.b - point.b) for end in (point, trial))
            # The secant's estimate of how far the last step should have gone, as a multiple of it.
            stretch = jnp.where(after > before, before / (before - after), jnp.inf)
            accepted = descends(point, trial, point.value)
            step = jnp.minimum(state.step * jnp.clip(1.5 * stretch, 0.5, 4), 1)
        else:
            accepted, step = trial.is_finite(), 2 / (iteration + 3)
        again = state._replace(step=state.step * backtrack(point, trial))
        return accepted, select(accepted, _State(iteration, step), again)
