"""A method's answer to a stored case, by the names of its lines and meters."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxtopo.case import Case
from jaxtopo.constants import DECISIVE
from jaxtopo.errors import InputError
from jaxtopo.grid.wiring import CONNECTIONS

_SHORT_OF_A_VERDICT = DECISIVE - 1e-6

METER_KEYS = ("name", "transformer", "phase", "probability", "loop_ohm", "loop_low_ohm", "loop_high_ohm")
"""What is scored of a meter in a case with no grid. The last three may be left out."""


@dataclass(frozen=True, kw_only=True)
class Answer:
    """What is stored of one method on one case.

    Attributes:
        lines: Each line's state in the best topology, and its probability of being closed.
        meters: Each meter's likeliest bus, or None off the grid; its phase; and the probability of the two.
        trees: In a case with no grid, the `meters` and `branches` of `discover --json`.
        seconds: Wall time from the files to the answer.
        failure: Why there is no answer.
        time_limit: The seconds after which the method was stopped, if it was.
    """

    lines: Mapping[str, tuple[bool, float]] = field(default_factory=dict)
    meters: Mapping[str, tuple[str | None, str, float]] = field(default_factory=dict)
    trees: Mapping[str, Any] = field(default_factory=dict)
    poor_fit: bool = False
    seconds: float = 0.0
    failure: str | None = None
    time_limit: float | None = None


def from_verification(found: Mapping[str, Any]) -> Answer:
    """From what `verify --json` prints.

    It may withhold a verdict at exactly 0.95, and gives a meter that it could not judge the probability 0.
    """

    def stated(row: Mapping[str, Any]) -> float:
        if not 0 <= row["probability"] <= 1:
            raise InputError(f'"{row["name"]}" has the probability {row["probability"]}')
        limit = _SHORT_OF_A_VERDICT if row.get("verdict") == "undetermined" else 1
        return float(np.clip(row["probability"], 0 if "phase" in row else 1 - limit, limit))

    meters = (row for row in found.get("meters", ()) if row["probability"])
    return Answer(
        lines={row["name"]: (bool(row["closed"]), stated(row)) for row in found["lines"]},
        meters={row["name"]: (row["bus"], row["phase"], stated(row)) for row in meters},
        poor_fit=found.get("fit") == "poor",
    )


def from_discovery(found: Mapping[str, Any]) -> Answer:
    """From what `discover --json` prints."""
    meters = [{key: row.get(key) for key in METER_KEYS} for row in found["meters"]]
    branches = [{"meters": [*row["meters"]], "probability": row["probability"]} for row in found["branches"]]
    if not all(0 <= row["probability"] <= 1 for row in (*meters, *branches)):
        raise InputError("a probability lies outside 0 and 1")
    return Answer(trees=json.loads(json.dumps({"meters": meters, "branches": branches}, allow_nan=False)))


def from_estimate(case: Case, fields: Mapping[str, np.ndarray]) -> Answer:
    """From the fields of an estimate."""
    if not fields["ok"]:
        return Answer(failure="it gave no usable answer")
    closed = fields["b"]
    lines = zip(closed.tolist(), fields.get("probability", 1.0 * closed).tolist(), strict=True)
    meters = {}
    if "meter_probability" in fields:
        buses, phases = (*case.grid.bus_names, None), (*CONNECTIONS, "")
        found = (fields[f"meter_{what}"].tolist() for what in ("bus", "phase", "probability"))
        for meter, bus, phase, chance in zip(case.columns, *found, strict=True):
            if np.isfinite(chance):
                meters[meter.name] = buses[bus], phases[phase], chance
    return Answer(
        lines=dict(zip(case.grid.line_names, lines, strict=True)),
        meters=meters,
        poor_fit=bool(fields.get("poor_fit", False)),
    )
