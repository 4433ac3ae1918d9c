"""The two streams: a command's report on standard output, and all else on standard error."""

import json
import os
import sys
import time
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext, redirect_stdout
from typing import Any, NamedTuple

from rich import box
from rich.console import Console, RenderableType
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn
from rich.table import Table
from rich.text import Text

from jaxtopo.support.text import printable

_SECONDS_BETWEEN_LINES = 10


class Report(NamedTuple):
    """A command's answer: `data` under `--json`, and otherwise `display`, in which strings are plain text.

    Its `warnings` are part of both, and under `--json` go to standard error too. `held` is
    left once the report is printed, and sees any failure to print it.
    """

    data: dict[str, Any]
    display: Sequence[RenderableType]
    warnings: Sequence[str] = ()
    held: AbstractContextManager[Any] = nullcontext()


def show(report: Report, *, as_json: bool) -> None:
    """Print a report on standard output."""
    if as_json:
        for warning in report.warnings:
            tell("warning", warning)
        print(json.dumps(report.data, indent=2, allow_nan=False))
        return
    console = _console(stderr=False)
    # Rendered apart from writing, because rich answers a closed pipe by exiting with status 1.
    with console.capture() as captured:
        for part in report.display:
            console.print(printable(part) if isinstance(part, str) else part)
    sys.stdout.write(captured.get().encode(console.encoding, "backslashreplace").decode(console.encoding))


def table_of(headers: Sequence[str], rows: Iterable[Sequence[str]], *, right: Collection[str] = ()) -> Table:
    """A table whose cells stay text. The columns named in `right` hold numbers."""
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False)
    for header in headers:
        table.add_column(header, justify="right" if header in right else "left", overflow="fold")
    for row in rows:
        table.add_row(*(Text(printable(cell)) for cell in row))
    return table


def tell(kind: str, message: str) -> None:
    """Print an error, a warning or a note as one line on standard error."""
    print(f"{kind}: {printable(message)}", file=sys.stderr, flush=True)


@contextmanager
def only_stderr() -> Iterator[None]:
    """Send all output to standard error, that of compiled libraries too, and show warnings as one line."""
    sys.stdout.flush()
    stdout = os.dup(1)
    os.dup2(2, 1)
    try:
        with redirect_stdout(sys.stderr), warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: tell("warning", str(message))
            yield
    finally:
        os.dup2(stdout, 1)
        os.close(stdout)


@contextmanager
def progress_display(first: str = "starting") -> Iterator[Callable[[int, int, str], None]]:
    """A function of (done, total, activity) for a bar on a terminal, or a line now and then in a log."""
    console = _console(stderr=True)
    if not console.is_interactive:
        yield _progress_lines()
        return
    columns = (
        BarColumn(20),
        TaskProgressColumn(),
        TimeElapsedColumn(),
        TextColumn("{task.description}", markup=False),
    )
    with Progress(*columns, console=console, transient=True, refresh_per_second=4) as bar:
        task = bar.add_task(first, total=None)
        yield lambda done, total, activity: bar.update(
            task, completed=done, total=total, description=printable(activity)
        )


@contextmanager
def activity(description: str) -> Iterator[None]:
    """A spinner on a terminal, for work that cannot say how far it has come."""
    console = _console(stderr=True)
    with console.status(description) if console.is_interactive else nullcontext():
        yield


def _progress_lines() -> Callable[[int, int, str], None]:
    due = 0.0

    def log(done: int, total: int, activity: str) -> None:
        nonlocal due
        if time.monotonic() >= due or done == total:
            due = time.monotonic() + _SECONDS_BETWEEN_LINES
            tell("progress", f"{100 * done // total}%, {activity}")

    return log


def _console(*, stderr: bool) -> Console:
    return Console(stderr=stderr, markup=False, emoji=False, highlight=False)
