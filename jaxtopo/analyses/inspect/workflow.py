"""`inspect`: read the files as `verify` does, and stop there."""

from collections.abc import Sequence
from dataclasses import asdict

import numpy as np
import pandas as pd

from jaxtopo.analyses.inspect.report import Inspection
from jaxtopo.grid import Grid
from jaxtopo.io.grids import GridSource
from jaxtopo.io.inputs import Records
from jaxtopo.io.meters import LoadData, MeterData
from jaxtopo.io.options import INFER, TableOptions
from jaxtopo.io.tables import Source
from jaxtopo.measurements.meter import Meter
from jaxtopo.support.text import printable


def inspect(
    grid: GridSource,
    readings: Source,
    *,
    loads: Source | None = None,
    meter_table: Source | Sequence[Meter] | None = None,
    options: TableOptions = INFER,
) -> Inspection:
    """Tell which columns, units, times and meters are taken from the files, and what is dropped.

    The arguments are those of `verify`. Nothing is compiled.

    Raises:
        InputError: if the input is unreadable or ambiguous.
    """
    records = Records(grid, meter_table, options)
    whole, data = records.imported.grid, records.readings(readings)
    history = None if loads is None else records.loads(loads)
    tables = {"readings": data.columns, "loads": history.columns if history else ()}
    notes = records.notes + data.notes + (history.notes if history else ())
    return Inspection(
        times=_times(data),
        meters=_meters(data),
        loads=_loads(whole, data, history),
        columns=pd.DataFrame([{"table": name} | asdict(one) for name in tables for one in tables[name]]),
        warnings=tuple(map(printable, notes)),
        data=data,
        grid=whole,
    )


def _times(data: MeterData) -> dict[str, str | float | None]:
    first, last = data.stamp(0), data.stamp(-1)
    return {"count": len(data.times), "first": first, "last": last, "step_minutes": data.step_minutes}


def _meters(data: MeterData) -> pd.DataFrame:
    powers = [np.zeros(0)] * len(data.meters) if data.p_kw is None else data.p_kw.T
    rows = []
    for meter, base, voltage, power in zip(data.meters, data.bases, data.voltage_pu.T, powers, strict=True):
        present = voltage[~np.isnan(voltage)]
        low, high = (present.min(), present.max()) if len(present) else (np.nan, np.nan)
        levels = {"mean_pu": _mean(present), "min_pu": low, "max_pu": high}
        rows.append(
            asdict(meter) | {"readings": len(present), **levels, "base": base, "mean_kw": _mean(power)}
        )
    return pd.DataFrame(rows)


def _loads(grid: Grid, data: MeterData, history: LoadData | None) -> pd.DataFrame:
    p_kw = history.p_kw if history else data.bus_powers(grid)[0]
    means = {} if p_kw is None else dict(zip(grid.bus_names, map(_mean, p_kw.T), strict=True))
    set_aside = (history or data).set_aside
    rows = [
        (bus.name, mean, bus.load_kw, bus.name not in set_aside)
        for bus in grid.buses
        if not np.isnan(mean := set_aside.get(bus.name, means.get(bus.name, np.nan)))
    ]
    return pd.DataFrame(rows, columns=["bus", "mean_kw", "nominal_kw", "used"])


def _mean(values: np.ndarray) -> float:
    present = values[~np.isnan(values)]
    return float(present.mean()) if len(present) else np.nan
