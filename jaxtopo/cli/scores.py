"""The reports of `sweep` and `score`."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from rich import box
from rich.console import RenderableType
from rich.table import Table

from jaxtopo.cli.measures import calibration_table, difference_table, measure_tables, numbers
from jaxtopo.cli.terminal import Report
from jaxtopo.support.text import counted, printable

if TYPE_CHECKING:
    from jaxtopo.scoring.results import Scores
    from jaxtopo.scoring.totals import Difference
    from jaxtopo.sweeps import SweepResult


def sweep_report(results: Sequence["SweepResult"], heading: str, *closing: str) -> Report:
    """The results as JSON, and as a table of at most 80 columns."""
    from jaxtopo.sweeps.results import summary

    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=0)
    table.add_column("method", overflow="fold")
    for header in ("samples", "line errors per run", "exact runs", "compile", "solve"):
        table.add_column(f" {header}", justify="right", no_wrap=True)
    remarks = []
    for result in results:
        low, high = result.mean_line_errors_interval
        fewest, most = result.exact_rate_interval
        table.add_row(
            printable(result.method),
            str(result.samples),
            f"{_errors(result.mean_line_errors)} ({_errors(low)}-{_errors(high)})",
            f"{_percent(result.exact_rate)}% ({_percent(fewest)}-{_percent(most)})".rjust(14),
            f"{result.compile_seconds:.1f}s",
            f"{result.solve_seconds:.{2 if result.solve_seconds < 100 else 0}f}s",
        )
        counts = {"failed": result.failed_runs} | result.flagged_runs
        which = f"{result.method}, {result.samples} samples"
        remarks += [
            f"{which}: {flag.replace('_', ' ')} in {count} of {result.runs} runs."
            for flag, count in counts.items()
            if count
        ]
    display: list[RenderableType] = [heading, "", table]
    for samples in dict.fromkeys(result.samples for result in results):
        own = {result.method: result for result in results if result.samples == samples}
        paired = [one for result in own.values() for one in result.differences]
        if any(result.has_probabilities for result in own.values()):
            display += ["", f"At {samples} samples:", *measure_tables(own)]
            display += _against(paired, results[0].method)
    return Report(
        summary(results), [*display, "", "In brackets: 95% confidence intervals.", *remarks, *closing]
    )


def score_report(scores: "Scores", out: Path | None) -> Report:
    """The scores as JSON, and as tables."""
    results, first = {result.method: result for result in scores.results}, scores.results[0]
    rows = [
        (
            name,
            f"{one.mean_line_errors:.2f}",
            *map(str, (one.misled, one.poor_fits, one.failed)),
            f"{one.seconds / one.cases:.2f}",
        )
        for name, one in results.items()
    ]
    display: list[RenderableType] = [
        f"{counted(first.cases, 'case')}. A verdict is a probability of 0.95 or more. Losses are per case.",
        *(_tree_tables(scores) if first.trees else measure_tables(results)),
        numbers(("method", "line errors", "cases misled", "poor fits", "failed", "seconds\na case"), rows),
        calibration_table(results),
    ]
    if len(scores.family_differences) > 1:
        losses = {(one.family, one.method): one.log_loss for one in scores.families}
        families = [
            (f"{one.family} ({one.cases})", *(f"{losses[one.family, name]:.2f}" for name in results))
            for one in scores.families
            if one.method == first.method
        ]
        display.append(numbers(("log loss by family (cases)", *map(printable, results)), families))
    display += [
        *_against(scores.differences, first.method),
        "In brackets: 95% intervals, from resampling cases.",
    ]
    display += [f"Every answer, the scores by case and a plot are in {out}."] if out else []
    return Report(
        scores.to_dict(), [*display, *(f"Note: {note}" for note in scores.warnings)], scores.warnings
    )


def _tree_tables(scores: "Scores") -> Iterator[RenderableType]:
    """By family, if there are several."""
    branches, meters = [], []
    for one in (*scores.results, *(scores.families if len(scores.family_differences) > 1 else ())):
        trees = one.trees
        assert trees
        name, every = (
            f"{one.family}: {one.method}" if one.family else one.method,
            one.meter_verdicts + one.undetermined_meters,
        )
        found = (
            f"{count} of {trees.clear_branches}" for count in (trees.found_branches, trees.sure_branches)
        )
        false = f"{trees.false_branches} of {trees.stated_branches}", f"{one.wrong_differs} of {one.differs}"
        ohms = ("" if share is None else f"{share:.1%}" for share in (trees.ohm_error, trees.covered))
        branches.append((name, *found, *false))
        right = f"{every - one.wrong_places - one.wrong_phases} of {every}"
        meters.append((name, right, f"{one.wrong_meter_verdicts} of {one.meter_verdicts}", *ohms))
    yield numbers(("branches", "clear,\nfound", "clear,\nsure", "false", "false\nand sure"), branches)
    yield numbers(("meters", "right group", "wrong\nverdicts", "error\nin ohms", "within\ninterval"), meters)


def _against(differences: Sequence["Difference"], first: str) -> list[RenderableType]:
    table = list(difference_table(differences, first))
    return [f"Each method less {first}; below zero is better:", *table] if table else []


def _errors(mean: float) -> str:
    """Two decimals, but never so few that some errors look like none."""
    return f"{mean:.1g}" if 0 < mean < 0.005 else f"{mean:.{2 if mean < 10 else 1}f}"


def _percent(share: float) -> str:
    """Whole per cent, with 0 and 100 kept for none and all."""
    return "<1" if 0 < share <= 0.005 else ">99" if 0.995 <= share < 1 else f"{100 * share:.0f}"
