"""A folder of models as one grid."""

import re
from collections import Counter
from collections.abc import Callable, Collection
from dataclasses import replace
from pathlib import Path

from jaxtopo.errors import InputError
from jaxtopo.grid import Bus, Grid, Line
from jaxtopo.io.grids.imported import ImportedGrid, Origin

_CIRCUIT = re.compile(rb"(?im)^[ \t]*new\s+(object\s*=\s*)?\W?circuit\.")


def models_in(folder: Path, suffixes: Collection[str]) -> dict[str, Path]:
    """By name: its folders, and its files with these suffixes. An OpenDSS file must start a circuit."""

    def files_in(place: Path) -> list[Path]:
        files = (one for one in sorted(place.iterdir()) if one.is_file() and one.suffix.lower() in suffixes)
        return [one for one in files if one.suffix.lower() != ".dss" or _CIRCUIT.search(one.read_bytes())]

    found = {one.name: one for one in files_in(folder)}
    for place in (one for one in sorted(folder.iterdir()) if one.is_dir() and one.name[0] not in "._"):
        if any(one.name.lower() == "buses.csv" for one in place.iterdir()):
            found[place.name] = place
        elif files := files_in(place):
            found[place.name] = place if files[1:] else files[0]
    stems = Counter(
        Path(name).stem if path.name == name and path.is_file() else name for name, path in found.items()
    )
    return dict(zip(stems if len(stems) == len(found) else found, found.values(), strict=True))


def from_models(models: dict[str, Path], read: Callable[[Path], ImportedGrid]) -> ImportedGrid:
    """If two have a name in common, all get `model/name`. One that cannot be read gets a note."""
    parts, errors = {}, []
    for name, path in models.items():
        try:
            parts[name] = read(path)
        except InputError as error:
            errors.append(error)
    if not parts:
        raise errors[0]
    buses = Counter(bus.name for one in parts.values() for bus in (*one.grid.buses, *one.dead_buses))
    lines = Counter(line.name for one in parts.values() for line in (*one.grid.lines, *one.dead_lines))
    prefixes = {name: f"{name}/" * (max(*buses.values(), *lines.values()) > 1) for name in parts}
    each = [(name, prefixes[name], part) for name, part in parts.items()]

    def notes(field: str) -> tuple[str, ...]:
        return tuple(dict.fromkeys(note for part in parts.values() for note in getattr(part, field)))

    return ImportedGrid(
        Grid(
            (_bus(prefix, bus) for _, prefix, part in each for bus in part.grid.buses),
            (_line(prefix, line) for _, prefix, part in each for line in part.grid.lines),
        ),
        (*(f"Left out a model that cannot be read. {error}." for error in errors), *notes("notes")),
        tuple(_bus(prefix, bus) for _, prefix, part in each for bus in part.dead_buses),
        tuple(_line(prefix, line) for _, prefix, part in each for line in part.dead_lines),
        {prefix + bus: volts for _, prefix, part in each for bus, volts in part.volts.items()},
        notes("phase_notes"),
        Origin("models", each, tuple(path for part in parts.values() for path in part.origin.paths)),
    )


def _bus(prefix: str, bus: Bus) -> Bus:
    """Its own name stays as an alias, which serves wherever only one model has it."""
    if not prefix:
        return bus
    aliases = bus.name, *bus.aliases, *(prefix + alias for alias in bus.aliases)
    return replace(bus, name=prefix + bus.name, aliases=aliases)


def _line(prefix: str, line: Line) -> Line:
    return replace(
        line, name=prefix + line.name, from_bus=prefix + line.from_bus, to_bus=prefix + line.to_bus
    )
