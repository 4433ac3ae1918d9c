"""A table to readings, loads or households."""

from jaxtopo.io.meters.households import HouseholdData, import_households
from jaxtopo.io.meters.loads import LoadData, import_loads
from jaxtopo.io.meters.meter_table import MeterTable, import_meter_table
from jaxtopo.io.meters.readings import MIN_READINGS, MeterData, import_readings

__all__ = [
    "MIN_READINGS",
    "HouseholdData",
    "LoadData",
    "MeterData",
    "MeterTable",
    "import_households",
    "import_loads",
    "import_meter_table",
    "import_readings",
]
