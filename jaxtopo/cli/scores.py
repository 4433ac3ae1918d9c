"""The report of a sweep."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from rich import box
from rich.console import RenderableType
from rich.table import Table

from jaxtopo.cli.terminal import Report
from jaxtopo.support.text import printable

if TYPE_CHECKING:
    from jaxtopo.sweeps import SweepResult


def sweep_report(results: Sequence["SweepResult"], heading: str, *closing: str) -> Report:
    """The results as JSON, and as a table of at most 80 columns."""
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
    below = ["", "In brackets: 95% confidence intervals.", *remarks, *closing]
    display: list[RenderableType] = [heading, "", table, *below]
    return Report({"results": [result.to_dict() for result in results]}, display)


def _errors(mean: float) -> str:
    """Two decimals, but never so few that some errors look like none."""
    return f"{mean:.1g}" if 0 < mean < 0.005 else f"{mean:.{2 if mean < 10 else 1}f}"


def _percent(share: float) -> str:
    """Whole per cent, with 0 and 100 kept for none and all."""
    return "<1" if 0 < share <= 0.005 else ">99" if 0.995 <= share < 1 else f"{100 * share:.0f}"
