"""The Spanish feeders as one utility: a model with ties, a day of exports solved by OpenDSS, and the truth.

Each feeder has a tie between two of its branches if it has two, and each transformer one more. The records of
the lengths are 20% off, some open points have moved, and some meters are filed on a wrong phase.
"""

import argparse
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.harness import SEED
from benchmarks.metering import MARGIN, Export, Solved, exported, source_drift
from benchmarks.opendss_feeders import open_ties
from benchmarks.trials.homes import draw_homes
from benchmarks.trials.networks import Lengths, Script
from benchmarks.trials.streets import TRANSFORMER, mains_of, spanish_commands, spanish_feeders, tie_properties
from jaxtopo.errors import InputError

_READINGS, _FILES, _SEED = 288, 4, SEED + 1
_MOVED_PER_FEEDER, _WRONG_PHASES = 0.2, 0.03


def write_utility(
    folder: Path, *, wanted: Callable[[int], bool] = bool, most: int | None = None, readings: int = _READINGS
) -> None:
    """Of the first feeders whose number of meters is `wanted`. With `most`, each has its own transformer."""
    rng, feeders = np.random.default_rng(_SEED), spanish_feeders().values()
    groups = [
        [one for one in own if wanted(sum(len(c["phases"]) for c in one["customers"]))] for own in feeders
    ]
    groups = [[one] for own in groups for one in own][:most] if most else [own for own in groups if own]
    script, ties = ["New Circuit.utility basekv=20 bus1=mv pu=1.03 mvasc3=300 mvasc1=300"], list[str]()
    for number, own in enumerate(groups, 1):
        busbar = f"t{number}"
        each = [list(spanish_commands(f"{busbar}f{i}_", one, busbar)) for i, one in enumerate(own, 1)]
        script += [
            f"New Transformer.{busbar} buses=[mv {busbar}] {TRANSFORMER}",
            *(c for one in each for c in one),
        ]
        for commands in [*each, *([each[0] + each[1]] if each[1:] else [])]:
            ties += tie_properties(mains_of(commands), 1, rng)
    script += ["Set voltagebases=[20 0.4]", "Calcvoltagebases", *open_ties(dict.fromkeys(ties))]

    with tempfile.TemporaryDirectory() as scratch:
        network, times = Script(script, Path(scratch), homes=None, switches_only=False), readings + MARGIN
        state = network.exchanged(max(round(_MOVED_PER_FEEDER * sum(map(len, groups))), 1), rng)
        demand = draw_homes(network.customers, "reporting", times, 5, rng, pv=True, large=False)
        if (flow := network.solve(state, Lengths(0.2, _SEED), demand, source_drift(times, rng))) is None:
            raise InputError("the power flow did not converge")
    (folder / "exports").mkdir(parents=True)
    seen = network.meters, flow.voltage_pu, flow.kva.real, flow.service_kw, demand.first_step
    _, wide, meters, _ = exported(Solved(network.write(folder, None), *seen, {}), Export(), _SEED, 0)
    for number, rows in enumerate(np.array_split(np.arange(len(wide)), _FILES), 1):
        long = (
            wide.iloc[rows]
            .melt("time", var_name="meter", value_name="voltage_pu")
            .sort_values("time", kind="stable")
        )
        long.to_parquet(folder / "exports" / f"part-{number}.parquet", index=False)
    pd.DataFrame({"line": [*state], "closed": [*map(int, state.values())]}).to_csv(
        folder / "truth.csv", index=False
    )
    meters.to_csv(folder / "true_meters.csv", index=False)
    single = ~meters["meter"].str.contains("_[abc]$") & (rng.random(len(meters)) < _WRONG_PHASES)
    meters.loc[single, "phase"] = [
        rng.choice([p for p in "abc" if p != one]) for one in meters["phase"][single]
    ]
    meters.to_csv(folder / "meters.csv", index=False)


if __name__ == "__main__":
    parser = argparse.ArgumentParser("python -m benchmarks.utility", description=__doc__)
    parser.add_argument("folder", type=Path, metavar="DIR")
    write_utility(parser.parse_args().folder)
