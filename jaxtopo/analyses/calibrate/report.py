"""The answer of `calibrate`."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

import pandas as pd

from jaxtopo.analyses.calibrate import saving
from jaxtopo.analyses.calibrate.exhibits import Comparison
from jaxtopo.errors import InputError
from jaxtopo.grid import Grid
from jaxtopo.io.grids.imported import Origin

NOT_SAVED = "no corrected grid was written, as the fit is poor; run verify, and correct what it finds"


@dataclass(frozen=True, eq=False)
class Calibration:
    """A factor on every line's impedance.

    Attributes:
        fit: `"poor"` if the recorded topology does not explain the readings, whatever the factors.
        method: `"powers"` if metered power went through the power flow, and else `"voltages"`.
        lines: A row for each line: `name`, `from_bus`, `to_bus`, `factor` (true over recorded impedance),
            `low` and `high` (its 95% interval), the corrected `r_ohm` and `x_ohm`, and `status`, which is
            `"estimated"`, `"inseparable"`, `"undetermined"`, `"open"` or `"fixed"`.
        groups: Sets of lines that the readings show only as a sum.
        spread: The fitted standard deviation of the factors' logarithms: how good the records are. From
            voltages alone it is taken as at least 0.3.
        warnings: All that was assumed, dropped or rescaled.
        misfit_buses: Under a poor fit, the buses that are explained worst, the worst first.
        grid: The corrected grid. Its lines are the first rows of `lines`; any others have no supply.
        inputs: What was read, as pairs of a heading and a text.
        comparison: From which `to_html` takes the evidence. Internal: it may change.
        origin: What `save` copies, and never replaces. Internal too.
    """

    fit: Literal["good", "poor"]
    method: Literal["powers", "voltages"]
    lines: pd.DataFrame = field(repr=False)
    groups: tuple[tuple[str, ...], ...]
    spread: float
    warnings: tuple[str, ...]
    misfit_buses: tuple[str, ...]
    grid: Grid
    inputs: tuple[tuple[str, str], ...] = field(default=(), repr=False)
    comparison: Comparison | None = field(default=None, repr=False)
    origin: Origin = field(default=Origin(), repr=False)

    @property
    def findings(self) -> pd.DataFrame:
        """The rows of `lines` whose interval leaves out the records, the surest first."""
        margin = pd.concat([self.lines["low"], 1 / self.lines["high"]], axis=1).max(axis=1)
        return self.lines.loc[margin[margin > 1].sort_values(ascending=False).index]

    def to_dict(self) -> dict[str, Any]:
        """What `jaxtopo calibrate --json` prints."""
        return {
            "fit": self.fit,
            "method": self.method,
            "lines": self.lines.to_dict("records"),
            "groups": [list(group) for group in self.groups],
            "spread": self.spread,
            "warnings": list(self.warnings),
            "misfit_buses": list(self.misfit_buses),
        }

    def to_html(self, path: str | Path) -> None:
        """Write one page that needs no other file: the findings, a map, and the evidence for each."""
        from jaxtopo.reports.calibrate import page_of

        page_of(self).write(path)

    def save(self, folder: str | Path) -> None:
        """Write the corrected grid as `buses.csv` and `lines.csv`, and `lines` as `factors.csv`.

        A grid that came as tables keeps them, with only the ohms changed.

        Raises:
            InputError: if the fit is poor, or this would replace an input or a file that it did not write.
        """
        if self.fit == "poor":
            raise InputError(f"{folder}: {NOT_SAVED}")
        saving.save(Path(folder), self.lines, self.grid, self.origin)
