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
    values, changed = np.nan_to_num(data.voltage_pu), np.abs(np.diff(data.voltage_pu, axis=0)) > 0
    starts = defaultdict(list)
    for start, size in [
        (0, len(values)),
        *((start, 2 * _CHANGES) for start in range(0, len(values), _CHANGES)),
    ]:
        alike, start = defaultdict(list), max(min(start, len(values) - size), 0)
        for index in np.flatnonzero(changed[start : start + size - 1].sum(axis=0) >= _CHANGES).tolist():
            alike[values[start : start + size, index].tobytes()].append(index)
        for group in (one for one in alike.values() if len(one) > 1):
            starts[tuple(group)].append(start)

    voltage, notes = data.voltage_pu.copy(), []
    for members, rows in starts.items():
        same = np.ptp(values[:, members], axis=1) == 0
        run = np.cumsum(~same)
        first, *others = (grid.bus_index(data.meters[index].bus) for index in members)
        near = np.isin(
            others, [first, *grid.ends[grid.recorded & (grid.ends == first).any(axis=1)].flat]
        ).all()
        voltage[np.ix_(copied := same & np.isin(run, run[rows]), members[int(near) :])] = np.nan
        names = some(data.meters[index].name for index in members)
        fate = "only the first is used" if near else "they were set aside"
        notes.append(f"The voltages of {names} are identical in {copied.sum():,} readings, so {fate}.")
    return replace(data, voltage_pu=voltage) if notes else data, notes
