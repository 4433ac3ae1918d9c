"""The Frank-Wolfe, or conditional gradient, method."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxtopo.solvers.constraints import Box
from jaxtopo.solvers.loop import Point, Problem, Proposal, backtrack, descends, select
from jaxtopo.support.arrays import checked, require

_ON_BOUND = 1e-12


class _Schedule(NamedTuple):
    iteration: Float[Array, ""]
    step: Float[Array, ""]


class FrankWolfe(eqx.Module):
    """b ← b + step · (vertex - b), toward the vertex that minimizes the linearized cost.

    Args:
        line_search: Whether to fit each step to the curvature that the last one met, cut it back until the
            cost falls, and step away from the worst vertex where that is steeper. Otherwise the step is
            2/(k + 3): the paper's schedule begun one term later, since its first step of one lands on a
            vertex, which may be a disconnected grid.
        tolerance: Stop at this duality gap, in the units of the cost.
    """

    line_search: bool = eqx.field(default=True, static=True, kw_only=True)
    tolerance: float = eqx.field(default=1e-2, kw_only=True)

    def __check_init__(self) -> None:
        require(checked("tolerance", self.tolerance, ()), lambda t: t >= 0, "tolerance cannot be negative")

    def init(self, problem: Problem, point: Point) -> _Schedule | Float[Array, ""]:
        if self.line_search:
            return 1 + jnp.abs(point.gradient).mean()
        return _Schedule(jnp.zeros(()), jnp.full((), 2 / 3, dtype=float))

    def propose(self, problem: Problem, point: Point, state: _Schedule | Float[Array, ""]) -> Proposal:
        direction = problem.constraint.vertex(point.gradient) - point.b
        converged = -point.gradient @ direction <= self.tolerance
        if isinstance(state, _Schedule):
            return Proposal(point.b + state.step * direction, converged, state)
        # With steps toward vertices alone, a line search zigzags and never puts a line on its bound.
        away, reach = _away(problem.constraint, point)
        steeper = point.gradient @ away < point.gradient @ direction
        direction, reach = select(steeper, (away, reach), (direction, 1.0))
        step = -point.gradient @ direction / jnp.maximum(state * direction @ direction, 1e-300)
        b = point.b + jnp.clip(step, 0, reach) * direction
        return Proposal(jnp.clip(b, *problem.constraint.bounds(len(b))), converged, state)

    def judge(
        self, point: Point, trial: Point, state: _Schedule | Float[Array, ""]
    ) -> tuple[Bool[Array, ""], _Schedule | Float[Array, ""]]:
        if isinstance(state, _Schedule):
            onward = _Schedule(state.iteration + 1, 2 / (state.iteration + 4))
            return trial.is_finite(), select(trial.is_finite(), onward, state._replace(step=state.step / 2))
        moved = trial.b - point.b
        length = jnp.maximum(moved @ moved, 1e-300)
        met = jnp.maximum(moved @ (trial.gradient - point.gradient) / length, state / 4)
        accepted = descends(point, trial, point.value)
        return accepted, jnp.where(accepted, met, -point.gradient @ moved / length / backtrack(point, trial))


def _away(constraint: Box, point: Point) -> tuple[Float[Array, " lines"], Float[Array, ""]]:
    """The direction away from the worst vertex of the face that holds `point`, and the longest step."""
    b = point.b
    lower, upper = constraint.bounds(len(b))
    held = (b <= lower + _ON_BOUND) | (b >= upper - _ON_BOUND)
    face = eqx.tree_at(lambda box: (box.lower, box.upper), constraint, select(held, (b, b), (lower, upper)))
    direction = b - face.vertex(-point.gradient)
    room = jnp.where(direction > 0, upper - b, b - lower)
    return direction, jnp.where(direction == 0, jnp.inf, room / jnp.abs(direction)).min()
