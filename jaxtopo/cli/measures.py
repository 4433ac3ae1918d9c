"""The tables of measures, for `score` and `sweep` alike."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING

from rich.console import RenderableType

from jaxtopo.cli.terminal import table_of

if TYPE_CHECKING:
    from jaxtopo.scoring.totals import Difference, Measures


def measure_tables(results: Mapping[str, "Measures"]) -> Iterator[RenderableType]:
    """The lines, and the meters if a method judged any."""
    yield numbers(
        ("method", "log loss", "Brier", "wrong\ndiffers", "wrong\nconfirmed", "undetermined"),
        [
            (
                name,
                f"{one.log_loss:.2f}",
                f"{one.brier:.2f}",
                f"{one.wrong_differs} of {one.differs}",
                f"{one.wrong_confirmed} of {one.confirmed}",
                str(one.undetermined),
            )
            for name, one in results.items()
        ],
    )
    meters = [
        (
            name,
            f"{one.meter_log_loss:.2f}",
            f"{one.wrong_meter_verdicts} of {one.meter_verdicts}",
            str(one.undetermined_meters),
            f"{one.found_meters} of {one.misfiled_meters}",
        )
        for name, one in results.items()
        if one.meter_log_loss is not None
    ]
    if meters:
        yield numbers(("on meters", "log loss", "wrong verdicts", "undetermined", "mistakes found"), meters)


def calibration_table(results: Mapping[str, "Measures"]) -> RenderableType:
    """Errors against what the stated probabilities expect."""
    rows = [
        (
            f"{name}, {row.kind}",
            f"{row.low:g}-{row.high:g}",
            str(row.count),
            f"{row.expected:.1f}",
            str(row.wrong),
        )
        for name, one in results.items()
        for row in one.calibration
    ]
    return numbers(("calibration", "probability", "answers", "errors expected", "wrong"), rows)


def difference_table(differences: Iterable["Difference"], against: str) -> Iterator[RenderableType]:
    """Each method less that one, if there are others."""
    rows = [
        (
            one.method,
            one.measure.removeprefix("mean_").replace("_", " "),
            with_interval(one.mean, one.interval),
        )
        for one in differences
        if one.against == against and one.measure != "brier"
    ]
    if rows:
        yield table_of(("method", "measure", "difference, paired by case"), rows)


def numbers(headers: Sequence[str], rows: Iterable[Sequence[str]]) -> RenderableType:
    """A table whose columns after the first hold numbers."""
    return table_of(headers, rows, right=headers[1:])


def with_interval(mean: float, interval: tuple[float, float] | None) -> str:
    """Such as `1.20 (0.85 to 1.61)`."""
    return f"{mean:.2f}" + (f" ({interval[0]:.2f} to {interval[1]:.2f})" if interval else "")
