"""True against false positives of `map` on meshed grids, as its threshold goes from 0.05 to 0.60."""

import numpy as np
import pandas as pd

import jaxtopo as jt
from experiments._frame import Experiment, run
from experiments._panels import add_legend, panels
from experiments._scoring import SETTINGS

SEED = 7
THRESHOLDS = np.arange(1, 13) / 20
STARTS = {"warm start": jt.MapMethod(), "random start": jt.MapMethod(start="random")}


def main(experiment: Experiment) -> None:
    starts = dict(list(STARTS.items())[-experiment.size(2, quick=1) :])
    rows = []
    for feeder, meters in SETTINGS[: experiment.size(3, quick=1)]:
        scenario = jt.Scenario(
            jt.feeder(feeder), meters=meters, extra_lines=2, households=experiment.households
        )
        runs = experiment.size(50, quick=2)
        for result in jt.sweep(scenario, starts, runs=runs, samples=50, seed=SEED, keep_runs=True):
            truth = result.per_run["truth"]
            for threshold in THRESHOLDS:
                closed = result.per_run["relaxed"] > threshold
                rates = closed[truth].mean(), closed[~truth].mean(), (closed != truth).sum(axis=1).mean()
                rows.append((meters, feeder, result.method, threshold, *rates))

    columns = [
        "meters",
        "feeder",
        "start",
        "threshold",
        "true_positives",
        "false_positives",
        "mean_line_errors",
    ]
    data = pd.DataFrame(rows, columns=columns)
    figure, parts = panels(data, ["feeder", "meters"], "{}, {} meters", columns=3)
    for axes, panel in parts:
        for start, curve in panel.groupby("start", sort=False):
            axes.plot(curve.false_positives, curve.true_positives, label=start)
        axes.set(xlabel="Open lines called closed", ylabel="Closed lines called closed")
    add_legend(figure)
    experiment.figure(figure, data)


if __name__ == "__main__":
    run(main)
