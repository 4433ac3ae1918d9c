"""The answer of `track`."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from jaxtopo.grid import Grid

if TYPE_CHECKING:
    from jaxtopo.analyses.track.exhibits import Scenes


@dataclass(frozen=True, eq=False)
class Tracking:
    """The switchings since the first reading, those of earlier exports in the same state included.

    Times are in ISO 8601, or steps if the readings have no dates.

    Attributes:
        events: A row for each: `time` (the first reading in the new state), `known_at`, the lists `opened`
            and `closed`, `probability`, `doubt` (by about how many readings `time` may be off), `unsure`
            (lines that may have moved in the place of others) and `new` (whether no run has shown it yet).
        lines: A row for each line that could switch: `name`, `from_bus`, `to_bus`, and whether it is closed
            in the records (`recorded`), at the `first` reading and at the `last`.
        first: The time of the first reading.
        last: That of the last.
        warnings: All that was assumed, dropped or rescaled.
        grid: The grid as it was read.
        inputs: What was read, as pairs of a heading and a text.
        scenes: The readings around each event, from which `to_html` takes the evidence. Internal.
    """

    events: pd.DataFrame = field(repr=False)
    lines: pd.DataFrame = field(repr=False)
    first: str | float
    last: str | float
    warnings: tuple[str, ...]
    grid: Grid
    inputs: tuple[tuple[str, str], ...] = field(default=(), repr=False)
    scenes: "Scenes | None" = field(default=None, repr=False)

    def to_dict(self) -> dict[str, Any]:
        """What `jaxtopo track --json` prints."""
        return {
            "events": self.events.to_dict("records"),
            "lines": self.lines.to_dict("records"),
            "first": self.first,
            "last": self.last,
            "warnings": list(self.warnings),
        }

    def to_html(self, path: str | Path) -> None:
        """Write one page that needs no other file: the events, a timeline, a map, and the evidence."""
        from jaxtopo.reports.track import page_of

        page_of(self).write(path)
