"""Line errors of every method under every preset, on 50 random topologies with 50 samples each."""

import jaxtopo as jt
from benchmarks.harness import SEED, Rows, Selection, homes

_PAPERS = ["random", "inverse-covariance", "variance-tree", "simplified", "detailed"]
_ROWS = {
    "paper": ("paper", 0, _PAPERS),
    "field": ("field", 0, [*_PAPERS, "posterior"]),
    "noisy": ("noisy", 0, [*_PAPERS, "posterior"]),
    "installed": ("installed", 0, [*_PAPERS, "posterior"]),
    "meshed": ("paper", 2, ["random", "simplified", "detailed", "map"]),
}


def measure(settings: Selection) -> Rows:
    jt.start_up()
    for feeder in settings.size(["ieee37", "ieee123"], quick=["ieee37"]):
        for row in settings.chosen(_ROWS, settings.size(list(_ROWS), quick=["paper"])):
            meters, extra_lines, methods = _ROWS[row]
            grid = jt.feeder(f"{feeder}-3ph" if meters == "installed" else feeder)
            scenario = jt.Scenario(grid, households=homes(), meters=meters, extra_lines=extra_lines)
            runs = settings.runs or settings.size(50, quick=10)
            for result in jt.sweep(scenario, methods, samples=50, runs=runs, seed=SEED):
                names = (
                    "method",
                    "samples",
                    "runs",
                    "mean_line_errors",
                    "exact_rate",
                    "log_loss",
                    "failed_runs",
                )
                about = {"feeder": feeder, "meters": meters, "extra_lines": extra_lines}
                yield about | {name: getattr(result, name) for name in names}
