"""Line errors of every method under every preset, on 50 random topologies."""

import jaxtopo as jt
from benchmarks.harness import SEED, Rows, Settings, homes
from jaxtopo.cli.startup import start_up

_RADIAL = ["random", "inverse-covariance", "variance-tree", "simplified", "detailed", "posterior"]


def measure(settings: Settings) -> Rows:
    start_up()
    plans: list[tuple] = [(meters, 0, _RADIAL, (12, 50)) for meters in ("paper", "field", "noisy")]
    plans.append(("paper", 2, ["random", "simplified", "detailed", "map"], (50,)))
    rows = []
    for feeder in settings.size(["ieee37", "ieee123"], quick=["ieee37"]):
        for meters, extra_lines, methods, samples in settings.size(
            plans, quick=[("paper", 0, _RADIAL[:4], (12,))]
        ):
            scenario = jt.Scenario(
                jt.feeder(feeder), meters=meters, households=homes(), extra_lines=extra_lines
            )
            for result in jt.sweep(scenario, methods, samples=samples, seed=SEED, chunk_size=10):
                names = ("method", "samples", "mean_line_errors", "exact_rate", "failed_runs")
                setting = {"feeder": feeder, "meters": meters, "extra_lines": extra_lines}
                poor = {"poor_fits": result.flagged_runs.get("poor_fit")}
                rows.append(setting | {name: getattr(result, name) for name in names} | poor)
    return rows
