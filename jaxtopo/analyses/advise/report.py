"""The answer of `advise`."""

from dataclasses import dataclass, field
from typing import Any

import pandas as pd


@dataclass(frozen=True, eq=False)
class Advice:
    """Meters to read, and what to expect of them.

    Attributes:
        meters: A row for each, best first: `name` (None for a place that has no meter), `bus`, `phase`, and
            the `expected_errors` on lines with it and those before it.
        expected_errors: Those without any of them.
        readings: How many each meter is taken to give.
        unsettled: Sets of lines that not even all the meters to choose from would tell apart in that time.
        findings: With readings, a row for each that `verify` leaves undetermined: its `lines`, and about how
            many `more_readings` of the present meters, or `more_meters` of those advised, would settle it;
            None if no number would.
        warnings: All that was assumed, dropped or rescaled.
    """

    meters: pd.DataFrame = field(repr=False)
    expected_errors: float
    readings: int
    unsettled: tuple[tuple[str, ...], ...]
    findings: pd.DataFrame = field(repr=False)
    warnings: tuple[str, ...]

    def to_dict(self) -> dict[str, Any]:
        """What `jaxtopo advise --json` prints."""
        return {
            "meters": self.meters.to_dict("records"),
            "expected_errors": self.expected_errors,
            "readings": self.readings,
            "unsettled": [list(lines) for lines in self.unsettled],
            "findings": self.findings.to_dict("records"),
            "warnings": list(self.warnings),
        }
