"""The probability of a line error of `detailed` against the time spent collecting, by sampling period."""

import dataclasses
from collections.abc import Callable
from functools import cache

import pandas as pd

import jaxtopo as jt
from experiments._frame import Experiment, run
from experiments._panels import add_legend, error_curve, panels
from experiments._scoring import blind_cases, line_scores
from jaxtopo.sweeps import batched

SEED = 6
HOURS = (0.25, 0.5, 1, 2, 4, 8)
SETTINGS = (("ieee37", "paper"), ("ieee123", "paper"), ("ieee37", "noisy"))


@cache
def estimator(meters: str, samples: int) -> Callable[[jt.Case], jt.Estimate]:
    """`detailed` on the first `samples` of each case, so that one simulation serves every collection time."""

    def estimate(case: jt.Case) -> jt.Estimate:
        voltage = case.readings.voltage_pu[: samples + 1]
        noise = jt.Meters.preset(meters).step_variance(voltage)
        return jt.DetailedMethod()(
            dataclasses.replace(case, readings=jt.Readings(voltage), noise_variance=noise)
        )

    return batched(estimate)


def main(experiment: Experiment) -> None:
    counts = experiment.size([2, 6, 18], quick=[6])
    rows = []
    for feeder, meters in SETTINGS[: experiment.size(3, quick=1)]:
        for minutes in experiment.size([5, 15, 30], quick=[15]):
            cases, truth = blind_cases(
                SEED,
                jt.feeder(feeder),
                runs=experiment.size(50, quick=2),
                samples=max(counts),
                meters=meters,
                period_minutes=minutes,
                households=experiment.households,
            )
            for samples in counts:
                found = estimator(meters, samples)(cases).b
                setting = {"feeder": feeder, "meters": meters, "period_minutes": minutes, "samples": samples}
                rows.append(setting | {"hours": samples * minutes / 60} | line_scores(found, truth))

    data = pd.DataFrame(rows)
    figure, parts = panels(data, ["feeder", "meters"], "{}, {} meters", columns=3)
    for axes, panel in parts:
        for minutes, curve in panel.groupby("period_minutes"):
            error_curve(axes, curve.hours, curve, f"every {minutes} min")
        axes.set(xlabel="Collection time, in hours", xticks=HOURS, xticklabels=map(str, HOURS))
    add_legend(figure)
    experiment.figure(figure, data)


if __name__ == "__main__":
    run(main)
