"""The report of `calibrate`."""

from collections.abc import Iterator

import numpy as np

from jaxtopo.analyses.calibrate.report import Calibration
from jaxtopo.errors import some
from jaxtopo.reports.charts import BLUE, ORANGE, evidence_chart, factor_chart
from jaxtopo.reports.grid_map import Layer, add_map
from jaxtopo.reports.page import Finding, Page
from jaxtopo.support.text import counted

_MOST_FINDINGS, _MOST_INTERVALS = 12, 60
_CAPTION = (
    "The meters beyond this line were left out, and predicted from the others: with the recorded impedances, "
    "and with all the corrected ones."
)


def page_of(result: Calibration) -> Page:
    """The lines that are surely off first."""
    lines, off, grid = result.lines.iloc[: result.grid.n_lines], result.findings, result.grid
    basis = "voltages and powers" if result.method == "powers" else "voltages alone"
    lead = f"The recorded impedance lies outside the 95% interval of {counted(len(off), 'line')}."
    page = Page("Impedances of the lines", f"{lead} The fit, from {basis}, is {result.fit}.")
    findings = list(_findings(result))
    page.summary(findings)
    if len(off):
        page.heading("Factors")
        page.figure(factor_chart(off.head(_MOST_INTERVALS)), "With their 95% intervals, the surest first.")
    layers = (
        Layer("More impedance than recorded", (lines["low"] > 1).to_numpy(), ORANGE),
        Layer("Less impedance than recorded", (lines["high"] < 1).to_numpy(), BLUE),
    )
    about = [
        f"{row.status}: factor {row.factor:.2f}, {row.low:.2f} to {row.high:.2f}"
        for row in lines.itertuples()
    ]
    meters = result.comparison.data.meters if result.comparison else ()
    add_map(page, grid, np.asarray(grid.recorded), layers, about, meters, result.misfit_buses)
    page.evidence(findings)
    page.heading("All lines that the readings bear on")
    rows = (
        (
            row.name,
            row.from_bus,
            row.to_bus,
            f"{row.factor:.2f}",
            f"{row.low:.2f} to {row.high:.2f}",
            f"{row.r_ohm:.4g}",
            f"{row.x_ohm:.4g}",
            row.status,
        )
        for row in lines[lines["status"].isin(("estimated", "inseparable"))].itertuples()
    )
    page.table(("Line", "From", "To", "Factor", "95% interval", "r, Ω", "x, Ω", "Status"), rows)
    sums = (f"The readings show only the sum of {some(group, 8)}." for group in result.groups)
    page.basis(result.inputs, (*result.warnings, *sums))
    return page


def _findings(result: Calibration) -> Iterator[Finding]:
    if buses := result.misfit_buses:
        yield Finding(
            "misfit",
            f"No impedances explain the readings at bus {some(buses)}.",
            "The factors are not to be trusted. Run verify first.",
            tuple(f"bus {bus}" for bus in buses),
        )
    for row in result.findings.head(_MOST_FINDINGS).itertuples():
        way = "more" if row.factor > 1 else "less"
        exhibit = result.comparison and result.comparison.exhibit(row.name)
        yield Finding(
            "differs",
            f'"{row.name}" has {abs(row.factor - 1):.0%} {way} impedance than recorded.',
            f"Its factor lies between {row.low:.2f} and {row.high:.2f}.",
            (f"line {row.name}",),
            exhibit and evidence_chart(exhibit, ("As recorded", "As corrected")),
            _CAPTION,
        )
    if (rest := len(result.findings) - _MOST_FINDINGS) > 0:
        yield Finding(
            "differs", f"{rest} more are off by less, or less surely.", "The table below has them all."
        )
