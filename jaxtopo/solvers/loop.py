"""The one loop that every solver runs in.

Each trip evaluates the objective once, and the solver then accepts that point or tries again. A line
search in an inner loop would make every run of a batch wait for the slowest, on every trip.
"""

from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxtopo.costs import Objective
from jaxtopo.solvers.constraints import Box
from jaxtopo.solvers.solution import Solution, Status, Trace

_RUNNING = -1
_MAX_REJECTIONS = 40


class Problem(NamedTuple):
    """What a `Solver` minimizes, and over what. The constraint has `project(y)` and `vertex(gradient)`."""

    objective: Objective
    constraint: Box


class Point(NamedTuple):
    """A feasible `b`, with the objective's `value` and `gradient` there."""

    b: Float[Array, " lines"]
    value: Float[Array, ""]
    gradient: Float[Array, " lines"]

    def is_finite(self) -> Bool[Array, ""]:
        """Whether the value and the gradient are."""
        return jnp.isfinite(self.value) & jnp.isfinite(self.gradient).all()

    def rounding_error(self) -> Float[Array, ""]:
        """A change of value too small to be trusted."""
        return 1e-12 * (1 + jnp.abs(self.value))


class Proposal(NamedTuple):
    """A `Solver`'s next feasible `b` to evaluate, whether it has `converged` instead, and its new `state`."""

    b: Float[Array, " lines"]
    converged: Bool[Array, ""]
    state: Any


class Solver(Protocol):
    """A step rule for `minimize`. It is immutable; what it remembers is a pytree of arrays, its state."""

    def init(self, problem: Problem, point: Point) -> PyTree:
        """The state at the start."""

    def propose(self, problem: Problem, point: Point, state: Any) -> Proposal:
        """Where to look next from `point`."""

    def judge(self, point: Point, trial: Point, state: Any) -> tuple[Bool[Array, ""], PyTree]:
        """Whether to move to `trial`, which it must refuse unless finite, and the new state."""


def select(condition: Bool[Array, ""], yes: PyTree, no: PyTree) -> PyTree:
    """`jnp.where` over two pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), yes, no)


class _Carry(NamedTuple):
    point: Point
    proposed: Float[Array, " lines"]
    state: Any
    status: Int[Array, ""]
    iterations: Int[Array, ""]
    evaluations: Int[Array, ""]
    rejections: Int[Array, ""]
    trace: Trace | None


def iterate(
    problem: Problem, start: Float[Array, " lines"], solver: Solver, max_evaluations: int, trace: bool = False
) -> Solution:
    """Run `solver` from the projection of `start`."""
    constraint = problem.constraint

    # The start is evaluated by the first trip, so that the objective is compiled only once.
    def trip(carry: _Carry) -> _Carry:
        trial = Point(carry.proposed, *jax.value_and_grad(problem.objective)(carry.proposed))
        first = carry.evaluations == 0
        begun = (jnp.array(True), solver.init(problem, trial))
        accepted, state = select(first, begun, solver.judge(carry.point, trial, carry.state))
        point = select(accepted, trial, carry.point)
        proposal = solver.propose(problem, point, state)
        rejections = jnp.where(accepted, 0, carry.rejections + 1)
        vanished = ~accepted & (proposal.b == point.b).all()
        status = jnp.where(vanished | (rejections >= _MAX_REJECTIONS), Status.STALLED, _RUNNING)
        status = jnp.where(proposal.converged, Status.CONVERGED, status)
        row = Trace(point.b, point.value)
        return _Carry(
            point=point,
            proposed=proposal.b,
            state=proposal.state,
            status=jnp.where(point.is_finite(), status, Status.NOT_FINITE),
            iterations=carry.iterations + (accepted & ~first),
            evaluations=carry.evaluations + 1,
            rejections=rejections,
            trace=jax.tree.map(lambda a, v: a.at[carry.evaluations].set(v), carry.trace, row)
            if trace
            else None,
        )

    def repeated(point: Point) -> Trace:
        return Trace(jnp.tile(point.b, (max_evaluations, 1)), jnp.full(max_evaluations, point.value))

    blank = Point(constraint.project(start), jnp.zeros(()), jnp.zeros_like(start))
    status = jnp.where(constraint.is_feasible(len(start)), _RUNNING, Status.INFEASIBLE)
    zero = jnp.zeros((), dtype=int)
    rows = repeated(blank) if trace else None
    end = jax.lax.while_loop(
        lambda carry: (carry.status == _RUNNING) & (carry.evaluations < max_evaluations),
        trip,
        _Carry(blank, blank.b, solver.init(problem, blank), status, zero, zero, zero, rows),
    )

    b, value, gradient = end.point
    if trace:
        reached = jnp.arange(max_evaluations) < end.evaluations
        rows = jax.vmap(select)(reached, end.trace, repeated(end.point))
    return Solution(
        b=b,
        value=value,
        status=jnp.where(end.status == _RUNNING, Status.MAX_EVALUATIONS, end.status),
        iterations=end.iterations,
        evaluations=end.evaluations,
        stationarity=jnp.abs(b - constraint.project(b - gradient)).max(),
        gap=gradient @ (b - constraint.vertex(gradient)),
        trace=rows,
    )


def backtrack(point: Point, trial: Point) -> Float[Array, ""]:
    """The share of a rejected step to try next: the minimum of a parabola along it, within limits."""
    slope = point.gradient @ (trial.b - point.b)
    share = -slope / (2 * (trial.value - point.value - slope))
    return jnp.where(jnp.isfinite(share), jnp.clip(share, 0.1, 0.5), 0.1)


def descends(point: Point, trial: Point, reference: Float[Array, ""]) -> Bool[Array, ""]:
    """Armijo's test of sufficient decrease from the value `reference`."""
    promised = 1e-4 * point.gradient @ (trial.b - point.b)
    return trial.is_finite() & (trial.value <= reference + promised + point.rounding_error())
