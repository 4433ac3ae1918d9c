"""The baselines' settings. `python -m benchmarks.baselines` refits them, to the tuning trials' log loss."""

import json
from pathlib import Path
from typing import NamedTuple

FILE = Path(__file__).with_name("tuned.json")


class Tuned(NamedTuple):
    """One baseline's settings, for all grids alike.

    Attributes:
        lines: The weights of `line_features`, and last the log-odds that they tell nothing.
        lag: How many readings a step of the voltages spans, for the lines.
        meters: The weights of the features of a meter's places, and last the log-odds that one is right.
        meter_lag: The same as `lag`, for the meters.
        voters: How many of the most alike meters vote.
        less_mean: The share of all meters' mean step that is taken from each.
    """

    lines: list[float]
    lag: int = 1
    meters: list[float] | None = None
    meter_lag: int = 1
    voters: int = 5
    less_mean: float = 0.0


TUNED = {name: Tuned(**settings) for name, settings in json.loads(FILE.read_bytes()).items()}
