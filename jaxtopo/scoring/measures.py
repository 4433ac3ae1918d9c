"""What is counted of an answer. Every count is one number for each case, so counts add up over cases."""

from itertools import pairwise
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxtopo.constants import DECISIVE
from jaxtopo.grid import Grid
from jaxtopo.grid.services import service_areas
from jaxtopo.grid.wiring import CONNECTIONS

Counts: TypeAlias = dict[str, Float[np.ndarray, " cases"]]

FLOOR = 1e-6
"""The least probability that the truth is charged for, so that one sure mistake costs 13.8 and not all."""

BINS = tuple(pairwise((0.0, 0.7, 0.9, DECISIVE, 0.99, 0.999, 1.0)))
"""Of the probability given to the likeliest answer. Each holds its lower edge, and the last its upper too."""


class LineRecords(NamedTuple):
    """The recorded state of the lines that are scored, and whether each could be otherwise."""

    closed: Bool[np.ndarray, " lines"]
    movable: Bool[np.ndarray, " lines"]


class MeterRecords(NamedTuple):
    """The recorded bus and phase of the meters that are scored, and the site that each bus counts as."""

    place: Int[np.ndarray, "meters 2"]
    site: Int[np.ndarray, " buses"]

    @classmethod
    def of(cls, grid: Grid, place: Int[np.ndarray, "meters 2"]) -> "MeterRecords":
        """The buses behind a small service transformer are one site, as they are to `verify`."""
        customers = (grid.bus_values("load_kw") != 0) | np.isin(np.arange(grid.n_buses), place[:, 0])
        return cls(place, service_areas(grid, customers)[0])


def line_counts(
    records: LineRecords,
    truth: Bool[np.ndarray, "cases lines"],
    closed: Bool[np.ndarray, "cases lines"],
    probability: Float[np.ndarray, "cases lines"],
    ok: Bool[np.ndarray, " cases"],
) -> Counts:
    """A case without a usable answer has 0.5 for every line, and its topology is wrong on all."""
    probability = np.where(ok[:, None], probability, 0.5)
    of_truth, stated = np.where(truth, probability, 1 - probability), np.maximum(probability, 1 - probability)
    said = np.where(probability == 0.5, records.closed, probability > 0.5)
    decided, wrong, differs = stated >= DECISIVE, said != truth, said != records.closed
    # A line that is sure to be closed would hide the rest, unless that certainty was misplaced.
    in_doubt = records.movable | (truth != records.closed) | differs
    each = {
        "log_loss": -np.log(np.maximum(of_truth, FLOOR)),
        "brier": (1 - of_truth) ** 2,
        "line_errors": (closed != truth) | ~ok[:, None],
        "verdicts": decided,
        "wrong_verdicts": decided & wrong,
        "undetermined": ~decided,
        "differs": decided & differs,
        "wrong_differs": decided & differs & wrong,
        "confirmed": decided & ~differs & in_doubt,
        "wrong_confirmed": decided & ~differs & wrong,
    }
    whole = {"cases": np.ones(len(ok)), "failed": 1.0 * ~ok, "misled": 1.0 * (decided & wrong).any(axis=1)}
    return whole | _summed(each | binned("lines", stated, wrong, in_doubt & ok[:, None]))


def meter_counts(
    records: MeterRecords,
    truth: Int[np.ndarray, "cases meters 2"],
    answer: Int[np.ndarray, "cases meters 2"],
    probability: Float[np.ndarray, "cases meters"],
    scored: Bool[np.ndarray, "cases meters"],
) -> Counts:
    """An answer is one place with its probability, or NaN for none. A blank true phase is not scored.

    What the answer leaves is spread over the other places as `_unaided` has it. That makes a whole
    distribution, so that no method gains by stating other than it believes.
    """
    judged, phased = np.isfinite(probability), truth[..., 1] >= 0
    answer, stated = np.where(judged[..., None], answer, records.place), np.where(judged, probability, 0)

    def agree(place: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        same_phase = (place[..., 1] == truth[..., 1]) | ~phased
        return _site(records, place) == _site(records, truth), same_phase

    (same_site, same_phase), misfiled = agree(answer), ~np.logical_and(*agree(records.place))
    right, decided = same_site & same_phase, stated >= DECISIVE
    unaided = _unaided(records, truth, phased)
    rest = (1 - stated) * unaided / (1 - _unaided(records, answer, phased))
    of_truth = np.where(judged, np.where(right, stated, rest), unaided)
    each = {
        "meter_log_loss": -np.log(np.maximum(of_truth, FLOOR)),
        "judged_meters": judged,
        "meter_verdicts": decided,
        "wrong_meter_verdicts": decided & ~right,
        "undetermined_meters": ~decided,
        "misfiled_meters": misfiled,
        "found_meters": misfiled & decided & right,
        "wrong_phases": ~same_phase,
        "wrong_places": ~same_site,
    }
    each |= binned("meters", stated, ~right, judged)
    return {"meter_cases": np.ones(len(truth))} | _summed({key: one * scored for key, one in each.items()})


def bin_column(kind: str, low: float, what: str) -> str:
    """The name of a count in the table of calibration: `count`, `expected` errors or `wrong` answers."""
    return f"{kind}_{low:g}_{what}"


def _site(records: MeterRecords, place: Int[np.ndarray, "*meters 2"]) -> Int[np.ndarray, " *meters"]:
    return np.asarray(np.append(records.site, -1)[place[..., 0]])


def _unaided(
    records: MeterRecords, place: Int[np.ndarray, "cases meters 2"], phased: Bool[np.ndarray, "cases meters"]
) -> Float[np.ndarray, "cases meters"]:
    """Half on the recorded site and half over all, another grid among them; and likewise for the phase."""
    recorded = records.place[:, 1]
    site = (_site(records, place) == _site(records, records.place)) + 1 / (len(set(records.site)) + 1)
    anywhere = 1 / len(CONNECTIONS)
    phase = np.where(recorded < 0, anywhere, ((place[..., 1] == recorded) + anywhere) / 2)
    return np.asarray(site / 2 * np.where(phased, phase, 1))


def binned(kind: str, stated: np.ndarray, wrong: np.ndarray, counted: np.ndarray) -> dict[str, np.ndarray]:
    """The counts of the table of calibration, for each answer."""
    which, columns = np.digitize(stated, [low for low, _ in BINS[1:]]), {}
    for number, (low, _) in enumerate(BINS):
        inside = counted & (which == number)
        for what, values in (("count", True), ("expected", 1 - stated), ("wrong", wrong)):
            columns[bin_column(kind, low, what)] = inside * values
    return columns


def _summed(each: dict[str, np.ndarray]) -> Counts:
    return {key: values.sum(axis=1, dtype=float) for key, values in each.items()}
