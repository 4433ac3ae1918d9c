"""Tap changers at their present steps."""

import cmath
import math
from collections.abc import Callable
from typing import NamedTuple

from jaxtopo.io.grids.cgmes.items import Item, Model


class Tap(NamedTuple):
    """What a tap changer does to its transformer.

    Attributes:
        ratio: The voltage at its terminal over that at the neutral step.
        factors: What `r`, `x`, `g` and `b` are multiplied by.
        x_ohm: The reactance in place of the rated one, where it gives one.
    """

    ratio: complex = 1
    factors: tuple[float, ...] = (1, 1, 1, 1)
    x_ohm: float | None = None


def tap(model: Model, changer: Item) -> Tap:
    """A ratio or phase tap changer."""
    if changer.kind not in _RATIOS:
        raise changer.error("this kind of tap changer is not read; export it as a table")
    key = changer.first("step", "Sv.position", "Sv.continuousPosition", "normalStep", "neutralStep")
    step = changer.number(key)
    low, high = sorted(changer.number(each, step) for each in ("lowStep", "highStep"))
    if not low <= step <= high:
        raise changer.error(f"its step is {step:g}, but its steps are {low:g} to {high:g}; correct that", key)
    table_key = changer.first("PhaseTapChangerTable", "RatioTapChangerTable")
    table = model.linked(changer, table_key)
    for point in model.referring(table_key, table) if table else ():
        if point.kind.endswith("Point") and point.number("step") == round(step):
            ratio = cmath.rect(point.number("ratio", 1), math.radians(point.number("angle", 0)))
            return Tap(ratio, tuple(1 + point.number(each, 0) / 100 for each in "rxgb"))
    now, *extremes = (
        _RATIOS[changer.kind](changer, each - changer.number("neutralStep")) for each in (step, low, high)
    )
    return Tap(now, x_ohm=_reactance(changer, cmath.phase(now), max(map(cmath.phase, extremes))))


def regulates(model: Model, changer: Item) -> bool:
    """Whether a control may move a ratio tap changer."""
    control = model.find(changer, "TapChangerControl")
    if changer.kind != "RatioTapChanger" or not control:
        return False
    stated = {changer.flag("controlEnabled"), control.flag("enabled")} - {None}
    return all(stated) if stated else changer.flag("ltcFlag") is not False


def _in_phase(changer: Item, steps: float) -> complex:
    return 1 + steps * changer.number("stepVoltageIncrement", None if steps else 0) / 100


def _linear(changer: Item, steps: float) -> complex:
    return cmath.rect(1, math.radians(steps * changer.number("stepPhaseShiftIncrement")))


def _symmetrical(changer: Item, steps: float) -> complex:
    if changer.number("stepPhaseShiftIncrement", 0):
        return _linear(changer, steps)
    return cmath.rect(1, 2 * math.atan(steps * changer.number("voltageStepIncrement") / 200))


def _asymmetrical(changer: Item, steps: float) -> complex:
    angle = math.radians(changer.number("windingConnectionAngle"))
    return 1 + cmath.rect(steps * changer.number("voltageStepIncrement") / 100, angle)


def _tabular(changer: Item, steps: float) -> complex:
    raise changer.error("its PhaseTapChangerTable has no point for its step; add one")


def _reactance(changer: Item, angle: float, largest: float) -> float | None:
    """That of a phase shifter, which grows from `xMin` without a shift to `xMax` at the largest."""
    least, most = changer.number("xMin", -1), changer.number("xMax", 0)
    if not (0 <= least <= most and most and largest):
        return None
    if changer.kind == "PhaseTapChangerAsymmetrical":
        winding = math.radians(changer.number("windingConnectionAngle"))
        now, last = (math.sin(each) / math.sin(winding - each) for each in (angle, largest))
    else:
        now, last = math.sin(angle / 2), math.sin(largest / 2)
    return least + (most - least) * (now / last) ** 2


_RATIOS: dict[str, Callable[[Item, float], complex]] = {
    "RatioTapChanger": _in_phase,
    "PhaseTapChangerLinear": _linear,
    "PhaseTapChangerSymmetrical": _symmetrical,
    "PhaseTapChangerAsymmetrical": _asymmetrical,
    "PhaseTapChangerTabular": _tabular,
}
