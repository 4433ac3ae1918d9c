"""Scores, gathered chunk by chunk in memory that does not grow."""

import dataclasses
import math
from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxtopo.errors import InputError
from jaxtopo.sweeps.chunks import Chunk, stacked

_Z = 1.959963984540054


@dataclass(frozen=True, kw_only=True)
class SweepResult:
    """How one method did at one sample count. Intervals are at 95% confidence.

    Attributes:
        method: Its name in the sweep.
        samples: The number of voltage steps in each run.
        runs: The number of runs that were scored, failed ones included.
        failed_runs: Runs without a usable answer. Each counts as wrong on every line.
        unconverged_runs: Runs left out, for every method, because their power flow did not converge.
        mean_line_errors: Entries of `b` that differ from the truth, per run.
        line_error_rate: The same, as a share of all candidate lines.
        exact_rate: The share of runs with no error.
        flagged_runs: For each boolean field of the estimates, such as `poor_fit`, the runs that set it.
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
    mean_line_errors: float
    mean_line_errors_interval: tuple[float, float]
    line_error_rate: float
    line_error_rate_interval: tuple[float, float]
    exact_rate: float
    exact_rate_interval: tuple[float, float]
    flagged_runs: dict[str, int]
    compile_seconds: float = field(compare=False)
    solve_seconds: float = field(compare=False)
    per_run: dict[str, np.ndarray] = field(default_factory=dict, compare=False, repr=False)

    def to_dict(self) -> dict[str, Any]:
        """Everything but `per_run`, ready for JSON or a data frame."""
        return {key.name: getattr(self, key.name) for key in dataclasses.fields(self) if key.repr}


class Tally:
    """The running totals of the method at `position`. They are integers, so chunking cannot change them."""

    def __init__(self, position: int, lines: int, *, keep_runs: bool) -> None:
        self._position, self._lines, self._keep_runs = position, lines, keep_runs
        self._seen = self._failed = 0
        self._histogram = np.zeros(lines + 1, dtype=np.int64)
        self._flagged: Counter[str] = Counter()
        self._seconds = np.zeros(2)
        self._kept: list[dict[str, np.ndarray]] = []

    def add(self, chunk: Chunk) -> None:
        """Score the runs that come next."""
        answer = {key: values[chunk.converged] for key, values in chunk.answers[self._position].items()}
        truth = chunk.truth[chunk.converged]
        errors = np.where(answer["ok"], (answer["b"] != truth).sum(axis=1), self._lines)
        self._histogram += np.bincount(errors, minlength=self._lines + 1)
        self._failed += int((~answer["ok"]).sum())
        for key, values in answer.items():
            if key != "ok" and values.dtype == bool and values.ndim == 1:
                self._flagged[key] += int(values.sum())
        self._seconds += chunk.compile_seconds[self._position], chunk.solve_seconds[self._position]
        if self._keep_runs:
            run = self._seen + np.flatnonzero(chunk.converged)
            self._kept.append(answer | {"run": run, "truth": truth, "line_errors": errors})
        self._seen += len(chunk)

    def result(self, method: str, samples: int) -> SweepResult:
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
            failed_runs=self._failed,
            unconverged_runs=self._seen - runs,
            mean_line_errors=mean,
            mean_line_errors_interval=(low, high),
            line_error_rate=mean / self._lines,
            line_error_rate_interval=(low / self._lines, high / self._lines),
            exact_rate=exact / runs,
            exact_rate_interval=share_interval(exact, runs),
            flagged_runs=dict(self._flagged),
            compile_seconds=float(self._seconds[0]),
            solve_seconds=float(self._seconds[1]),
            per_run=stacked(self._kept) if self._kept else {},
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
    shift = _Z**2 * dispersion / (2 * runs)

    def upper(m: float) -> float:
        return m + shift + math.sqrt(shift * (2 * m + shift))

    # A continuity correction: without it, one wrong run would rule out small means too often.
    lowered = max(total - 1, 0) / runs
    return mean, lowered**2 / upper(lowered), min(upper(mean), float(counts[-1]))


def share_interval(hits: int, runs: int) -> tuple[float, float]:
    """Wilson's interval for a share."""

    def lower(count: int) -> float:
        spread = _Z * math.sqrt(count * (runs - count) / runs + _Z**2 / 4)
        return count**2 / runs / (count + _Z**2 / 2 + spread)

    return lower(hits), 1 - lower(runs - hits)
