"""Three-phase lines and buses from the figures in which feeders are published."""

import csv
from collections.abc import Sequence
from functools import cache
from importlib.resources import files
from typing import Any

import numpy as np
from jaxtyping import Complex

from jaxtopo.grid.elements import Bus, Line
from jaxtopo.grid.matrices import self_less_mutual
from jaxtopo.grid.wiring import PHASES, Load, Wiring

_FEET_PER_MILE = 5280


def bundled_rows(*path: str) -> list[dict[str, str]]:
    """Those of a table that comes with the package."""
    text = files("jaxtopo.grid").joinpath("data", *path).read_text(encoding="utf-8")
    return list(csv.DictReader(text.splitlines()))


@cache
def _ohms_per_mile() -> dict[str, Complex[np.ndarray, "3 3"]]:
    return {
        row["configuration"]: np.array(
            [[complex(row[min(i + j, j + i)] or 0) for j in PHASES] for i in PHASES]
        )
        for row in bundled_rows("configurations.csv")
    }


def segment(
    name: str, ends: tuple[str, str], configuration: str, feet: float, phases: str = "", **flags: Any
) -> Line:
    """So many feet of one of the IEEE feeders' configurations, by default with all its phases."""
    matrix = _ohms_per_mile()[configuration]
    phases = phases or "".join(phase for phase, own in zip(PHASES, matrix.diagonal(), strict=True) if own)
    kept = [*map(PHASES.index, phases)]
    return wired(name, ends, phases, matrix[kept][:, kept] * feet / _FEET_PER_MILE, **flags)


def wired(
    name: str,
    ends: tuple[str, str],
    phases: str,
    ohms: Complex[np.ndarray, "n n"],
    windings: dict[str, Any] | None = None,
    **flags: Any,
) -> Line:
    """A line of this impedance. Its single-phase equivalent has all load on the phases that it has."""
    equivalent = self_less_mutual(ohms) * len(PHASES) / len(phases)
    wiring = Wiring(phases, phases, ohms.tolist(), **(windings or {}))
    return Line(name, *ends, equivalent.real, equivalent.imag, wiring=wiring, **flags)


def loaded(name: str, kv: float, loads: Sequence[Load], **rest: Any) -> Bus:
    """A bus whose totals are those of these loads."""
    kw, kvar = sum(load.kw for load in loads), sum(load.kvar for load in loads)
    return Bus(name, kv, load_kw=kw, load_kvar=kvar, loads=tuple(loads), **rest)
