"""What a solver returns."""

import enum

import equinox as eqx
from jaxtyping import Array, Bool, Float, Int


class Status(enum.IntEnum):
    """Why a solver stopped. In a batch, each run has its own."""

    CONVERGED = 0
    MAX_EVALUATIONS = 1
    STALLED = 2
    NOT_FINITE = 3
    INFEASIBLE = 4

    @property
    def advice(self) -> str:
        """What the status means, and what to try next."""
        return _ADVICE[self]


_ADVICE = {
    Status.CONVERGED: "The solver met its tolerance.",
    Status.MAX_EVALUATIONS: "The budget ran out first: raise max_evaluations, or loosen the tolerance.",
    Status.STALLED: "No step lowered the cost: loosen the tolerance, or test the cost with check_objective.",
    Status.NOT_FINITE: "The cost or its gradient is NaN or infinite at the start: check the data and priors.",
    Status.INFEASIBLE: "No point meets the constraint: check the bounds against the total.",
}


class Trace(eqx.Module):
    """The iterate and its cost after each evaluation. Rows past the last one repeat it."""

    b: Float[Array, "evaluations lines"]
    value: Float[Array, " evaluations"]


class Solution(eqx.Module):
    """A relaxed solution. `b` and `value` have derivatives by all that the objective and constraint hold.

    Attributes:
        b: The last accepted iterate.
        value: The objective there.
        status: A `Status`, as an integer so that it can be batched.
        iterations: The number of accepted steps.
        evaluations: The number of evaluations of value and gradient.
        stationarity: The largest entry of |b - project(b - gradient)|, zero at a stationary point.
        gap: The Frank-Wolfe duality gap. A convex objective is nowhere below `value - gap` on the set.
        trace: The iterates, if they were asked for.
    """

    b: Float[Array, " lines"]
    value: Float[Array, ""]
    status: Int[Array, ""]
    iterations: Int[Array, ""]
    evaluations: Int[Array, ""]
    stationarity: Float[Array, ""]
    gap: Float[Array, ""]
    trace: Trace | None

    @property
    def converged(self) -> Bool[Array, ""]:
        """Whether the solver met its tolerance."""
        return self.status == Status.CONVERGED

    def suboptimality(self, rounded_value: Float[Array, ""]) -> Float[Array, ""]:
        """For a convex objective, the most by which a topology of this cost can exceed the best one."""
        return rounded_value - (self.value - self.gap)
