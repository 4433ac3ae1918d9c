"""Meters whose voltages are copies of another's, throughout or for a while."""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from jaxtopo.errors import some
from jaxtopo.grid import Grid
from jaxtopo.io.meters import MeterData

# Coarse meters may agree by chance on fewer changes than this.
_CHANGES = 12


def without_copies(grid: Grid, data: MeterData) -> tuple[MeterData, list[str]]:
    """Of meters that read exactly alike, one stays if all are next to it. Else nobody knows whose it is."""
    values, size, starts = np.nan_to_num(data.voltage_pu), 2 * _CHANGES, defaultdict(list)
    firsts = np.arange(0, len(values), _CHANGES).clip(max=max(len(values) - size, 0))
    # A mere stretch must have that many different values.
    blocks = [(start, block := values[start : start + size], np.sort(block, axis=0)) for start in firsts]
    for start, block, ordered in [(0, values, data.voltage_pu), *blocks]:
        alike = defaultdict(list)
        for index in np.flatnonzero((np.abs(np.diff(ordered, axis=0)) > 0).sum(axis=0) >= _CHANGES).tolist():
            alike[block[:, index].tobytes()].append(index)
        for group in (one for one in alike.values() if len(one) > 1):
            starts[tuple(group)].append(start)

    voltage, notes = data.voltage_pu.copy(), []
    for members, rows in starts.items():
        same = np.ptp(values[:, members], axis=1) == 0
        run = np.cumsum(~same)
        first, *others = (grid.bus_index(data.meters[index].bus) for index in members)
        beside = grid.ends[grid.recorded & (grid.ends == first).any(axis=1)]
        near = np.isin(others, np.append(beside, first)).all()
        voltage[np.ix_(copied := same & np.isin(run, run[rows]), members[int(near) :])] = np.nan
        names = some(data.meters[index].name for index in members)
        fate = "only the first is used" if near else "they were set aside"
        notes.append(f"The voltages of {names} are identical in {copied.sum():,} readings, so {fate}.")
    return replace(data, voltage_pu=voltage) if notes else data, notes
