"""Projected Newton in a trust region."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxtopo.solvers.loop import Point, Problem, Proposal, iterate
from jaxtopo.solvers.projected_gradient import ProjectedGradient
from jaxtopo.support.arrays import checked, require

_MODEL_EVALUATIONS = 300


class _State(NamedTuple):
    hessian: Float[Array, "lines lines"]
    stale: Bool[Array, ""]
    radius: Float[Array, ""]


class ProjectedNewton(eqx.Module):
    """Minimize the cost's quadratic model over the feasible points within a radius, and adapt the radius.

    The radius is one more box, so the Hessian need not be positive definite, and any prior will do.

    Args:
        hessian: A function from `b` to the model's matrix, by default `jax.hessian` of the objective. A
            cheaper stand-in, such as the Fisher information, changes the speed but not the answer.
        tolerance: Stop when the model's minimum is this near in every entry.
    """

    hessian: Callable[[Float[Array, " lines"]], Float[Array, "lines lines"]] | None = eqx.field(
        default=None, kw_only=True
    )
    tolerance: float = eqx.field(default=1e-6, kw_only=True)

    def __check_init__(self) -> None:
        require(checked("tolerance", self.tolerance, ()), lambda t: t >= 0, "tolerance cannot be negative")

    def init(self, problem: Problem, point: Point) -> _State:
        return _State(jnp.zeros(2 * point.b.shape), jnp.array(True), jnp.full((), 0.5, dtype=float))

    def propose(self, problem: Problem, point: Point, state: _State) -> Proposal:
        second = self.hessian or jax.hessian(problem.objective)
        hessian = jax.lax.cond(state.stale, second, lambda _: state.hessian, point.b)

        def model(b: Float[Array, " lines"]) -> Float[Array, ""]:
            return _predicted_change(point, hessian, b)

        lower, upper = problem.constraint.bounds(len(point.b))
        near = (jnp.maximum(lower, point.b - state.radius), jnp.minimum(upper, point.b + state.radius))
        region = eqx.tree_at(lambda box: (box.lower, box.upper), problem.constraint, near)
        diagonal = jnp.abs(jnp.diag(hessian))
        curvature = jnp.maximum(diagonal, 1e-8 * (1 + diagonal.max()))
        inner = ProjectedGradient(curvature=curvature, tolerance=self.tolerance / 100)
        step = iterate(Problem(model, region), point.b, inner, _MODEL_EVALUATIONS)
        # A step that only the radius holds back is no sign of convergence.
        short = jnp.abs(step.b - point.b).max() <= jnp.minimum(self.tolerance, state.radius / 2)
        return Proposal(step.b, short & jnp.isfinite(hessian).all(), state._replace(hessian=hessian))

    def judge(self, point: Point, trial: Point, state: _State) -> tuple[Bool[Array, ""], _State]:
        slack = point.rounding_error()
        ratio = (point.value - trial.value + slack) / (
            slack - _predicted_change(point, state.hessian, trial.b)
        )
        ratio = jnp.where(trial.is_finite() & jnp.isfinite(ratio), ratio, -1)
        length = jnp.abs(trial.b - point.b).max()
        radius = jnp.select(
            [ratio < 0.25, ratio > 0.75], [length / 3, jnp.maximum(state.radius, 2 * length)], state.radius
        )
        accepted = ratio > 1e-4
        return accepted, _State(state.hessian, accepted, radius)


def _predicted_change(
    point: Point, hessian: Float[Array, "lines lines"], b: Float[Array, " lines"]
) -> Float[Array, ""]:
    return (b - point.b) @ (point.gradient + 0.5 * hessian @ (b - point.b))
