"""A table to readings, loads or households, in stages that each hand on one value.

1. `columns/` tells from the first chunk what each column holds: a `Layout`.
2. `rows` keeps the codes and the numbers of every chunk: `Rows`.
3. `times/` puts their stamps on one clock: an `Axis`.
4. `series` and `panel` sort the numbers by meter and quantity: a `Panel`.
5. `names/` finds whose each series is: `Channel`s.
6. `cleaning/` makes them per unit and kW, drops faults, and merges what is one meter.

`readings`, `loads` and `households` run the stages that they need.
"""

from jaxtopo.io.meters.households import HouseholdData, import_households
from jaxtopo.io.meters.loads import LoadData, import_loads
from jaxtopo.io.meters.names.meter_table import MeterTable, import_meter_table
from jaxtopo.io.meters.panel import Column
from jaxtopo.io.meters.readings import MIN_READINGS, MeterData, import_readings

__all__ = [
    "MIN_READINGS",
    "Column",
    "HouseholdData",
    "LoadData",
    "MeterData",
    "MeterTable",
    "import_households",
    "import_loads",
    "import_meter_table",
    "import_readings",
]
