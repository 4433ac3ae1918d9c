"""Time and memory of a sweep as its runs grow tenfold."""

import jaxtopo as jt
from benchmarks.harness import SEED, Rows, homes, isolated, timed
from experiments._inputs import Settings


def measure(settings: Settings) -> Rows:
    for runs in settings.size((1000, 10_000), quick=(100,)):
        row, peak = isolated(_sweep, runs)
        yield (row | {"peak_gb": peak})


def _sweep(runs: int) -> dict[str, float]:
    jt.start_up(cache=False)
    scenario = jt.Scenario(jt.feeder("ieee37"), households=homes())
    (result,), seconds = timed(lambda: jt.sweep(scenario, ["simplified"], runs=runs, samples=50, seed=SEED))
    return {
        "runs": runs,
        "wall_seconds": seconds,
        "solve_seconds": result.solve_seconds,
        "line_errors": result.mean_line_errors,
    }
