"""Where the time of one run goes, on one device: single evaluations, whole solves, and CVXPY."""

from functools import partial

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np

import jaxtopo as jt
from benchmarks.harness import SEED, Rows, compiled_and_timed, homes, timed
from benchmarks.reference import Data, Reference, unstack
from experiments._inputs import Settings
from jaxtopo.cli.startup import start_up


def measure(settings: Settings) -> Rows:
    start_up(cache=False)
    grid = jt.feeder(settings.size("ieee123", quick="ieee37"))
    cases = jt.simulate(jax.random.key(SEED), grid, runs=1, samples=50, households=homes())
    case, data, reference = jax.tree.map(lambda leaf: leaf[0], cases), unstack(cases)[0], Reference(grid)
    convex = jt.SimplifiedLikelihood(grid, case.load_statistics, case.readings)
    detailed = jt.DetailedLikelihood(
        grid, case.load_statistics, case.readings, noise_variance=case.noise_variance
    )
    centre = np.full(grid.n_lines, grid.n_radial / grid.n_lines)

    n, t = grid.n_radial, case.readings.samples
    square = jnp.asarray(np.random.default_rng(0).standard_normal((n, n)))
    seconds = compiled_and_timed(jax.jit(lambda a: a @ a), square, repeats=200)[2]
    yield _row(f"one product of {n}x{n} matrices", seconds, gflops=2 * n**3 / seconds / 1e9)

    # The detailed gradient: Cholesky, a triangular inverse, Σ⁻¹, three products with the data, and the
    # thin products of rank twice the loops, each of which runs forward and backward.
    flops = n**3 * (1 / 3 + 1 + 2) + 6 * n**2 * t + 2 * n**2 * 2 * grid.n_loops * (8 + 6)
    gradient = jax.jit(jax.value_and_grad(lambda b, cost: cost(b)))
    yield _row("simplified gradient, NumPy", timed(partial(reference.simplified_cost(data), centre), 50)[1])
    yield _row("simplified gradient, JAX", compiled_and_timed(gradient, centre, convex, repeats=200)[2])
    yield _row("detailed gradient, NumPy", timed(partial(reference.detailed_cost(data), centre), 50)[1])
    seconds = compiled_and_timed(gradient, centre, detailed, repeats=50)[2]
    yield _row("detailed gradient, JAX", seconds, gflops=flops / seconds / 1e9)
    for form in (jt.RadialFieldLikelihood, jt.FieldLikelihood):
        cost = form(grid, case.load_spectrum, case.readings)
        yield _row(
            form.__name__,
            compiled_and_timed(jax.jit(lambda b, cost: cost(b)), case.truth, cost, repeats=30)[2],
        )

    free, pinned = jt.FixedSum(n), jt.FixedSum(n, lower=~grid.on_loop)
    scaled = jt.ProjectedGradient(curvature=convex.curvature())
    solves: dict[str, tuple] = {
        "spectral": (jt.ProjectedGradient(), free),
        "scaled spectral": (scaled, free),
        "scaled spectral, bridges pinned": (scaled, pinned),
        "Newton": (jt.ProjectedNewton(), free),
    }
    for name, (solver, constraint) in solves.items():
        solve = jax.jit(partial(jt.minimize, solver=solver, constraint=constraint))
        solution, _, seconds = compiled_and_timed(solve, convex, centre)
        yield _row(
            f"convex solve, {name}",
            seconds,
            evaluations=int(solution.evaluations),
            cost=float(solution.value),
        )

    b, seconds = timed(partial(_cvxpy, grid, reference.ratio, data))
    yield _row("convex solve, CVXPY with SCS", seconds, cost=float(convex(free.project(jnp.asarray(b)))))


def _row(what: str, seconds: float, **more: float) -> dict[str, object]:
    return {"what": what, "milliseconds": 1000 * seconds, **more}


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
