"""From counts by case to measures with intervals, in memory that does not grow with the cases."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import lru_cache
from itertools import combinations
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from jaxtopo.scoring.intervals import ratio_interval, share_interval
from jaxtopo.scoring.measures import BINS, Counts, bin_column

_RESAMPLES, _BLOCK = 1000, 64
_QUANTUM = 2.0**-30
"""Sums of multiples of this are exact, so the order in which cases are added changes nothing."""
_MEANS = {
    "log_loss": ("log_loss", "cases"),
    "brier": ("brier", "cases"),
    "mean_line_errors": ("line_errors", "cases"),
    "meter_log_loss": ("meter_log_loss", "meter_cases"),
}
_PAIRED = _MEANS | {name: (name, "tree_cases") for name in ("found_branches", "false_branches")}
_SUMS = (
    *("verdicts", "wrong_verdicts", "undetermined", "differs", "wrong_differs", "confirmed"),
    *("wrong_confirmed", "misled", "meter_verdicts", "wrong_meter_verdicts", "undetermined_meters"),
    *("misfiled_meters", "found_meters", "wrong_phases", "wrong_places"),
)


@dataclass(frozen=True)
class Bin:
    """A row of the table of calibration: the answers on `"lines"` or `"meters"` within these probabilities.

    Attributes:
        expected: The errors that their probabilities expect.
        wrong: Those that there were.
        interval: Of the share that is wrong. It covers both Wilson's interval and that from resampling
            whole cases, since the second alone has no width where there was no error.
    """

    kind: str
    low: float
    high: float
    count: int
    expected: float
    wrong: int
    interval: tuple[float, float]


@dataclass(frozen=True, kw_only=True)
class Measures:
    """How good a method's answers were. A verdict is a probability of 0.95 or more.

    Attributes:
        log_loss: For each case, the sum over its lines of -log P(true state); and the mean of those.
        brier: The same for the squared error of the probability.
        mean_line_errors: The same for the entries of `b` that differ from the truth.
        verdicts: On all lines, as are `wrong_verdicts` and `undetermined`.
        differs: The verdicts against the records, of which `wrong_differs` are wrong.
        confirmed: Those for the records, on lines that could be otherwise; likewise `wrong_confirmed`.
        misled: The cases with a wrong verdict on a line.
        meter_log_loss: The log loss of the meters' places; None if the method judged none.
        misfiled_meters: Those whose true bus or phase is not the recorded one.
        found_meters: Those of them that have a right verdict.
        wrong_phases: The meters whose likeliest phase is wrong; likewise `wrong_places` for the bus.
        calibration: Stated probabilities against errors.
    """

    log_loss: float = 0.0
    log_loss_interval: tuple[float, float] | None = None
    brier: float = 0.0
    mean_line_errors: float = 0.0
    verdicts: int = 0
    wrong_verdicts: int = 0
    undetermined: int = 0
    differs: int = 0
    wrong_differs: int = 0
    confirmed: int = 0
    wrong_confirmed: int = 0
    misled: int = 0
    meter_log_loss: float | None = None
    meter_verdicts: int = 0
    wrong_meter_verdicts: int = 0
    undetermined_meters: int = 0
    misfiled_meters: int = 0
    found_meters: int = 0
    wrong_phases: int = 0
    wrong_places: int = 0
    calibration: tuple[Bin, ...] = ()


@dataclass(frozen=True)
class Difference:
    """A measure of `method` less that of `against`, on the same cases. Below zero, `method` is better."""

    method: str
    against: str
    measure: str
    mean: float
    interval: tuple[float, float] | None


class Totals:
    """One method's counts, summed over the cases and over resamples of them.

    A resample holds each case a Poisson number of times, which depends on the case's number alone. So cases
    can be added as they come, and the resamples of two methods are paired.
    """

    def __init__(self) -> None:
        self._sums: dict[str, np.ndarray] = defaultdict(lambda: np.zeros(1 + _RESAMPLES))

    def add(self, numbers: Int[np.ndarray, " cases"], counts: Counts) -> None:
        """Add the cases with these numbers."""
        if len(numbers):
            weights = np.array([_weights(number // _BLOCK)[number % _BLOCK] for number in numbers.tolist()])
            values = np.round(np.array([*counts.values()]) / _QUANTUM) * _QUANTUM
            for key, sums in zip(counts, values @ weights, strict=True):
                self._sums[key] += sums

    def __getitem__(self, key: str) -> float:
        return float(self._sums[key][0])

    def measures(self) -> dict[str, Any]:
        """The fields of `Measures`."""
        means = {
            name: self[above] / self[below] for name, (above, below) in _MEANS.items() if self._has(name)
        }
        interval = ratio_interval(self._sums["log_loss"][1:], self._sums["cases"][1:], self["cases"])
        sums = {key: int(self[key]) for key in _SUMS}
        return means | sums | {"log_loss_interval": interval, "calibration": tuple(self._calibration())}

    def less(self, other: "Totals") -> Iterator[tuple[str, float, tuple[float, float] | None]]:
        """For each mean that both have, the difference and its interval."""
        for name, (above, below) in _PAIRED.items():
            if self._has(name) and other._has(name):
                gap, cases = self._sums[above] - other._sums[above], self._sums[below]
                yield name, float(gap[0] / cases[0]), ratio_interval(gap[1:], cases[1:], cases[0])

    def _has(self, mean: str) -> bool:
        return self["judged_meters" if mean == "meter_log_loss" else _PAIRED[mean][1]] > 0

    def _calibration(self) -> Iterator[Bin]:
        for kind, cases in (("lines", self["cases"]), ("meters", self["meter_cases"])):
            for low, high in BINS:
                count, expected, wrong = (
                    self._sums[bin_column(kind, low, what)] for what in ("count", "expected", "wrong")
                )
                if count[0]:
                    ends = share_interval(int(wrong[0]), int(count[0]))
                    both = (*ends, *(ratio_interval(wrong[1:], count[1:], cases) or ()))
                    interval = min(both), max(both)
                    yield Bin(kind, low, high, int(count[0]), float(expected[0]), int(wrong[0]), interval)


def differences(totals: Mapping[str, Totals]) -> tuple[Difference, ...]:
    """Each method against every one before it."""
    return tuple(
        Difference(method, against, *found)
        for against, method in combinations(totals, 2)
        for found in totals[method].less(totals[against])
    )


@lru_cache(maxsize=16)
def _weights(block: int) -> Float[np.ndarray, "cases resamples"]:
    """How often each case of a block is in the set itself, which is once, and in each resample."""
    return np.column_stack([np.ones(_BLOCK), np.random.default_rng(block).poisson(1, (_BLOCK, _RESAMPLES))])
