"""The answer of `verify`."""

import json
import warnings
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jaxtopo.analyses.verify.states import corrected_states
from jaxtopo.constants import DECISIVE
from jaxtopo.errors import InputError
from jaxtopo.grid import Grid, Line
from jaxtopo.io.editing import Edited
from jaxtopo.io.grids.corrected import write_corrected
from jaxtopo.io.grids.imported import ImportedGrid
from jaxtopo.io.output import Receipt, require_apart, write_csv
from jaxtopo.support.text import counted, printable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from jaxtopo.analyses.common.exhibits import Bench

COLUMNS = ("name", "from_bus", "to_bus", "recorded", "closed", "probability", "verdict")
NOT_SAVED = "nothing corrected was written, as the fit is poor; look at the buses that fit worst"


@dataclass(frozen=True)
class Alternative:
    """A runner-up: the lines that it opens and closes, against the best topology, and its probability."""

    opens: tuple[str, ...]
    closes: tuple[str, ...]
    probability: float


@dataclass(frozen=True)
class Group:
    """Lines that the readings cannot tell apart, of which one is open.

    Attributes:
        lines: Their names, the likeliest first. Each of them alone is undetermined.
        probability: That one of them is open.
        verdict: `"differs"` if the records have them all closed, and else `"confirmed"`.
    """

    lines: tuple[str, ...]
    probability: float
    verdict: str


class MissingLine(NamedTuple):
    """A line that the records may lack, with the probability that it, or one much like it, is there."""

    from_bus: str
    to_bus: str
    probability: float


class Impedance(NamedTuple):
    """That of a line as the readings show it, in the proportions of the guess."""

    name: str
    r_ohm: float
    x_ohm: float


class Network(NamedTuple):
    """A part of the grid that was verified on its own.

    Attributes:
        name: That of its source or busbar; and where several share that, of its first line too.
        meters: How many the records give it.
        fit: None unless its `status` is `"ok"`.
        status: Else `"no meters"`, `"no readings"`, `"bad input"`, `"timed out"` or `"failed"`.
        message: What went wrong.
        warnings: Its own, if there are several networks.
    """

    name: str
    meters: int
    fit: Literal["good", "poor"] | None
    status: str
    message: str = ""
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Verification:
    """A verdict on every candidate line.

    Attributes:
        fit: `"poor"` if no topology explains the readings. The lines near `misfit_buses` then get no verdict.
        lines: A row for each candidate: `name`, `from_bus`, `to_bus`, `recorded`, `closed` (in the best
            topology), `probability` (of being closed) and `verdict`, which is `"confirmed"`, `"differs"`
            or `"undetermined"`; or `"found"`, where `recorded` is None.
        warnings: All that was assumed, dropped or rescaled.
        misfit_buses: Under a poor fit, the buses that are explained worst, the worst first.
        alternatives: The next most probable topologies.
        grid: The grid as it was read. Its lines are the first rows of `lines`; any others have no supply.
        groups: Sets of undetermined lines, each of which holds an open one.
        missing_lines: Lines that the records may lack, the likeliest first.
        meters: None without `check`. Else a row for each meter: `name`, `recorded_bus`, `bus` (None if it is
            on none of this grid), `recorded_phase`, `phase`, `probability` (of that answer) and `verdict`.
            Where the records have no bus, `recorded` is false, `recorded_bus` is that of the meter's
            transformer or of a source, and a verdict is `"found"`. If `transformer` names one, the verdict is
            about that and not the bus. If `branch` names a line, all that this feeds is on `branch_phase`,
            and not on the phase that the grid has.
        meter_table: None without `check`. Else your table, with the cells corrected that `differs`.
        switchings: When the topology was found to change within the window: the first reading in each new
            state, in ISO 8601 or as a step. All else is about the time after the last.
        impedances: For each line whose impedance was a guess: `name`, and `r_ohm` and `x_ohm` as fitted.
        assumed: The lines whose state was taken as certain, and not judged.
        networks: The parts of the grid that were verified on their own. `fit` is poor if that of any is.
        worklist: All that more likely differs from the records than not: `rank`, `network`, `kind`, `name`,
            `recorded`, `found`, `probability`, `customers`, `expected_false` (up to this row), `x` and `y`.
        inputs: What was read, as pairs of a heading and a text.
        bench: The fitted model, from which `to_html` takes the evidence. Internal: it may change.
        corrections: What `save_meter_table` writes, and `paths` the inputs that it spares. Internal too.
        imported: What `save_grid` corrects; internal, like `sections` and `channels`.
    """

    fit: Literal["good", "poor"]
    lines: pd.DataFrame = field(repr=False)
    warnings: tuple[str, ...]
    misfit_buses: tuple[str, ...]
    alternatives: tuple[Alternative, ...]
    grid: Grid
    groups: tuple[Group, ...] = ()
    missing_lines: tuple[MissingLine, ...] = ()
    meters: pd.DataFrame | None = field(default=None, repr=False)
    meter_table: pd.DataFrame | None = field(default=None, repr=False)
    switchings: tuple[str | float, ...] = ()
    impedances: tuple[Impedance, ...] = field(default=(), repr=False)
    assumed: tuple[str, ...] = field(default=(), repr=False)
    networks: tuple[Network, ...] = field(default=(), repr=False)
    worklist: pd.DataFrame = field(default_factory=pd.DataFrame, repr=False)
    inputs: tuple[tuple[str, str], ...] = field(default=(), repr=False)
    bench: "Bench | None" = field(default=None, repr=False)
    corrections: Edited | None = field(default=None, repr=False)
    paths: tuple[Path, ...] = field(default=(), repr=False)
    imported: ImportedGrid | None = field(default=None, repr=False)
    sections: tuple[str, ...] = field(default=(), repr=False)
    channels: Mapping[str, tuple[str, str]] = field(default_factory=dict, repr=False)

    @property
    def findings(self) -> pd.DataFrame:
        """The rows of `lines` that are not confirmed: those that differ, then the most doubtful."""
        rows = self.lines[self.lines["verdict"] != "confirmed"]
        as_recorded = np.where(rows["recorded"], rows["probability"], 1 - rows["probability"])
        return rows.iloc[np.lexsort((as_recorded.round(3), rows["verdict"] != "differs"))]

    @property
    def tally(self) -> tuple[int, int, int]:
        """How many lines differ, are undetermined and are confirmed. An assumed one is not confirmed."""
        differ, unsure = (int((self.lines["verdict"] == kind).sum()) for kind in ("differs", "undetermined"))
        judged = ~self.lines["name"].isin(self.assumed)
        return differ, unsure, int((judged & (self.lines["verdict"] == "confirmed")).sum())

    @property
    def overview(self) -> tuple[str, str]:
        """A sentence on the networks, and one on the worklist."""
        kinds = Counter(f"{one.fit} fit" if one.fit else one.status for one in self.networks)
        counts = ", ".join(f"{count:,} {kind}" for kind, count in kinds.most_common())
        findings, false = counted(len(self.worklist), "finding"), (1 - self.worklist["probability"]).sum()
        return (
            f"{counted(len(self.networks), 'network')}: {counts}.",
            f"{findings} to check, of which {false:.1f} are expected to be false.",
        )

    @property
    def correctable(self) -> bool:
        """Whether the fit of some network is good, so that there is something to write back."""
        return "good" in (self.fit, *(one.fit for one in self.networks))

    def to_dict(self) -> dict[str, Any]:
        """What `jaxtopo verify --json` prints."""
        return {
            "fit": self.fit,
            "lines": self.lines.to_dict("records"),
            "warnings": list(self.warnings),
            "misfit_buses": list(self.misfit_buses),
            "alternatives": [
                {"opens": list(other.opens), "closes": list(other.closes), "probability": other.probability}
                for other in self.alternatives
            ],
            "groups": [asdict(group) | {"lines": list(group.lines)} for group in self.groups],
            "missing_lines": [line._asdict() for line in self.missing_lines],
            "switchings": list(self.switchings),
            "impedances": [one._asdict() for one in self.impedances],
            "assumed": list(self.assumed),
            "networks": [one._asdict() | {"warnings": list(one.warnings)} for one in self.networks],
            "worklist": json.loads(self.worklist.to_json(orient="records")),
        } | ({} if self.meters is None else {"meters": self.meters.to_dict("records")})

    def to_csv(self, path: str | Path) -> None:
        """Write `lines`, whole or not at all, such that a spreadsheet reads every name as text."""
        write_csv(self.lines, path)

    def save_meter_table(self, path: str | Path) -> None:
        """Write a copy of your meter table, in which only the cells have changed that `differs`.

        Raises:
            InputError: if the fit is poor, or this would replace an input or a file that it did not write.
        """
        if self.corrections is None:
            raise InputError('there is no corrected meter table without a check; give check="phases" or more')
        if not self.correctable:
            raise InputError(f"{path}: {NOT_SAVED}")
        require_apart([path := Path(path)], self.paths)
        receipt_of(path).write({path.name: self.corrections.content(path.name)})

    def save_grid(self, path: str | Path) -> None:
        """Write your grid with each line that `differs` in the state found, with a warning of what is unsure.

        Tables give a folder, pandapower a `.json`, and OpenDSS a `.dss` to run after the master.

        Raises:
            InputError: if the fit is poor, or this would replace an input or a file that it did not write.
        """
        if not (self.correctable and self.imported):
            raise InputError(f"{path}: {NOT_SAVED}")
        states, doubts = corrected_states(
            self.grid, self.lines, [one.lines for one in self.groups if one.verdict == "differs"]
        )
        write_corrected(self.imported, states, Path(path), self.paths)
        for doubt in doubts:
            warnings.warn(printable(f"{path}: {doubt}"), stacklevel=2)

    def to_html(self, path: str | Path) -> None:
        """Write one page that needs no other file: the findings, a map, and the evidence for each."""
        from jaxtopo.reports import fleet, verify

        (fleet.page_of if self.sections else verify.page_of)(self).write(path)

    def plot(self, path: str | Path | None = None) -> "Figure":
        """Draw the map of the feeder, and write it to `path` if one is given."""
        from jaxtopo.reports.plots import plot_topology

        rows = self.lines.iloc[: self.grid.n_lines]
        counts = self.lines["verdict"].value_counts()
        title = (
            f"Fit {self.fit}: {counts.get('differs', 0)} differ, {counts.get('undetermined', 0)} undetermined"
        )
        return plot_topology(
            self.grid,
            rows["closed"].to_numpy(),
            probability=rows["probability"].to_numpy(),
            undetermined=(rows["verdict"] == "undetermined").to_numpy(),
            misfit=np.isin(self.grid.bus_names, self.misfit_buses),
            title=title,
            path=path,
        )


def receipt_of(meter_table: Path) -> Receipt:
    """That of a corrected meter table."""
    return Receipt(meter_table.parent, f"meters-{meter_table.name}")


def meter_findings(meters: pd.DataFrame) -> pd.DataFrame:
    """The rows of `Verification.meters` whose likeliest answer is not the recorded one, the surest first."""
    moved = (meters["bus"] != meters["recorded_bus"]) | (meters["phase"] != meters["recorded_phase"])
    return meters[moved | (meters["branch"] != "") | ~meters["recorded"].astype(bool)].sort_values(
        "probability", ascending=False, kind="stable"
    )


def places_of(row: Any) -> tuple[str, str]:
    """Where such a row's meter is recorded, and where it was found."""
    bus = row.transformer if row.transformer and row.bus != row.recorded_bus else row.bus
    found = "not on this grid" if row.bus is None else f"{bus} {row.phase}".rstrip()
    return f"{row.recorded_bus if row.recorded else 'no bus'} {row.recorded_phase}".rstrip(), found


def state_word(closed: bool | None) -> str:
    """That of a line."""
    return "unknown" if closed is None else "closed" if closed else "open"


def line_table(
    lines: Sequence[Line], closed: Bool[np.ndarray, " lines"], probability: Float[np.ndarray, " lines"]
) -> pd.DataFrame:
    """`Verification.lines`, from the best topology and each line's probability."""
    undetermined = (probability < DECISIVE) & (probability > round(1 - DECISIVE, 6))
    closed = np.where(undetermined, closed, probability > 0.5)
    recorded, stated = np.array([(line.closed, line.stated) for line in lines]).T
    return pd.DataFrame(
        {
            "name": [line.name for line in lines],
            "from_bus": [line.from_bus for line in lines],
            "to_bus": [line.to_bus for line in lines],
            "recorded": recorded if stated.all() else np.where(stated, recorded, None),  # type: ignore[call-overload]
            "closed": closed,
            "probability": probability,
            "verdict": np.select(
                [undetermined, ~stated, closed != recorded], ["undetermined", "found", "differs"], "confirmed"
            ),
        }
    )
