"""The probability of a line error of `detailed` against the time spent collecting, by sampling period."""

import dataclasses

import equinox as eqx
import pandas as pd

import jaxtopo as jt
from experiments._frame import Experiment, run
from experiments._panels import add_legend, error_curve, panels
from experiments._scoring import SETTINGS, blind_cases, line_scores

SEED = 6
HOURS = (0.25, 0.5, 1, 2, 4, 8)


@eqx.filter_jit
@eqx.filter_vmap
def shortened(case: jt.Case, meters: jt.Meters, samples: int) -> jt.Case:
    """Each case as it stood after `samples`, so that one simulation serves every collection time."""
    voltage = case.readings.voltage_pu[: samples + 1]
    case = dataclasses.replace(
        case, readings=jt.Readings(voltage), noise_variance=meters.step_variance(voltage)
    )
    # The spectrum is for the longer window, and `detailed` does not read it.
    return eqx.tree_at(lambda case: case.load_spectrum, case, None)


def main(experiment: Experiment) -> None:
    counts = experiment.size([2, 6, 18], quick=[6])
    detailed, rows = jt.batched(jt.DetailedMethod()), []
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
                found = detailed(shortened(cases, jt.Meters.preset(meters), samples)).b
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
