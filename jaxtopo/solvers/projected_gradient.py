"""Projected gradient descent, with a spectral or a fixed step."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxtopo.solvers.loop import Point, Problem, Proposal, backtrack, descends, select
from jaxtopo.support.arrays import checked, require

_MEMORY = 10


class _State(NamedTuple):
    step: Float[Array, ""]
    share: Float[Array, ""]
    recent: Float[Array, " memory"]


class ProjectedGradient(eqx.Module):
    """b ← project(b - step · gradient / curvature).

    Args:
        step: The paper's fixed step μ, which is cut back only where the cost is not finite. Costs here are
            T/2 times the paper's f, so its μ becomes 2μ/T. By default the step is spectral
            (Barzilai-Borwein) with a non-monotone line search, and needs no tuning.
        curvature: An estimate of the Hessian's diagonal, such as `SimplifiedLikelihood.curvature()`. The
            answer does not depend on it, but a good one saves most of the evaluations.
        tolerance: Stop when a projected step of length one would move no entry by more than this.
    """

    step: Float[Array, ""] | None
    curvature: Float[Array, ""] | Float[Array, " lines"]
    tolerance: Float[Array, ""]

    def __init__(
        self, *, step: ArrayLike | None = None, curvature: ArrayLike = 1.0, tolerance: ArrayLike = 1e-5
    ) -> None:
        self.step = None if step is None else checked("step", step, ())
        self.curvature = checked("curvature", curvature, (), (None,))
        self.tolerance = checked("tolerance", tolerance, ())
        require(self.curvature, lambda c: c > 0, "curvature must be positive")
        if self.step is not None:
            require(self.step, lambda s: s > 0, "step must be positive")

    def init(self, problem: Problem, point: Point) -> _State:
        checked("curvature", self.curvature, (), point.b.shape)
        cautious = 1 / jnp.maximum(1, jnp.abs(point.gradient / self.curvature).max())
        return _State(
            cautious if self.step is None else self.step, jnp.ones(()), jnp.full(_MEMORY, point.value)
        )

    def propose(self, problem: Problem, point: Point, state: _State) -> Proposal:
        scale = 1 / self.curvature
        target = problem.constraint.project(point.b - state.step * scale * point.gradient, scale)
        direction = target - point.b
        # Dividing by the step keeps a short one from passing for convergence.
        converged = jnp.abs(direction).max() <= self.tolerance * jnp.minimum(state.step, 1)
        return Proposal(target - (1 - state.share) * direction, converged, state)

    def judge(self, point: Point, trial: Point, state: _State) -> tuple[Bool[Array, ""], _State]:
        if self.step is None:
            moved = trial.b - point.b
            bend = moved @ (trial.gradient - point.gradient)
            spectral = jnp.where(bend > 0, moved @ (self.curvature * moved) / bend, 10 * state.step)
            accepted, step = descends(point, trial, state.recent.max()), jnp.clip(spectral, 1e-14, 1e4)
        else:
            accepted, step = trial.is_finite(), state.step
        onward = _State(step, jnp.ones(()), jnp.append(state.recent[1:], trial.value))
        return accepted, select(accepted, onward, state._replace(share=state.share * backtrack(point, trial)))
