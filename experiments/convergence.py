"""Projected gradient and Frank-Wolfe on the convex model, and the best of 2,000 draws along the way."""

from collections.abc import Callable
from functools import partial

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

import jaxtopo as jt
from experiments._frame import Experiment, run
from experiments._panels import add_legend, blank
from experiments._scoring import blind_cases
from jaxtopo.solvers.loop import Solver

SEED = 3
SAMPLES = 100
CHECKPOINTS = np.unique(np.geomspace(1, 1000, 22).round().astype(int))
SOLVERS: dict[str, Callable[[Float[Array, " lines"]], Solver]] = {
    "PGD, scaled spectral step": lambda curvature: jt.ProjectedGradient(curvature=curvature, tolerance=1e-9),
    "Frank-Wolfe, 2/(k + 3)": lambda _: jt.FrankWolfe(line_search=False),
    "PGD, fixed step": lambda curvature: jt.ProjectedGradient(step=1 / curvature.max()),
    "Frank-Wolfe, line search": lambda _: jt.FrankWolfe(),
}


def convex(case: jt.Case) -> jt.SimplifiedLikelihood:
    return jt.SimplifiedLikelihood(case.grid, case.load_statistics, case.readings)


def descend(
    name: str, case: jt.Case
) -> tuple[Float[Array, "checkpoints lines"], Float[Array, " checkpoints"]]:
    cost, grid = convex(case), case.grid
    solver, start = SOLVERS[name](cost.curvature()), np.full(grid.n_lines, 0.5)
    budget = int(CHECKPOINTS[-1])
    trace = jt.minimize(
        cost, start, solver, jt.FixedSum(grid.n_radial), max_evaluations=budget, trace=True
    ).trace
    assert trace is not None
    return trace.b[CHECKPOINTS - 1], trace.value[CHECKPOINTS - 1]


def draw(path: tuple[jt.Case, Float[Array, "checkpoints lines"]]) -> Float[Array, "checkpoints lines"]:
    case, iterates = path
    return jax.lax.map(partial(jt.round_by_sampling, case.key, case.grid, objective=convex(case)), iterates)


def main(experiment: Experiment) -> None:
    runs, rounded = experiment.size(20, quick=2), jt.batched(draw)
    cases, truth = blind_cases(
        SEED, jt.feeder("ieee37"), runs=runs, samples=SAMPLES, households=experiment.households
    )
    paths = {
        name: jt.batched(partial(descend, name))(cases)
        for name in list(SOLVERS)[: experiment.size(4, quick=2)]
    }
    least = np.min([values for _, values in paths.values()], axis=(0, 2))
    data = pd.concat(
        pd.DataFrame(
            {
                "solver": name,
                "evaluations": CHECKPOINTS,
                "median_excess_cost": np.median(np.asarray(values) - least[:, None], axis=0),
                "mean_line_errors": (np.asarray(rounded((cases, b))) != truth[:, None])
                .sum(axis=2)
                .mean(axis=0),
            }
        )
        for name, (b, values) in paths.items()
    )
    figure, (cost, errors) = blank(2)
    for name, curve in data.groupby("solver"):
        cost.loglog(curve.evaluations, np.maximum(curve.median_excess_cost, 1e-8), label=name)
        errors.semilogx(curve.evaluations, curve.mean_line_errors)
    cost.set(xlabel="Evaluations", ylabel="Median excess cost", ylim=(1e-6, None))
    errors.set(xlabel="Evaluations", ylabel="Mean line errors")
    add_legend(figure, 2)
    experiment.figure(figure, data)


if __name__ == "__main__":
    run(main)
