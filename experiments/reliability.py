"""Whether the probabilities of `posterior` mean what they say, over the lines that lie on a loop."""

import dataclasses
import itertools

import numpy as np
import pandas as pd

import jaxtopo as jt
from experiments._frame import Experiment, run
from experiments._panels import add_legend, panels
from experiments._scoring import posterior_runs

SEED = 9
EDGES = [0, 0.7, 0.9, 0.99, 1.0001]
METERS = {
    "field": jt.Meters.preset("field"),
    "noisy": jt.Meters.preset("noisy"),
    "both": dataclasses.replace(jt.Meters.preset("field"), noise=jt.Meters.preset("noisy").noise),
}


def main(experiment: Experiment) -> None:
    settings = [*itertools.product(experiment.feeders, ("field", "noisy"), (6, 12, 50))]
    settings += [("ieee37", "both", samples) for samples in (5, 12, 50)]
    frames, summary = [], []
    for feeder, meters, samples in experiment.size(settings, quick=[("ieee37", "noisy", 6)]):
        grid = jt.feeder(feeder)
        scenario = jt.Scenario(grid, meters=METERS[meters], households=experiment.households)
        runs = experiment.size(200 if feeder == "ieee37" else 50, quick=2)
        result = posterior_runs(scenario, SEED, runs, samples)
        b, closed, truth = (
            result.per_run[key][:, grid.on_loop].ravel() for key in ("b", "probability", "truth")
        )
        confidence, right = np.where(b, closed, 1 - closed), b == truth
        frames.append(
            pd.DataFrame({"meters": meters, "samples": samples, "confidence": confidence, "right": right})
        )
        summary.append(
            {"feeder": feeder, "meters": meters, "samples": samples, "runs": runs}
            | {"errors": (~right).sum(), "expected": round((1 - confidence).sum(), 1)}
            | {
                "sure_verdicts": (confidence >= 0.99).sum(),
                "sure_but_wrong": (~right[confidence >= 0.99]).sum(),
            }
            | {"poor_fits": result.flagged_runs["poor_fit"]}
        )
    experiment.table(pd.DataFrame(summary))

    verdicts = pd.concat(frames)
    verdicts["bin"] = pd.cut(verdicts.confidence, EDGES, right=False)
    groups = verdicts.groupby(["meters", "samples", "bin"], observed=True, sort=False)
    data = groups.agg(
        stated=("confidence", "mean"), right=("right", "mean"), verdicts=("right", "size")
    ).reset_index()
    figure, parts = panels(data, ["meters"], "{} meters", columns=3)
    for axes, panel in parts:
        axes.axline((1, 1), slope=1, color="0.6", linewidth=1, marker="")
        for samples, curve in panel[panel.verdicts >= experiment.size(10, quick=1)].groupby("samples"):
            curve = curve.sort_values("stated")
            axes.plot(
                curve.stated,
                curve.right,
                label="5 or 6 samples" if samples in (5, 6) else f"{samples} samples",
            )
        axes.set(xlabel="Stated probability", ylabel="Share right", xlim=(0.4, 1.02), ylim=(0.4, 1.02))
    add_legend(figure)
    experiment.figure(figure, data, "diagram")


if __name__ == "__main__":
    run(main)
