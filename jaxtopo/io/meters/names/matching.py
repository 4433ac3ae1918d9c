"""Which bus, load or meter a name in a table means."""

import difflib
import re
from collections import defaultdict
from collections.abc import Callable, Collection, Sequence
from functools import cached_property
from typing import Literal, NamedTuple
from unicodedata import normalize

from jaxtopo.grid import Grid
from jaxtopo.io.phases import connection, read_phases
from jaxtopo.measurements.meter import Meter

DEAD = -1
"""In place of a bus's position: no source can reach it."""

AMBIGUOUS = -2
"""In place of a bus's position: the name fits several."""

_CONDUCTOR = "(l[123]|[abc])"
_PHASE = re.compile(
    rf"(\.[123])+(\.[04])?|[.,_\-: ]+(ph(ase)?[_ ]?)?([123]|{_CONDUCTOR}([-_]?{_CONDUCTOR}){{0,2}})([-_]?n)?",
    re.IGNORECASE,
)
_LONGEST_PHASE = len(" - phase L1-L2-L3-N")
_NUMBER = re.compile(r"0*(\d+)([.,]0+)?")
_SEPARATOR = re.compile(r"[.,_\-: ]")
_BUS_PREFIX = re.compile(r"^(bus|node)[._\-: ]*|^[vu](?=\d)", re.IGNORECASE)
_METER_PREFIX = re.compile(r"^meter[._\-: ]*|^[vu](?=\d)", re.IGNORECASE)


class Match(NamedTuple):
    """What a name means.

    Attributes:
        bus: A position in the grid, or `DEAD` or `AMBIGUOUS`.
        kind: What was named.
        name: How the grid or the meter table spells it.
        recorded_phase: The phase that they give a load or a meter.
        phase: The phase that the name adds, as `13.2` does.
        prefixed: Whether a prefix had to go, as in `bus 13`.
    """

    bus: int
    kind: Literal["bus", "load", "meter"]
    name: str
    recorded_phase: str = ""
    phase: str = ""
    prefixed: bool = False


class Names:
    """Finds a name in groups of names, of which the earlier win.

    A name matches exactly; failing that, ignoring case and leading zeros; failing that, without a phase or
    a prefix. A name of a later tier counts only if no spelling of an earlier tier's fits.
    """

    def __init__(self, tiers: Sequence[Sequence[dict[str, Match]]], prefix: re.Pattern[str]) -> None:
        self._tiers, self._prefix = tiers, prefix
        self._found: dict[str, Match | None] = {}

    @classmethod
    def of_grid(cls, grid: Grid, ignore_buses: Collection[str]) -> "Names":
        """Buses, then their aliases, then loads, which may be written as in OpenDSS: `Load.s1a`."""
        buses = _group([Match(index, "bus", name) for index, name in enumerate(grid.bus_names)])
        dead = _group([Match(DEAD, "bus", name) for name in ignore_buses])
        aliases = _group(
            [Match(i, "bus", alias) for i, bus in enumerate(grid.buses) for alias in bus.aliases]
        )
        conductors: dict[tuple[int, str], str] = defaultdict(str)
        for index, bus in enumerate(grid.buses):
            for load in bus.loads:
                conductors[index, load.name] += load.phase
        loads = _group(
            [Match(i, "load", name, connection(used)) for (i, name), used in conductors.items() if name]
        )
        in_full = {f"load.{name}": match for name, match in loads.items()}
        return cls([[buses, dead, aliases], [loads, in_full]], _BUS_PREFIX)

    @classmethod
    def of_meters(cls, grid: Grid, meters: Sequence[Meter], dead: Collection[str]) -> "Names":
        """The meters of a meter table, and those that it has on dead buses."""
        matches = [Match(grid.bus_index(meter.bus), "meter", meter.name, meter.phase) for meter in meters]
        return cls([[_group(matches + [Match(DEAD, "meter", name) for name in dead])]], _METER_PREFIX)

    def find(self, name: str) -> Match | None:
        """What `name` means, if anything."""
        if name not in self._found:
            self._found[name] = self._plain(name) or self._stripped(name)
        return self._found[name]

    def nearest(self, name: str) -> str | None:
        """The known name that `name` may be a slip for."""
        known = [other for tier in self._tiers for other, match in tier[0].items() if match.bus >= 0]
        return next(iter(difflib.get_close_matches(name, known, n=1)), None)

    @cached_property
    def _lookups(self) -> list[tuple[Callable[[str], str], dict[str, Match]]]:
        forms = (str.strip, _without_case, _as_number)
        return [
            (form, _lookup([(form(name), match) for name, match in group.items()]))
            for tier in self._tiers
            for form in forms
            for group in tier
            if group
        ]

    def _plain(self, name: str) -> Match | None:
        return next((match for form, lookup in self._lookups if (match := lookup.get(form(name)))), None)

    def _stripped(self, name: str) -> Match | None:
        for text in dict.fromkeys([name, self._prefix.sub("", name)]):
            cuts = [cut.start() for cut in _SEPARATOR.finditer(text, max(len(text) - _LONGEST_PHASE, 1))]
            for cut in [len(text), *reversed(cuts)]:
                suffix = text[cut:]
                if (not suffix or _PHASE.fullmatch(suffix)) and (match := self._plain(text[:cut])):
                    return match._replace(phase=read_phases([suffix])[suffix] or "", prefixed=text != name)
        return None


def _group(matches: list[Match]) -> dict[str, Match]:
    return _lookup([(match.name, match) for match in matches])


def _lookup(entries: list[tuple[str, Match]]) -> dict[str, Match]:
    lookup = dict(reversed(entries))
    for name, match in entries if len(lookup) < len(entries) else ():
        if lookup[name].bus != match.bus or (match.kind != "bus" and lookup[name] != match):
            lookup[name] = match._replace(bus=AMBIGUOUS)
    return lookup


def _without_case(name: str) -> str:
    """One file may write an accent as a character of its own, or a space that does not break."""
    return name.lower() if name.isascii() else normalize("NFKC", name).casefold()


def _as_number(name: str) -> str:
    """Spreadsheets turn 007 into 7, and data frames turn 7 into 7.0."""
    digits = _NUMBER.fullmatch(name)
    return digits[1] if digits else _without_case(name)
