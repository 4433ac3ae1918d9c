"""The latest part of an export that is longer than a search needs, or could hold in memory."""

from dataclasses import replace
from typing import TypeVar

import numpy as np

from jaxtopo.io.meters import LoadData, MeterData

MOST_READINGS, MOST_LOADS = 5_000_000, 20_000_000
"""In times by meters or buses. For 5,000 of them, ten days of 15-minute readings and six weeks of loads."""

_FEWEST_ROWS = 97

Data = TypeVar("Data", MeterData, LoadData)


def latest_readings(meters: MeterData) -> MeterData:
    """`meters`, cut to its last `MOST_READINGS` values with a note."""
    rows = _rows(meters.voltage_pu, MOST_READINGS)
    if rows >= len(meters.times):
        return meters
    first = meters.times[-rows]
    start = np.datetime_as_string(first, "s") if isinstance(first, np.datetime64) else first
    note = f"Used only the last {rows:,} of {len(meters.times):,} times, from {start} on; --start takes more."
    return _last(meters, rows, note, "times", "voltage_pu", "p_kw", "q_kvar")


def latest_loads(history: LoadData) -> LoadData:
    """`history`, cut to its last `MOST_LOADS` values with a note."""
    rows, times = _rows(history.p_kw, MOST_LOADS), len(history.p_kw)
    note = f"Used only the last {rows:,} of the {times:,} times of the loads."
    return history if rows >= times else _last(history, rows, note, "p_kw", "q_kvar")


def _rows(values: np.ndarray, most: int) -> int:
    return max(most // values.shape[1], _FEWEST_ROWS)


def _last(data: Data, rows: int, note: str, *fields: str) -> Data:
    # Copies, so that the rest can be freed.
    kept = {name: values[-rows:].copy() for name in fields if (values := getattr(data, name)) is not None}
    return replace(data, notes=(*data.notes, note), **kept)
