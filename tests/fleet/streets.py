"""Copies of the test street as separate networks, each with readings of its own."""

from dataclasses import replace

import pandas as pd

import jaxtopo as jt
from tests import street

# The line that is open in each; the records have l9.
OPENED = {"n": "l9", "o": "l2", "p": "l7"}


def copy(name):
    return jt.Grid(
        (
            replace(bus, name=name + bus.name, position=(i + 0.5, ord(name[0])))
            for i, bus in enumerate(street.GRID.buses)
        ),
        (
            replace(one, name=name + one.name, from_bus=name + one.from_bus, to_bus=name + one.to_bus)
            for one in street.GRID.lines
        ),
    )


def joined(grids):
    grids = list(grids)
    return jt.Grid((bus for one in grids for bus in one.buses), (line for one in grids for line in one.lines))


GRID = joined(map(copy, OPENED))


def wide(name, rows=97):
    table = street.export(rows, {0: [OPENED[name]]}, seed=ord(name))
    return table.set_index("time").add_prefix(f"m{name}").round(6).reset_index()


def long(names=tuple(OPENED)):
    tables = (wide(name).melt("time", var_name="meter", value_name="voltage_pu") for name in names)
    return pd.concat(tables).sort_values("time", kind="stable").reset_index(drop=True)


METERS = pd.DataFrame({"meter": (names := long()["meter"].unique()), "bus": [name[1:] for name in names]})


def write(folder):
    """The grid's tables, the meter table, and two exports."""
    (folder / "exports").mkdir()
    for name, table in zip(
        ("buses.csv", "lines.csv", "meters.csv"), (*jt.grid_tables(GRID), METERS), strict=True
    ):
        table.to_csv(folder / name, index=False)
    table = long()
    table[:1000].to_parquet(folder / "exports/a.parquet")
    table[1000:].to_csv(folder / "exports/b.csv", index=False)
