"""What every reader returns, and the last step that they share."""

from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from itertools import compress
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np

from jaxtopo.errors import InputError, some, unknown_name
from jaxtopo.grid import Bus, Grid, Line
from jaxtopo.grid.graph import energized
from jaxtopo.io.grids.notes import Notes

STIFF_MVA = 10_000
"""The short-circuit power above which a source counts as ideal: 1 MW moves it by less than 1e-4 per unit."""

WEAK_SOURCE = "The impedance of a source is a candidate, always closed, from a new bus"
UNEARTHED = "The path to earth that a transformer gives to the bus of its first winding is left out"


class Origin(NamedTuple):
    """What a corrected copy of a model is made from: a `source` for each `kind`, and the files read."""

    kind: Literal["tables", "pandapower", "opendss", "models", "other"] = "other"
    source: Any = None
    paths: tuple[Path, ...] = ()


@dataclass(frozen=True)
class ImportedGrid:
    """A grid, with an account of how it differs from the model that it was read from.

    Attributes:
        grid: All that a source can reach.
        notes: Sentences on what was assumed, merged or dropped.
        dead_buses: Buses that are out of service, or that no source can reach with every candidate closed.
        dead_lines: The candidates that end at those buses.
        volts: The line-to-neutral base of each bus by name, where the model states one.
        phase_notes: Sentences on what was assumed about single phases, which matter only if those are used.
    """

    grid: Grid
    notes: tuple[str, ...] = ()
    dead_buses: tuple[Bus, ...] = ()
    dead_lines: tuple[Line, ...] = ()
    volts: dict[str, float] = field(default_factory=dict)
    phase_notes: tuple[str, ...] = ()
    origin: Origin = field(default=Origin(), compare=False, repr=False)


def passive(name: str, ohms: complex, notes: Notes) -> tuple[float, float]:
    """The resistance and reactance of a candidate, neither of which can be negative."""
    if min(ohms.real, ohms.imag) < -1e-9:
        notes.add("A negative resistance or reactance is taken as zero in the single-phase equivalent", name)
    return max(float(ohms.real), 0.0), max(float(ohms.imag), 0.0)


def assemble(
    buses: Sequence[Bus], lines: Sequence[Line], notes: Notes, out_of_service: Collection[str] = ()
) -> ImportedGrid:
    """The grid of all that a source can reach, with the rest set aside."""
    for kind, elements in (("bus", buses), ("line", lines)):
        counts = Counter(element.name for element in elements)
        if repeated := [name for name, count in counts.items() if count > 1]:
            raise InputError(f"each {kind} needs a name of its own, but these repeat: {some(repeated)}")
    index = {bus.name: i for i, bus in enumerate(buses)}
    for line in lines:
        for end in (line.from_bus, line.to_bus):
            if end not in index:
                raise InputError(f'line "{line.name}": {unknown_name("bus", end, index)}')

    ends = np.array([(index[line.from_bus], index[line.to_bus]) for line in lines], dtype=int).reshape(-1, 2)
    in_service = np.array([bus.name not in out_of_service for bus in buses], dtype=bool)
    source = in_service & np.array([bus.source for bus in buses], dtype=bool)
    if not source.any():
        raise InputError("the grid has no source: mark the substation's bus as one")
    live = energized(source, ends[in_service[ends].all(axis=1)])
    kept = live[ends].all(axis=1)
    if not (live & ~source).any():
        raise InputError(f"no line leads from source {some(compress(index, source))} to any other bus")
    supplied = energized(source, ends[kept & np.array([line.closed for line in lines], dtype=bool)])

    notes.about("Buses that are out of service are left out, with their lines", compress(index, ~in_service))
    notes.about(
        "Buses that no source can reach, even with every line closed, are left out, with their lines",
        compress(index, in_service & ~live),
    )
    notes.about("The recorded switch states leave buses without supply", compress(index, live & ~supplied))
    return ImportedGrid(
        Grid(compress(buses, live), compress(lines, kept)),
        tuple(notes),
        tuple(compress(buses, ~live)),
        tuple(compress(lines, ~kept)),
    )
