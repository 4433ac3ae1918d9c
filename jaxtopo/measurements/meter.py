"""A meter: a row of the meter table."""

from dataclasses import dataclass

from jaxtopo.errors import InputError
from jaxtopo.grid.wiring import CONNECTIONS


@dataclass(frozen=True)
class Meter:
    """Where a column of readings was taken. A bus may have any number of meters.

    Attributes:
        name: What the readings call it.
        bus: The name of the bus that it hangs on, be it through a service line or a transformer that the
            grid lacks.
        phase: `"a"`, `"b"` or `"c"` to neutral; `"ab"`, `"bc"` or `"ca"` between two phases; `"abc"` for the
            mean of three; or `""` if it is not known.
    """

    name: str
    bus: str
    phase: str = ""

    def __post_init__(self) -> None:
        if self.phase and self.phase not in CONNECTIONS:
            raise InputError(
                f'meter "{self.name}": phase must be blank or one of {", ".join(CONNECTIONS)}, '
                f'not "{self.phase}"'
            )
