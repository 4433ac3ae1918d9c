"""Running times of the three solvers at 50 samples, beside the paper's Table III."""

import numpy as np
import pandas as pd

import jaxtopo as jt
from experiments._frame import Experiment, run
from jaxtopo.case import Estimator

SEED = 4
PAPER_SECONDS = {
    "ieee37": {"PGD, detailed": 60, "Frank-Wolfe, simplified": 5, "PGD, MAP": 204},
    "ieee123": {"PGD, detailed": 336, "Frank-Wolfe, simplified": 45, "PGD, MAP": 1332},
}


def frank_wolfe(case: jt.Case) -> jt.Estimate:
    grid = case.grid
    cost = jt.SimplifiedLikelihood(grid, case.load_statistics, case.readings)
    constraint = jt.FixedSum(grid.n_radial, lower=np.where(grid.on_loop, 0.0, 1.0))
    solution = jt.minimize(cost, np.full(grid.n_lines, 0.5), jt.FrankWolfe(), constraint)
    return jt.Estimate(jt.round_to_tree(grid, solution.b), ok=solution.status < jt.Status.NOT_FINITE)


SOLVERS: dict[str, Estimator] = {
    "Frank-Wolfe, simplified": frank_wolfe,
    "PGD, simplified": jt.SimplifiedMethod(),
    "PGD, detailed": jt.DetailedMethod(),
    "PGD, MAP": jt.MapMethod(start="random"),
}


def main(experiment: Experiment) -> None:
    solvers = dict(list(SOLVERS.items())[: experiment.size(4, quick=1)])
    rows = []
    for feeder in experiment.feeders:
        scenario = jt.Scenario(jt.feeder(feeder), households=experiment.households)
        rows += [
            {
                "feeder": feeder,
                "solver": result.method,
                "paper_seconds": PAPER_SECONDS[feeder].get(result.method),
                "seconds_per_run": result.solve_seconds / result.runs,
                "compile_seconds": result.compile_seconds,
                "mean_line_errors": result.mean_line_errors,
            }
            for result in jt.sweep(
                scenario, solvers, runs=experiment.size(50, quick=2), samples=50, seed=SEED
            )
        ]
    experiment.table(pd.DataFrame(rows))
    print("The paper's times are from other hardware and software: MATLAB on a 2.7 GHz Intel Core i5.")


if __name__ == "__main__":
    run(main, cache=False)
