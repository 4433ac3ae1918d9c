"""`jaxtopo score`."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from tyro.conf import OmitArgPrefixes, Positional, arg

from jaxtopo.cli.methods import named_methods
from jaxtopo.cli.scores import score_report
from jaxtopo.cli.terminal import Report, progress_display
from jaxtopo.io.options import INFER, TableOptions


@dataclass(frozen=True, kw_only=True)
class Score:
    """Score methods' probabilities on stored cases whose true state is known."""

    cases: Annotated[Positional[Path], arg(metavar="CASES")]
    """A folder of case folders, or of families of those. A case has a grid, readings and truth.csv."""
    methods: Annotated[tuple[str, ...], arg(metavar="NAME [NAME ...]")] = ("verify",)
    """verify; the baselines records, variance-tree, vote and regression; any method of sweep; or your own, as
    file.py:function. For cases with no grid: discover, correlation-clustering, chow-liu and
    neighbour-joining.
    Each is compared with the first."""
    switches_only: bool = False
    """Tell the methods that every line without a switch is closed, unless it is recorded as open."""
    out: Annotated[Path | None, arg(metavar="DIR")] = None
    """Keep every answer, the scores and a plot here. The same command then goes on where it stopped."""
    timeout: Annotated[float, arg(metavar="SECONDS")] = 1800.0
    """Stop a method after so long on one case, which then counts as failed."""
    workers: int = 1
    """How many cases are answered at once."""
    json: bool = False
    """Print one JSON object in place of the tables."""
    tables: OmitArgPrefixes[TableOptions] = INFER

    def run(self) -> Report:
        from jaxtopo.scoring.driver import score
        from jaxtopo.startup import start_up

        start_up()
        with progress_display() as progress:
            scores = score(
                self.cases,
                named_methods(self.methods),
                switches_only=self.switches_only,
                out=self.out,
                timeout=self.timeout,
                workers=self.workers,
                options=self.tables,
                progress=progress,
            )
        return score_report(scores, self.out)
