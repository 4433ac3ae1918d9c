"""The settings that settle what a table leaves ambiguous."""

import math
from dataclasses import dataclass
from typing import Literal

from jaxtopo.errors import InputError, unknown_name

_CHOICES = {
    "decimal": ("point", "comma"),
    "date_order": ("dmy", "mdy", "ymd"),
    "voltage_unit": ("pu", "V", "kV"),
    "power_unit": ("W", "kW", "MW", "Wh", "kWh", "MWh"),
}


@dataclass(frozen=True, kw_only=True)
class TableOptions:
    """How to read tables. Whatever is left unset is inferred from the file."""

    encoding: str | None = None
    """The code page of text that is not UTF-8 or UTF-16, such as cp1250."""
    decimal: Literal["point", "comma"] | None = None
    """The decimal mark, for numbers such as 1,234."""
    sheet: str | None = None
    """The sheet to read from a workbook that has several."""
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    """The order of day, month and year, for dates such as 01/02/2025."""
    timezone: str | None = None
    """The zone of stamps that give none, such as Europe/Berlin."""
    voltage_unit: Literal["pu", "V", "kV"] | None = None
    """The unit of the voltages, in place of what their header says."""
    voltage_base: float | None = None
    """The reading that is one per unit at every meter, such as 230."""
    power_unit: Literal["W", "kW", "MW", "Wh", "kWh", "MWh"] | None = None
    """The unit of powers whose header gives none. Energies are per interval."""
    time_column: str | None = None
    """The header of the column of times or steps; or two, such as Day,Hour."""
    bus_column: str | None = None
    """The header of the column of bus names in a long table."""
    voltage_column: str | None = None
    """The header of the column of voltages in a long table; or one for each phase, such as X,Y,Z."""
    voltage_channel: str | None = None
    """The channel that holds the voltages, where a long table has several; or one for each phase."""
    start: str | None = None
    """Use readings from this time on, such as "2025-06-06 02:00", or from this step."""
    end: str | None = None
    """Use readings up to and including this time, day or step."""

    def __post_init__(self) -> None:
        for field, choices in _CHOICES.items():
            value = getattr(self, field)
            if value is not None and value not in choices:
                raise unknown_name(f"--{field.replace('_', '-')}", str(value), choices)
        if self.voltage_base is not None and not 0 < self.voltage_base < math.inf:
            raise InputError(f"--voltage-base must be a positive number, not {self.voltage_base}")
        if self.encoding is not None:
            try:
                "a".encode(self.encoding)
            except (LookupError, ValueError):
                raise InputError(
                    f'unknown --encoding "{self.encoding}"; give a name such as utf-8, cp1250 or shift_jis'
                ) from None


INFER = TableOptions()
"""The options that leave everything to be inferred."""
