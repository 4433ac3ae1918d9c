"""Are voltage steps Gaussian, and independent in time? Whole days on IEEE 123, as in the paper's Table II."""

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import stats

import jaxtopo as jt
from experiments._frame import Experiment, run
from experiments._panels import add_legend, panels

SEED = 2
PAPER_FAILURES = {5: 47, 15: 3, 30: 1, 60: 0}
BUSES = ("52", "114")
LAGS = range(13)


def failures(steps: Float[np.ndarray, "runs samples buses"]) -> Float[np.ndarray, " runs"]:
    """The buses whose standardized steps the Kolmogorov-Smirnov test rejects at the 5% level."""
    samples = steps.shape[1]
    excess = (
        stats.norm.cdf(np.sort(stats.zscore(steps, axis=1), axis=1)) - np.arange(samples)[:, None] / samples
    )
    distance = np.maximum(excess, 1 / samples - excess).max(axis=1)
    return (distance > stats.kstwo.isf(0.05, samples)).sum(axis=1)


def autocorrelation(series: Float[np.ndarray, "runs times"], lag: int) -> float:
    scaled = stats.zscore(series, axis=1)
    return float(np.sum(scaled[:, lag:] * scaled[:, : scaled.shape[1] - lag]) / scaled.size)


def main(experiment: Experiment) -> None:
    grid, runs = jt.feeder("ieee123"), experiment.size(50, quick=2)
    tests, correlations = [], []
    for meters in experiment.size(("paper", "noisy"), quick=("paper",)):
        cases = jt.simulate(
            jax.random.key(SEED),
            grid,
            runs=runs,
            samples=287,
            meters=meters,
            households=experiment.households,
        )
        squared = np.asarray(cases.readings.voltage_pu) ** 2
        for minutes, printed in PAPER_FAILURES.items():
            steps = np.diff(squared[:, :: minutes // 5], axis=1)
            low, median, high = np.quantile(failures(steps[..., ~grid.source]), [0.1, 0.5, 0.9])
            tests.append((meters, minutes, printed, median, low, high))
            for bus in BUSES:
                series = steps[..., grid.bus_index(bus)]
                correlations += [(meters, bus, minutes, lag, autocorrelation(series, lag)) for lag in LAGS]
    columns = ["meters", "period_minutes", "paper_failures", "median_failures", "10%", "90%"]
    experiment.table(pd.DataFrame(tests, columns=columns))

    data = pd.DataFrame(correlations, columns=["meters", "bus", "period_minutes", "lag", "autocorrelation"])
    figure, parts = panels(data, ["meters", "bus"], "{} meters, bus {}")
    for axes, panel in parts:
        for minutes, curve in panel.groupby("period_minutes"):
            axes.plot(curve.lag, curve.autocorrelation, label=f"every {minutes} min")
        axes.set(xlabel="Lag, in samples", ylabel="Autocorrelation of the steps")
    add_legend(figure)
    experiment.figure(figure, data, "autocorrelation")


if __name__ == "__main__":
    run(main)
