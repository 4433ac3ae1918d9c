"""Any optax transformation as the step rule of the projected loop."""

from typing import TYPE_CHECKING, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxtopo.errors import InputError
from jaxtopo.solvers.loop import Point, Problem, Proposal, select
from jaxtopo.support.arrays import checked, require

if TYPE_CHECKING:
    import optax

_PROBE = 1e-6


class _State(NamedTuple):
    current: "optax.OptState"
    pending: "optax.OptState"
    share: Float[Array, ""]


class OptaxSolver(eqx.Module):
    """b ← project(b + update), with updates from an optax transformation such as `optax.adam(0.01)`.

    The optimizer sees the gradient less the multiplier of the sum constraint. Without that, one that
    rescales each entry, as Adam does, would come to rest at the wrong point.

    Args:
        optimizer: The transformation. Line searches get `value`, `grad` and `value_fn`.
        tolerance: Stop when `Solution.stationarity` is this small.
    """

    optimizer: "optax.GradientTransformation" = eqx.field(static=True)
    tolerance: float = eqx.field(default=1e-5, kw_only=True)

    def __check_init__(self) -> None:
        if not hasattr(self.optimizer, "update"):
            raise InputError("optimizer must be an optax transformation, such as optax.adam(0.01)")
        require(checked("tolerance", self.tolerance, ()), lambda t: t >= 0, "tolerance cannot be negative")

    def init(self, problem: Problem, point: Point) -> _State:
        state = self.optimizer.init(point.b)
        return _State(state, state, jnp.ones(()))

    def propose(self, problem: Problem, point: Point, state: _State) -> Proposal:
        # Whoever has an optimizer has imported it already, and all others are spared that.
        import optax

        b, value, gradient = point
        project = problem.constraint.project
        gradient += problem.constraint.shift(b - _PROBE * gradient) / _PROBE
        update, pending = optax.with_extra_args_support(self.optimizer).update(
            gradient,
            state.current,
            b,
            value=value,
            grad=gradient,
            value_fn=lambda y: problem.objective(project(y)),
        )
        converged = jnp.abs(b - project(b - gradient)).max() <= self.tolerance
        return Proposal(project(b + state.share * update), converged, state._replace(pending=pending))

    def judge(self, point: Point, trial: Point, state: _State) -> tuple[Bool[Array, ""], _State]:
        accepted = trial.is_finite()
        onward = _State(state.pending, state.pending, jnp.ones(()))
        return accepted, select(accepted, onward, state._replace(share=state.share / 2))
