"""The lines' ratios of resistance to reactance, beside the paper's Table I."""

import numpy as np
import pandas as pd

import jaxtopo as jt
from experiments._frame import Experiment, run
from experiments._inputs import public_data
from jaxtopo.io.grids import import_grid

COLUMNS = ["feeder", "source", "min", "max", "mean", "std", "median"]
PAPER = {
    "ieee34": (1.00, 1.88, 1.41, 0.29, 1.37),
    "ieee37": (1.48, 2.70, 2.72, 0.45, 1.93),
    "ieee123": (0.42, 2.02, 0.74, 0.38, 0.97),
}


def summary(grid: jt.Grid) -> list[float]:
    """Over the feeder's own lines: no added ties, switches or transformers."""
    own = [line for line in grid.lines if line.closed and not (line.switch or line.transformer)]
    ratios = [line.r_ohm / line.x_ohm for line in own if line.x_ohm]
    return [float(f(ratios)) for f in (np.min, np.max, np.mean, np.std, np.median)]


def main(experiment: Experiment) -> None:
    grids = {name: jt.feeder(name) for name in ("ieee37", "ieee123")}
    if script := public_data("opendss/ieee34/ieee34Mod1.dss"):
        try:
            grids["ieee34"] = import_grid(script).grid
        except (jt.InputError, ImportError) as error:
            print(f"Left out IEEE 34: {error}")
    rows = []
    for name, printed in PAPER.items():
        rows.append([name, "paper", *printed])
        if name in grids:
            rows.append([name, "jaxtopo", *summary(grids[name])])
    experiment.table(pd.DataFrame(rows, columns=COLUMNS).round(2))


if __name__ == "__main__":
    run(main)
