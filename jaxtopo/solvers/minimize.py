"""The entry point: run a solver, and give its answer derivatives by the implicit function theorem."""

import dataclasses
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxtopo.costs import Objective, scalar_of
from jaxtopo.errors import InputError
from jaxtopo.solvers.constraints import Box
from jaxtopo.solvers.loop import Problem, Solver, iterate
from jaxtopo.solvers.projected_gradient import ProjectedGradient
from jaxtopo.solvers.solution import Solution
from jaxtopo.support.arrays import checked
from jaxtopo.support.derivatives import underived

# A line counts as held by its bound if a gradient step this long would put it there.
_PROBE = 1e-6


def minimize(
    objective: Objective,
    start: ArrayLike,
    solver: Solver | None = None,
    constraint: Box | None = None,
    *,
    max_evaluations: int = 2000,
    trace: bool = False,
) -> Solution:
    """Minimize `objective(b)` over a relaxed set of topologies, in one compiled `lax.while_loop`.

    It works under `jit` and `vmap`, and under `grad` or `jvp` with respect to anything that the objective
    or the constraint holds or closes over. Those derivatives are of the stationary point, so they are as
    accurate as the solve. Numerical trouble never raises: read `Solution.status`.

    Args:
        objective: Any JAX function from `b` to a scalar, such as `likelihood + prior`.
        start: Where to begin. It is projected onto the constraint.
        solver: The step rule, by default `ProjectedGradient()`.
        constraint: `Box`, by default from 0 to 1, or `FixedSum`.
        max_evaluations: The budget of evaluations of value and gradient.
        trace: Whether to keep the iterate after every evaluation.
    """
    start = checked("start", start, (None,))
    if max_evaluations < 1:
        raise InputError(f"max_evaluations must be at least 1, not {max_evaluations}")
    problem = Problem(objective, constraint or Box())
    problem.constraint.is_feasible(len(start))
    return _minimize(problem, start, solver or ProjectedGradient(), max_evaluations, trace)


@eqx.filter_jit
def _minimize(
    problem: Problem, start: Float[Array, " lines"], solver: Solver, max_evaluations: int, trace: bool
) -> Solution:
    constraint = problem.constraint

    # The inner jit lets every use below share one trace.
    @jax.jit
    def objective(b: Float[Array, " lines"]) -> Float[Array, ""]:
        return scalar_of(problem.objective, b, role="objective")

    def optimality(b: Float[Array, " lines"]) -> Float[Array, " lines"]:
        gradient = jax.grad(objective)(b)
        lower, upper = constraint.bounds(len(b))
        probe = constraint.project(b - _PROBE * gradient)
        low, high = probe <= lower + 1e-12, probe >= upper - 1e-12
        return jnp.select([low, high], [b - lower, b - upper], constraint.balance(b, gradient, ~(low | high)))

    def solve(_: Objective, first: Float[Array, " lines"]) -> tuple[Float[Array, " lines"], Solution]:
        solution = iterate(Problem(objective, constraint), first, solver, max_evaluations, trace)
        # custom_root cannot differentiate past integers in its auxiliary output.
        return solution.b, jax.tree.map(lambda leaf: leaf.astype(float), solution)

    b, solution = jax.lax.custom_root(optimality, start, solve, _solve_linear, has_aux=True)
    counts = {name: getattr(solution, name).astype(int) for name in ("status", "iterations", "evaluations")}
    refusal = "the trace of a solver has no derivative; its solution has"
    path = jax.tree.map(lambda rows: underived(rows, b, refusal), solution.trace)
    return dataclasses.replace(solution, b=b, value=objective(b), trace=path, **counts)


def _solve_linear(linear: Callable[[Array], Array], rhs: Float[Array, " lines"]) -> Float[Array, " lines"]:
    # The pseudo-inverse, because parallel lines leave directions in which the cost is flat.
    matrix = jax.jacfwd(linear)(jnp.zeros_like(rhs))
    size = jnp.abs(matrix).max(axis=1)
    scale = 1 / jnp.where(size > 0, size, 1)
    return jnp.linalg.pinv(scale[:, None] * matrix, rtol=1e-11) @ (scale * rhs)
