"""The answer of `discover`."""

import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from jaxtopo.constants import DECISIVE
from jaxtopo.grid import Grid
from jaxtopo.io.grids import grid_tables
from jaxtopo.io.output import csv_bytes
from jaxtopo.support.text import counted

METER_COLUMNS = (
    "name",
    "transformer",
    "phase",
    "probability",
    "bus",
    "loop_ohm",
    "loop_low_ohm",
    "loop_high_ohm",
)
BRANCH_COLUMNS = (
    *("name", "transformer", "from_bus", "to_bus", "meters", "probability"),
    *("r_ohm", "r_low_ohm", "r_high_ohm", "loop_ohm", "share"),
)
TABLES = ("buses.csv", "lines.csv", "meters.csv", "meter-groups.csv", "branches.csv")


class Transformer(NamedTuple):
    """One that was found.

    Attributes:
        meters: How many channels it feeds.
        status: `"ok"`; or why it has no tree, which `message` explains: `"bad input"`, `"timed out"` or
            `"failed"`.
        in_ohms: Whether its meters have kW. If not, its lines have only proportions.
        dispersion: How many times more the readings stray from its tree than chance would have it.
    """

    name: str
    meters: int
    status: str
    message: str = ""
    in_ohms: bool = False
    dispersion: float | None = None


@dataclass(frozen=True, eq=False)
class Discovery:
    """Groups and trees.

    Attributes:
        meters: A row for each channel: `name`, `transformer`, `phase`, the `probability` of those two, and
            its `bus`. `loop_ohm` is the resistance of its phase and the neutral from the source to it,
            between `loop_low_ohm` and `loop_high_ohm` at 90%. A meter that nothing can be told of has only
            its name, and the probability 0.
        branches: A row for each line: `name`, `transformer`, `from_bus`, `to_bus`, the `meters` beyond it,
            and the `probability` that a line feeds just these. `r_ohm` is that of one phase, between
            `r_low_ohm` and `r_high_ohm`, and `loop_ohm` has the neutral too. `share` is that over the longest
            way from the transformer.
        transformers: Each with the status of its tree.
        warnings: All that was assumed, or cannot be told.
        grid: The trees, which every other function takes; None if there are none. `meter_table` goes with it.
        inputs: What was read, as pairs of a heading and a text; and `paths` the files. Both are internal.
    """

    meters: pd.DataFrame = field(repr=False)
    branches: pd.DataFrame = field(repr=False)
    transformers: tuple[Transformer, ...]
    warnings: tuple[str, ...]
    grid: Grid | None
    meter_table: pd.DataFrame = field(repr=False)
    inputs: tuple[tuple[str, str], ...] = field(default=(), repr=False)
    paths: tuple[Path, ...] = field(default=(), repr=False)

    @property
    def forks(self) -> pd.DataFrame:
        """The rows of `branches` that lead to several meters, but for each transformer's first."""
        branches = self.branches
        return branches[
            branches["to_bus"].isin(branches["from_bus"]) & branches["from_bus"].isin(branches["to_bus"])
        ]

    @property
    def overview(self) -> str:
        """A few sentences."""
        if not self.transformers:
            return "Nothing can be told from these readings."
        placed, forks = (int((table["probability"] >= DECISIVE).sum()) for table in (self.meters, self.forks))
        return (
            f"{counted(len(self.transformers), 'transformer')}. Sure, at {DECISIVE} or more: the transformer "
            f"and phase of {placed:,} of {counted(len(self.meters), 'meter')}, and {forks:,} of "
            f"{counted(len(self.forks), 'branch')} with several meters."
        )

    def to_dict(self) -> dict[str, Any]:
        """What `jaxtopo discover --json` prints."""
        tables = {"meters": self.meters, "branches": self.branches}
        return {key: json.loads(table.to_json(orient="records")) for key, table in tables.items()} | {
            "transformers": [one._asdict() for one in self.transformers],
            "warnings": list(self.warnings),
        }

    def files(self) -> dict[str, bytes]:
        """Those of `TABLES` that there is something for. Internal."""
        counts = self.branches.assign(meters=self.branches["meters"].map(len))
        tables = (*grid_tables(self.grid), self.meter_table) if self.grid else (None,) * 3
        pairs = zip(TABLES, (*tables, self.meters, counts), strict=True)
        return {name: csv_bytes(table) for name, table in pairs if table is not None}

    def to_html(self, path: str | Path) -> None:
        """Write one page that needs no other file: each tree, with its doubts."""
        from jaxtopo.reports.discover import page_of

        page_of(self).write(path)
