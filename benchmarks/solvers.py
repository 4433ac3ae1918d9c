"""Where the time of one run goes, on one device: single evaluations, whole solves, and CVXPY."""

from collections.abc import Callable
from functools import partial
from typing import Any

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, ArrayLike, Float

import jaxtopo as jt
from benchmarks.harness import SEED, Rows, compiled_and_timed, homes, timed
from benchmarks.reference import Data, Reference, unstack
from experiments._inputs import Settings


def measure(settings: Settings) -> Rows:
    jt.start_up(cache=False)
    grid = jt.feeder(settings.size("ieee123", quick="ieee37"))
    cases = jt.simulate(jax.random.key(SEED), grid, runs=1, samples=50, households=homes())
    case, data, reference = jax.tree.map(lambda leaf: leaf[0], cases), unstack(cases)[0], Reference(grid)
    convex = jt.SimplifiedLikelihood(grid, case.load_statistics, case.readings)
    detailed = jt.DetailedLikelihood(
        grid, case.load_statistics, case.readings, noise_variance=case.noise_variance
    )
    centre = np.full(grid.n_lines, grid.n_radial / grid.n_lines)

    n, t = grid.n_radial, case.readings.samples
    for size in (n, settings.size(2000, quick=100)):
        square = jnp.asarray(np.random.default_rng(0).standard_normal((size, size)))
        seconds = _per_call(lambda a, other: a @ other, square, square, calls=100 if size == n else 2)[1]
        yield _row(f"product of {size}x{size} matrices", seconds, gflops=2 * size**3 / seconds / 1e9)

    # The detailed gradient: Cholesky, a triangular inverse, Σ⁻¹, three products with the data, and the
    # thin products of rank twice the loops, each of which runs forward and backward.
    flops = n**3 * (1 / 3 + 1 + 2) + 6 * n**2 * t + 2 * n**2 * 2 * grid.n_loops * (8 + 6)
    gradient = jax.value_and_grad(lambda b, cost: cost(b))
    yield _row("simplified gradient, NumPy", timed(partial(reference.simplified_cost(data), centre), 50)[1])
    yield _row("simplified gradient, JAX", _per_call(gradient, centre, convex)[1])
    by_numpy = timed(partial(reference.detailed_cost(data), centre), 50)[1]
    yield _row("detailed gradient, NumPy", by_numpy)
    seconds = _per_call(gradient, centre, detailed)[1]
    yield _row(
        "detailed gradient, JAX", seconds, gflops=flops / seconds / 1e9, times_numpy=by_numpy / seconds
    )
    seconds = _per_call(_factor_and_invert, jnp.eye(n) + 1, None)[1]
    yield _row("of that, Cholesky and its inverse", seconds, gflops=n**3 * (1 / 3 + 1) / seconds / 1e9)
    for form in (jt.RadialFieldLikelihood, jt.FieldLikelihood):
        cost = form(grid, case.load_spectrum, case.readings)
        yield _row(form.__name__, _per_call(lambda b, cost: cost(b), case.truth, cost)[1])

    free, pinned = jt.FixedSum(n), jt.FixedSum(n, lower=~grid.on_loop)
    scaled = jt.ProjectedGradient(curvature=convex.curvature())
    solves: dict[str, tuple] = {
        "spectral": (jt.ProjectedGradient(), free),
        "scaled spectral": (scaled, free),
        "scaled spectral, bridges pinned": (scaled, pinned),
        "Newton": (jt.ProjectedNewton(), free),
    }
    least = jt.minimize(convex, centre, jt.ProjectedNewton(), free).value
    for name, (solver, constraint) in solves.items():
        solution, seconds = _per_call(partial(_solve, solver, constraint), centre, convex, calls=10)
        excess = float(solution.value[0] - least)
        yield _row(f"convex solve, {name}", seconds, evaluations=int(solution.evaluations[0]), excess=excess)

    b, seconds = timed(partial(_cvxpy, grid, reference.ratio, data))
    excess = float(convex(free.project(jnp.asarray(b))) - least)
    yield _row("convex solve, CVXPY with SCS", seconds, excess=excess)


def _row(what: str, seconds: float, **more: float) -> dict[str, object]:
    return {"what": what, "milliseconds": 1000 * seconds, **more}


def _per_call(function: Callable, first: ArrayLike, second: Any, calls: int = 100) -> tuple[Any, float]:
    """Results and seconds a call, inside one compiled loop: from Python, dispatch would take longer."""
    loop = jax.jit(lambda firsts, second: jax.lax.map(lambda first: function(first, second), firsts))
    results, _, seconds = compiled_and_timed(loop, jnp.stack([first] * calls), second)
    return results, seconds / calls


def _factor_and_invert(matrix: Float[Array, "n n"], _: None) -> Float[Array, "n n"]:
    return solve_triangular(jnp.linalg.cholesky(matrix), jnp.eye(len(matrix)), lower=True)


def _solve(solver: Any, constraint: jt.FixedSum, start: Float[Array, " lines"], cost: jt.Cost) -> jt.Solution:
    return jt.minimize(cost, start, solver, constraint)


def _cvxpy(grid: jt.Grid, ratio: float, data: Data) -> np.ndarray:
    """The convex problem as the paper states it, with both terms brought to order one."""
    incidence = grid.incidence()[:, ~grid.source]
    admittance = 1 / (2 * grid.impedance_pu[1])
    spread = np.sqrt(ratio**2 * data.p + data.q + 2 * ratio * data.pq)
    drops = admittance[:, None] * (incidence @ data.steps) / np.sqrt(data.steps.shape[1])
    b = cp.Variable(grid.n_lines)
    laplacian = incidence.T @ cp.diag(cp.multiply(b, admittance / np.median(admittance))) @ incidence
    cost = cp.sum_squares((incidence / spread).T @ cp.diag(b) @ drops) - 2 * cp.log_det(laplacian)
    cp.Problem(cp.Minimize(cost), [b >= 0, b <= 1, cp.sum(b) == grid.n_radial]).solve(
        cp.SCS, time_limit_secs=60
    )
    return np.asarray(b.value)
