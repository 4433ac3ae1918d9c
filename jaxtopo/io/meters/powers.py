"""Powers and energies as kW and kvar."""

import numpy as np
from jaxtyping import Float, Int

from jaxtopo.errors import InputError, some
from jaxtopo.io.meters.panel import Series
from jaxtopo.io.meters.times.axis import Axis

_KILO = {"k": 1.0, "m": 1e3}


def convert_to_kilo(
    name: str, series: list[Series], default: str | None, axis: Axis, notes: list[str]
) -> None:
    """Turn each series into kW or kvar. `default` is the unit of those whose header gives none."""
    converted, registers = {}, []
    for one in series:
        unit = one.unit or (default or "kw").lower()
        factor = _KILO.get(unit[0], 1e-3)
        if unit.endswith("h"):
            if axis.step_minutes is None:
                raise InputError(f"{name}: energies need times and not steps to become powers; give powers")
            factor *= 60 / axis.step_minutes
            if _is_register(one.values):
                one.values = np.diff(one.values, prepend=np.nan) / np.diff(axis.slots, prepend=np.nan)
                registers.append(one.label)
        if unit not in ("kw", "kvar"):
            one.values = one.values * factor
            converted[unit.replace("m", "M").replace("w", "W") + " per interval" * unit.endswith("h")] = (
                "var" in unit
            )
    if registers:
        notes.append(
            f"Took differences of the energies of {some(registers)}, which only rise, as registers do."
        )
    for unit, reactive in converted.items():
        notes.append(f"Converted {unit} to {'kvar' if reactive else 'kW'}.")


def sum_by_bus(
    series: list[Series], buses: list[int], rows: Int[np.ndarray, " rows"], shape: tuple[int, int]
) -> Float[np.ndarray, "times buses"] | None:
    """Totals at `rows` of an array of `shape`; NaN where a meter has a gap, and None without meters."""
    if not series:
        return None
    totals, seen = np.full(shape, np.nan, order="F"), set()
    for one, bus in zip(series, buses, strict=True):
        if not np.isnan(one.values).all():
            totals[rows, bus] = totals[rows, bus] + one.values if bus in seen else one.values
            seen.add(bus)
    return totals if seen else None


def _is_register(values: Float[np.ndarray, " times"]) -> bool:
    rises = np.diff(values[~np.isnan(values)])
    return len(rises) >= 12 and bool(rises.min() >= 0 and (rises > 0).mean() > 0.5)
