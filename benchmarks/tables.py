"""Write the docs' tables of accuracy from the stored scores, after storing any new ones.

A table stands between the lines `<!-- table: NAME -->` and `<!-- end -->`.
"""

import argparse
import re
from collections.abc import Callable, Iterable, Sequence
from functools import cache, partial
from pathlib import Path
from typing import get_type_hints

import pandas as pd

import jaxtopo as jt
from benchmarks.release import COMMIT
from jaxtopo.cli.measures import with_interval
from jaxtopo.constants import CONSTANTS, TREE_CONSTANTS, TUNED, Constants, TreeConstants
from jaxtopo.scoring.totals import Difference

ROOT = Path(__file__).parents[1]
PAGES = (
    ROOT / "README.md",
    ROOT / "docs/performance.md",
    ROOT / "docs/posterior.md",
    ROOT / "docs/discover.md",
)
STORED = ROOT / "benchmarks/scores"

_VERIFY, _RELEASE, _BASELINES = "verify", "release", ("records", "variance-tree", "vote", "regression")
_NO_GRID = "no-grid.csv"
_TABLE = re.compile(r"(<!-- table: (\S+) -->\n).*?(<!-- end -->)", re.DOTALL)


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.tables", description=__doc__)
    about = "the cases.csv of jaxtopo score, or the table of the benchmark accuracy"
    parser.add_argument("new", nargs="*", type=Path, metavar="CSV", help=about)
    for table in map(pd.read_csv, parser.parse_args().new):
        if "case" not in table:
            table.to_csv(STORED / "accuracy.csv", index=False)
            continue
        if "tree_cases" in table:
            table.to_csv(STORED / _NO_GRID, index=False, float_format="%.6g")
            continue
        for method, rows in table.groupby("method"):
            rows.to_csv(STORED / f"{method}.csv", index=False, float_format="%.6g")
    for page in PAGES:
        page.write_text(rewritten(page), encoding="utf-8")


def rewritten(page: Path) -> str:
    """The text of a page, with its tables as the stored scores have them."""
    return _TABLE.sub(
        lambda found: found[1] + TABLES[found[2]]() + found[3], page.read_text(encoding="utf-8")
    )


@cache
def _scores(*methods: str) -> jt.Scores:
    tables = (pd.read_csv(STORED / f"{name}.csv", dtype={"version": str}) for name in methods)
    return jt.Scores.from_cases(pd.concat(tables, ignore_index=True))


def _markdown(headers: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = (headers, ["---"] * len(headers), *rows)
    return "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)


def _name(result: jt.ScoreResult) -> str:
    return f"`verify` at `{COMMIT[:7]}`" if result.method == _RELEASE else f"`{result.method}`"


def _lines(one: jt.ScoreResult) -> list[str]:
    wrong = f"{one.wrong_differs} of {one.differs:,}", f"{one.wrong_confirmed} of {one.confirmed:,}"
    return [*wrong, f"{one.undetermined:,}"]


_LINES = ("Wrong `differs`", "Wrong `confirmed`", "Undetermined")


def _gap(differences: Iterable[Difference], method: str, measure: str = "log_loss") -> str:
    """`verify` less this method."""
    found = next(
        one for one in differences if (one.method, one.against, one.measure) == (_VERIFY, method, measure)
    )
    return with_interval(found.mean, found.interval)


def _overall() -> str:
    scores = _scores(*_BASELINES, _RELEASE, _VERIFY)
    rows = [
        (
            _name(one),
            one.cases,
            f"{one.log_loss:.2f}",
            "" if one.method == _VERIFY else _gap(scores.differences, one.method),
            f"{one.brier:.2f}",
            *_lines(one),
            f"{one.mean_line_errors:.2f}",
        )
        for one in reversed(scores.results)
    ]
    return _markdown(
        ("Method", "Cases", "Log loss", "`verify` less this", "Brier", *_LINES, "Line errors"), rows
    )


def _by_family() -> list[tuple[jt.ScoreResult, jt.ScoreResult, str]]:
    """`verify`, the best baseline and their difference; first the family in which `verify` gains most."""
    scores, rows = _scores(*_BASELINES, _VERIFY), []
    for family, differences in scores.family_differences.items():
        *baselines, own = (one for one in scores.families if one.family == family)
        best = min(baselines, key=lambda one: one.log_loss)
        rows.append((own, best, _gap(differences, best.method)))
    return sorted(rows, key=lambda row: row[0].log_loss / row[1].log_loss)


def _families() -> str:
    earlier = _scores(_RELEASE, _VERIFY).family_differences
    rows = [
        (
            *(
                f"`{own.family}`",
                own.cases,
                f"{own.log_loss:.2f}",
                f"{best.log_loss:.2f}, {_name(best)}",
                gap,
                _gap(earlier[str(own.family)], _RELEASE),
            ),
            *(*_lines(own), own.poor_fits, own.failed),
        )
        for own, best, gap in _by_family()
    ]
    headers = (
        "Family",
        "Cases",
        "Log loss",
        "Best baseline",
        "Less that",
        "Less the release",
        *_LINES,
        "Poor fits",
        "Failed",
    )
    return _markdown(headers, rows)


def _headline() -> str:
    (*baselines, whole), (best, *_, worst) = _scores(*_BASELINES, _VERIFY).results, _by_family()
    named = (
        ("All", whole, min(baselines, key=lambda one: one.log_loss)),
        (f"The best family, `{best[0].family}`", *best[:2]),
        (f"The worst, `{worst[0].family}`", *worst[:2]),
    )
    rows = [
        (name, own.cases, *_lines(own), f"{own.log_loss:.2f}", f"{rival.log_loss:.2f}")
        for name, own, rival in named
    ]
    return _markdown(("Trials", "Cases", *_LINES, "Log loss", "That of the best baseline"), rows)


def _calibration() -> str:
    rows = [
        (row.kind.title(), f"{row.low:g} to {row.high:g}", f"{row.count:,}", f"{row.expected:.1f}", row.wrong)
        for row in _scores(_VERIFY).results[0].calibration
    ]
    return _markdown(("On", "Stated probability", "Answers", "Errors expected", "Wrong"), rows)


def _meters() -> str:
    scores = _scores(*_BASELINES, _RELEASE, _VERIFY)
    rows = [
        (
            _name(one),
            f"{one.meter_log_loss:.1f}",
            "" if one.method == _VERIFY else _gap(scores.differences, one.method, "meter_log_loss"),
            f"{one.wrong_meter_verdicts} of {one.meter_verdicts:,}",
            *(one.undetermined_meters, f"{one.found_meters} of {one.misfiled_meters}"),
            *(one.wrong_phases, one.wrong_places),
        )
        for one in reversed(scores.results)
        if one.meter_log_loss is not None
    ]
    counts = ("Wrong verdicts", "Undetermined", "Mistakes found", "Wrong phases", "Wrong buses")
    return _markdown(("Method", "Log loss", "`verify` less this", *counts), rows)


def _sweeps(extra_lines: int) -> str:
    """Line errors on IEEE 37 / IEEE 123."""
    table = pd.read_csv(STORED / "accuracy.csv").query(f"extra_lines == {extra_lines}")
    errors, presets = table.groupby(["method", "meters"]).mean_line_errors, table.meters.unique()
    cells = errors.agg(lambda both: " / ".join(f"{one:.2f}" for one in both))
    rows = ((f"`{name}`", *(cells.get((name, one), "") for one in presets)) for name in table.method.unique())
    return _markdown(("Method", *(f"`{one}`" for one in presets)), rows)


def _constants() -> str:
    rows = (
        (f"`{name}`", f"{getattr(CONSTANTS, name):g}", *hint.__metadata__, "Tuned" * (name in TUNED))
        for name, hint in get_type_hints(Constants, include_extras=True).items()
    )
    return _markdown(("Name", "Value", "Unit", "Reason", ""), rows)


def _tree_constants() -> str:
    hints = get_type_hints(TreeConstants, include_extras=True).items()
    rows = ((f"`{name}`", f"{getattr(TREE_CONSTANTS, name):g}", *hint.__metadata__) for name, hint in hints)
    return _markdown(("Name", "Value", "Unit", "Reason"), rows)


def _discovery(by: str) -> str:
    """`discover` by family or by country, or every method on all cases."""
    cases = pd.read_csv(STORED / _NO_GRID, dtype={"version": str})
    if by == "country":
        cases["family"] = ["Australia" if int(name[-3:]) % 2 else "Spain" for name in cases["case"]]
    scores = jt.Scores.from_cases(cases if by == "method" else cases[cases["method"] == "discover"])

    def row(one: jt.ScoreResult) -> list[str]:
        trees, meters = one.trees, one.meter_verdicts + one.undetermined_meters
        assert trees
        return [
            one.family if by == "country" and one.family else f"`{one.family or one.method}`",
            f"{1 - (one.wrong_places + one.wrong_phases) / meters:.1%}",
            f"{one.wrong_meter_verdicts} of {one.meter_verdicts:,}",
            f"{trees.clear_branches:,}",
            *(f"{count / trees.clear_branches:.0%}" for count in (trees.found_branches, trees.sure_branches)),
            f"{trees.false_branches:,} of {trees.stated_branches:,}",
            f"{one.wrong_differs} of {one.differs:,}",
            *("" if share is None else f"{share:.1%}" for share in (trees.ohm_error, trees.covered)),
        ]

    counts = (
        "Clear branches",
        "Found",
        "Sure",
        "False",
        "False and sure",
        "Error in ohms",
        "Within interval",
    )
    headers = (by.title(), "Right group", "Wrong and sure", *counts)
    return _markdown(headers, map(row, scores.results if by == "method" else scores.families))


TABLES: dict[str, Callable[[], str]] = {
    "constants": _constants,
    "tree-constants": _tree_constants,
    **{f"discovery-{by}": partial(_discovery, by) for by in ("family", "country", "method")},
    "headline": _headline,
    "overall": _overall,
    "families": _families,
    "calibration": _calibration,
    "meters": _meters,
    "sweeps": lambda: _sweeps(0),
    "sweeps-meshed": lambda: _sweeps(2),
}

if __name__ == "__main__":
    main()
