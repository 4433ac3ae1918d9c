"""Scores, gathered chunk by chunk in memory that does not grow."""

import dataclasses
import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from jaxtyping import Int

from jaxtopo.errors import InputError
from jaxtopo.scoring.intervals import Z, share_interval
from jaxtopo.scoring.measures import Counts, LineRecords, MeterRecords, line_counts, meter_counts
from jaxtopo.scoring.totals import Difference, Measures, Totals
from jaxtopo.sweeps.chunks import Chunk, stacked


@dataclass(frozen=True, kw_only=True)
class SweepResult(Measures):
    """How one method did at one sample count, by the `Measures` of `score` and these.

    Intervals are at 95% confidence.

    Attributes:
        method: Its name in the sweep.
        samples: The number of voltage steps in each run.
        runs: The number of runs that were scored, failed ones included.
        failed_runs: Runs without a usable answer. Each counts as wrong on every line.
        unconverged_runs: Runs left out, for every method, because their power flow did not converge.
        line_error_rate: `mean_line_errors` as a share of all candidate lines.
        exact_rate: The share of runs with no error.
        flagged_runs: For each boolean field of the estimates, such as `poor_fit`, the runs that set it.
        has_probabilities: Whether it states any. Otherwise it is scored as sure of its `b`.
        differences: Its measures less those of each method before it, paired by run.
        compile_seconds: Wall time to trace and compile the method.
        solve_seconds: Wall time from readings to answers for all runs, without simulation or compilation.
        per_run: With `keep_runs`, arrays over the scored runs: `run` (the index), `truth`, `line_errors`,
            `b`, `ok`, and every other field that the estimates have, such as `relaxed` or `probability`.
    """

    method: str
    samples: int
    runs: int
    failed_runs: int
    unconverged_runs: int
    mean_line_errors_interval: tuple[float, float]
    line_error_rate: float
    line_error_rate_interval: tuple[float, float]
    exact_rate: float
    exact_rate_interval: tuple[float, float]
    flagged_runs: dict[str, int]
    has_probabilities: bool = False
    differences: tuple[Difference, ...] = field(default=(), compare=False)
    compile_seconds: float = field(compare=False)
    solve_seconds: float = field(compare=False)
    per_run: dict[str, np.ndarray] = field(default_factory=dict, compare=False, repr=False)

    def to_dict(self) -> dict[str, Any]:
        """All but `per_run` and `differences`, ready for JSON or a data frame."""
        fields = dataclasses.asdict(dataclasses.replace(self, per_run={}))
        del fields["per_run"], fields["differences"]
        return {"method": self.method, "samples": self.samples} | fields


def summary(results: Sequence[SweepResult]) -> dict[str, Any]:
    """A sweep as JSON."""
    paired = [
        {"samples": one.samples} | dataclasses.asdict(each) for one in results for each in one.differences
    ]
    return {"results": [result.to_dict() for result in results], "differences": paired}


class Tally:
    """The running totals of the method at `position`. Its sums are exact, so chunking cannot change them."""

    def __init__(self, position: int, lines: LineRecords, meters: MeterRecords, *, keep_runs: bool) -> None:
        self._position, self._lines, self._keep_runs = position, len(lines.closed), keep_runs
        self._records, self._meters, self.totals = lines, meters, Totals()
        self._seen, self._has_probabilities = 0, False
        self._histogram = np.zeros(self._lines + 1, dtype=np.int64)
        self._flagged: Counter[str] = Counter()
        self._seconds = np.zeros(2)
        self._kept: list[dict[str, np.ndarray]] = []

    def add(self, chunk: Chunk) -> None:
        """Score the runs that come next."""
        answer = {key: values[chunk.converged] for key, values in chunk.answers[self._position].items()}
        truth = chunk.truth[chunk.converged]
        run, ok = self._seen + np.flatnonzero(chunk.converged), answer["ok"]
        self._has_probabilities |= "probability" in answer
        counts = line_counts(self._records, truth, answer["b"], answer.get("probability", answer["b"]), ok)
        if chunk.places is not None:
            counts |= self._meter_counts(chunk.places[chunk.converged], answer)
        self.totals.add(run, counts)
        errors = counts["line_errors"].astype(int)
        self._histogram += np.bincount(errors, minlength=self._lines + 1)
        for key, values in answer.items():
            if key != "ok" and values.dtype == bool and values.ndim == 1:
                self._flagged[key] += int(values.sum())
        self._seconds += chunk.compile_seconds[self._position], chunk.solve_seconds[self._position]
        if self._keep_runs:
            self._kept.append(answer | {"run": run, "truth": truth, "line_errors": errors})
        self._seen += len(chunk)

    def _meter_counts(
        self, truth: Int[np.ndarray, "runs columns 2"], answer: dict[str, np.ndarray]
    ) -> Counts:
        place, chance = truth, np.full(truth.shape[:2], np.nan)
        if "meter_probability" in answer:
            chance = np.where(answer["ok"][:, None], answer["meter_probability"], np.nan)
            place = np.stack([answer["meter_bus"], answer["meter_phase"]], axis=2)
        return meter_counts(self._meters, truth, place, chance, truth[..., 0] >= 0)

    def result(self, method: str, samples: int, differences: tuple[Difference, ...]) -> SweepResult:
        """The scores so far."""
        runs, exact = int(self._histogram.sum()), int(self._histogram[0])
        if not runs:
            raise InputError(
                f"the power flow converged in none of the {self._seen} runs; "
                "the grid cannot carry these loads, so check its kv, ohms and load_kw"
            )
        mean, low, high = mean_interval(self._histogram)
        return SweepResult(
            method=method,
            samples=samples,
            runs=runs,
            failed_runs=int(self.totals["failed"]),
            unconverged_runs=self._seen - runs,
            mean_line_errors_interval=(low, high),
            line_error_rate=mean / self._lines,
            line_error_rate_interval=(low / self._lines, high / self._lines),
            exact_rate=exact / runs,
            exact_rate_interval=share_interval(exact, runs),
            flagged_runs=dict(self._flagged),
            has_probabilities=self._has_probabilities,
            differences=differences,
            compile_seconds=float(self._seconds[0]),
            solve_seconds=float(self._seconds[1]),
            per_run=stacked(self._kept) if self._kept else {},
            **self.totals.measures(),
        )


def mean_interval(histogram: np.ndarray) -> tuple[float, float, float]:
    """The mean m of counts with this histogram, and the μ that solve n (m - μ)² = z² φ μ.

    That is the score interval for counts whose variance is φ times their mean. Unlike m ± z s / √n it keeps
    its coverage when errors are rare, and does not shrink to a point when there are none.
    """
    counts, runs = np.arange(len(histogram)), int(histogram.sum())
    total = int(histogram @ counts)
    mean = total / runs
    # One imagined run with two errors, the fewest by which two trees differ, keeps φ defined.
    dispersion = (float(histogram @ (counts - mean) ** 2) + 4) / (total + 2)
    shift = Z**2 * dispersion / (2 * runs)

    def upper(m: float) -> float:
        return m + shift + math.sqrt(shift * (2 * m + shift))

    # A continuity correction: without it, one wrong run would rule out small means too often.
    lowered = max(total - 1, 0) / runs
    return mean, lowered**2 / upper(lowered), min(upper(mean), float(counts[-1]))
