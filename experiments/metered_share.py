"""The error of `posterior` against the share of buses that have a meter."""

import itertools

import pandas as pd

import jaxtopo as jt
from experiments._frame import Experiment, run
from experiments._panels import add_legend, panels
from experiments._scoring import posterior_runs, sweep_scores

SEED = 11


def main(experiment: Experiment) -> None:
    rows = []
    grid, samples = jt.feeder("ieee37"), experiment.size(50, quick=6)
    settings = itertools.product(("field", "noisy"), (0.2, 0.4, 0.7, 1.0))
    for meters, share in itertools.islice(settings, experiment.size(8, quick=1)):
        scenario = jt.Scenario(grid, meters=meters, metered_share=share, households=experiment.households)
        result = posterior_runs(scenario, SEED, experiment.size(50, quick=2), samples)
        expected = abs(result.per_run["b"] - result.per_run["probability"]).sum(axis=1).mean()
        rows.append(
            {"meters": meters, "metered_share": share, "expected_errors": expected} | sweep_scores(result)
        )

    data = pd.DataFrame(rows)
    figure, parts = panels(data, ["meters"], f"ieee37, {{}} meters, {samples} samples")
    for axes, panel in parts:
        share = panel.metered_share
        axes.plot(share, panel.mean_line_errors, label="errors made, with 95% interval")
        axes.fill_between(share, grid.n_lines * panel.low, grid.n_lines * panel.high, alpha=0.12, linewidth=0)
        axes.plot(share, panel.expected_errors, linestyle="--", label="errors that it expects")
        axes.set(xlabel="Share of buses metered", ylabel="Line errors per run", ylim=(0, None))
    add_legend(figure)
    experiment.figure(figure, data)


if __name__ == "__main__":
    run(main)
