"""Line errors of every method under every preset, on 50 random topologies. Named rows: `posterior` alone."""

import jaxtopo as jt
from benchmarks.harness import SEED, Rows, Selection, homes

_RADIAL = ["random", "inverse-covariance", "variance-tree", "simplified", "detailed", "posterior"]


def measure(settings: Selection) -> Rows:
    jt.start_up()
    plans: list[tuple] = [({"meters": meters}, _RADIAL, (12, 50)) for meters in ("paper", "field", "noisy")]
    plans.append(({"meters": "noisy", "pv_share": 0}, ["posterior"], (12, 50)))
    plans.append(({"meters": "paper", "extra_lines": 2}, ["random", "simplified", "detailed", "map"], (50,)))
    rows = ["paper", "field", "noisy", "noisy-no-pv", "meshed"]
    if settings.rows:
        chosen = settings.chosen(rows[:4], ())
        plans = [
            (plan[0], ["posterior"], plan[2])
            for name, plan in zip(rows, plans, strict=True)
            if name in chosen
        ]
    for feeder in settings.size(["ieee37", "ieee123"], quick=["ieee37"]):
        for setting, methods, samples in settings.size(plans, quick=[({}, _RADIAL[:4], (12,))]):
            scenario = jt.Scenario(jt.feeder(feeder), households=homes(), **setting)
            for result in jt.sweep(
                scenario, methods, samples=samples, runs=settings.runs or 50, seed=SEED, chunk_size=10
            ):
                names = ("method", "samples", "mean_line_errors", "exact_rate", "failed_runs")
                scores = {name: getattr(result, name) for name in names}
                yield ({"feeder": feeder} | setting | scores | {"poor": result.flagged_runs.get("poor_fit")})
