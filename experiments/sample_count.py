"""The probability of a line error against the samples, for the paper's methods and the baselines."""

import itertools

import pandas as pd

import jaxtopo as jt
from experiments._frame import Experiment, run
from experiments._panels import add_legend, error_curve, panels
from experiments._scoring import sweep_scores

SEED = 5
METHODS = ["random", "inverse-covariance", "variance-tree", "simplified", "detailed", "map"]
EXTRA_LINES = {"radial": 0, "meshed": 2}
CHUNK_SIZE = 10
"""Sweeps with one chunk size share their compiled programs, whatever their numbers of runs."""


def run_count(feeder: str, meters: str) -> int:
    """The paper's 50 runs, or fewer where each uses its whole budget of evaluations on the large feeder."""
    return 10 if (feeder, meters) == ("ieee123", "noisy") else 50


def main(experiment: Experiment) -> None:
    settings = itertools.product(("paper", "noisy"), experiment.feeders, EXTRA_LINES)
    rows = []
    for meters, feeder, shape in itertools.islice(settings, experiment.size(8, quick=1)):
        scenario = jt.Scenario(
            jt.feeder(feeder), meters=meters, extra_lines=EXTRA_LINES[shape], households=experiment.households
        )
        results = jt.sweep(
            scenario,
            experiment.size(METHODS, quick=["random", "simplified"]),
            runs=experiment.size(run_count(feeder, meters), quick=2),
            samples=experiment.size([4, 12, 50], quick=[12]),
            seed=SEED,
            chunk_size=CHUNK_SIZE,
        )
        rows += [
            {"meters": meters, "feeder": feeder, "shape": shape} | sweep_scores(result) for result in results
        ]
        print(f"Finished {feeder}, {shape}, with {meters} meters.", flush=True)

    data = pd.DataFrame(rows)
    figure, parts = panels(data, ["meters", "feeder", "shape"], "{} meters, {}, {}", columns=4)
    for axes, panel in parts:
        for method, curve in panel.groupby("method", sort=False):
            error_curve(axes, curve.samples, curve, method)
        axes.set(xlabel="Samples T", xticks=curve.samples, xticklabels=curve.samples)
    add_legend(figure, len(METHODS))
    experiment.figure(figure, data)


if __name__ == "__main__":
    run(main)
