"""The answer of `score`, which follows from a table with a row for each method and case."""

from dataclasses import asdict, dataclass, field, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxtopo.scoring.totals import Difference, Measures, Totals, differences

if TYPE_CHECKING:
    from matplotlib.figure import Figure

LABELS = ("method", "version", "family", "case", "failure")
"""The columns of the table that are not counts."""


@dataclass(frozen=True)
class TreeMeasures:
    """Of cases with no grid.

    Attributes:
        found_branches: The clear ones that were stated at all; `sure_branches` at 0.95 or more.
        false_branches: Of the `stated_branches`, at any probability. `wrong_differs` has the sure ones.
        ohm_error: The median over the cases of the median relative error of a meter's resistance.
        covered: The share of the meters whose true resistance is within their interval.
    """

    clear_branches: int
    found_branches: int
    sure_branches: int
    stated_branches: int
    false_branches: int
    ohm_error: float | None
    covered: float | None

    @classmethod
    def of(cls, rows: pd.DataFrame) -> "TreeMeasures":
        """From one method's rows."""
        counts = (int(rows[one.name].sum()) for one in fields(cls)[:-2])
        own = rows[rows["meters_in_ohms"] > 0]
        if not len(own):
            return cls(*counts, None, None)  # type: ignore[call-arg]
        return cls(
            *counts,
            float(own["ohm_error"].median()),
            float(own["covered_meters"].sum() / own["meters_in_ohms"].sum()),
        )  # type: ignore[call-arg]


@dataclass(frozen=True, kw_only=True)
class ScoreResult(Measures):
    """How one method did, on all cases or on a family.

    Attributes:
        cases: How many were scored, failed ones included.
        failed: Those without an answer. Each has 0.5 for every line, and is wrong on all in its topology.
        poor_fits: Those on which the method said that nothing explains the readings.
        seconds: Wall time from the files to the answers, for all cases together.
        trees: None unless the cases have no grid.
    """

    method: str
    family: str | None = None
    cases: int
    failed: int
    poor_fits: int
    seconds: float
    trees: TreeMeasures | None = None


@dataclass(frozen=True, eq=False)
class Scores:
    """Methods scored on the same cases.

    Attributes:
        results: One for each method.
        families: One for each family and method.
        differences: Each method against every one before it, paired by case.
        family_differences: The same within each family.
        cases: A row for each method and case: `method`, `version`, `family`, `case`, `failure`, and counts.
        warnings: Every failure, and what was not resumed.
    """

    results: tuple[ScoreResult, ...]
    families: tuple[ScoreResult, ...]
    differences: tuple[Difference, ...]
    family_differences: dict[str, tuple[Difference, ...]]
    cases: pd.DataFrame = field(repr=False)
    warnings: tuple[str, ...] = ()

    @classmethod
    def from_cases(cls, cases: pd.DataFrame, warnings: tuple[str, ...] = ()) -> "Scores":
        """The scores of such a table, on the cases that every method in it has."""
        shared = cases.groupby("case").method.transform("nunique") == cases.method.nunique()
        cases, families, within = cases[shared], [], {}
        for family, rows in cases.groupby("family", sort=False):
            results, within[family] = _summary(rows, family)
            families += results
        results, paired = _summary(cases, None)
        return cls(tuple(results), tuple(families), paired, within, cases, warnings)

    def to_dict(self) -> dict[str, Any]:
        """What `jaxtopo score --json` prints."""
        failed = self.cases[self.cases.failed > 0]
        return {
            "results": [_plain(result) for result in self.results],
            "families": [{"family": result.family} | _plain(result) for result in self.families],
            "differences": [*map(asdict, self.differences)],
            "family_differences": [
                {"family": family} | asdict(one)
                for family, found in self.family_differences.items()
                for one in found
            ],
            "failures": failed[["method", "case", "failure"]].to_dict("records"),
            "warnings": list(self.warnings),
        }

    def plot(self, path: str | Path | None = None) -> "Figure":
        """Draw the calibration of every method, and write it to `path` if one is given."""
        from jaxtopo.reports.plots import plot_calibration

        return plot_calibration(self.results, path=path)


def _summary(cases: pd.DataFrame, family: str | None) -> tuple[list[ScoreResult], tuple[Difference, ...]]:
    totals, results = {}, []
    for method, rows in cases.groupby("method", sort=False):
        counts = rows.sort_values("case").drop(columns=list(LABELS)).fillna(0)
        totals[method] = own = Totals()
        own.add(np.arange(len(rows)), {key: counts[key].to_numpy(float) for key in counts})
        whole: dict[str, Any] = {key: int(own[key]) for key in ("cases", "failed", "poor_fits")}
        whole["trees"] = TreeMeasures.of(rows) if own["tree_cases"] else None
        results.append(
            ScoreResult(method=method, family=family, seconds=own["seconds"], **whole, **own.measures())
        )
    return results, differences(totals)


def _plain(result: ScoreResult) -> dict[str, Any]:
    whole = asdict(result)
    del whole["family"]
    return {key: whole[key] for key in ("method", "cases")} | whole
