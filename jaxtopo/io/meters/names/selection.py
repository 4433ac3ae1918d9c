"""Which series of a table of readings or loads belong to the grid, and where."""

from collections.abc import Collection, Iterable
from typing import TypeAlias

from jaxtopo.errors import InputError, some
from jaxtopo.grid import Grid
from jaxtopo.io.meters.names.matching import AMBIGUOUS, DEAD, Match, Names
from jaxtopo.io.meters.names.meter_table import MeterTable
from jaxtopo.io.meters.tags import Tag
from jaxtopo.support.text import counted, printable

_Found: TypeAlias = dict[Tag, tuple[str, Match | None]]


class Selection:
    """Matches the tags of one table. What it drops or takes loosely gets a note."""

    def __init__(
        self,
        grid: Grid,
        ignore_buses: Collection[str],
        meter_table: MeterTable | None,
        table_name: str,
        notes: list[str],
    ) -> None:
        self._grid, self._meter_table, self._table_name, self._notes = grid, meter_table, table_name, notes
        self._buses = Names.of_grid(grid, ignore_buses)
        listed = meter_table or MeterTable(())
        self._meters = Names.of_meters(grid, listed.meters, listed.dead)
        self.matches: dict[Tag, Match] = {}

    def knows(self, name: str) -> bool:
        """Whether `name` means a meter, a bus or a load, be it one to ignore."""
        return bool(self._meters.find(name) or self._buses.find(name))

    def of_readings(self, tags: list[Tag], with_voltage: Collection[Tag]) -> Collection[Tag]:
        """The tags to keep. With a meter table, only a power may be named by its bus."""
        return self._keep(self._as_readings(tags, with_voltage), by_meter=self._meter_table is not None)

    def of_loads(self, tags: list[Tag], _: Collection[Tag]) -> Collection[Tag]:
        """The tags to keep. Where meters are named like buses, the kind that fits more names comes first."""
        return self._keep(self._as_loads(tags, self._notes), by_meter=False)

    def buses_of(self, tags: list[Tag], *, of_loads: bool) -> list[int]:
        """The bus that each would get, or -1; without a note."""
        found = self._as_loads(tags, []) if of_loads else self._as_readings(tags, ())
        return [max(match.bus, -1) if (match := found[tag][1]) else -1 for tag in tags]

    def _as_readings(self, tags: list[Tag], with_voltage: Collection[Tag]) -> _Found:
        if self._meter_table is None:
            return {tag: (tag.bus, self._buses.find(tag.bus)) for tag in tags}
        found = {}
        for tag in tags:
            name = tag.meter or tag.bus
            # A meter that the table lacks may well be numbered like a bus.
            may_be_bus = tag not in with_voltage and name == tag.bus
            found[tag] = name, self._meters.find(name) or (self._buses.find(name) if may_be_bus else None)
        return found

    def _as_loads(self, tags: list[Tag], notes: list[str]) -> _Found:
        as_meters = [self._meters.find(tag.meter or tag.bus) for tag in tags]
        as_buses = [self._buses.find(tag.bus) for tag in tags]
        lead = as_buses.count(None) - as_meters.count(None)
        meters_first = lead > 0 or (lead == 0 and any(tag.meter for tag in tags))
        found = {
            tag: (tag.bus, (meter or bus) if meters_first else (bus or meter))
            for tag, meter, bus in zip(tags, as_meters, as_buses, strict=True)
        }
        pairs = zip(tags, as_meters, as_buses, strict=True)
        if both := [tag.bus for tag, meter, bus in pairs if meter and bus and meter.bus != bus.bus]:
            taken, other = ("meters", "buses") if meters_first else ("buses", "meters")
            notes.append(f"Placed the loads of {some(dict.fromkeys(both))} as {taken}, not as {other}.")
        return found

    def _keep(self, found: _Found, by_meter: bool) -> Collection[Tag]:
        self.matches = {tag: match for tag, (_, match) in found.items() if match and match.bus >= 0}
        unknown = _distinct(name for name, match in found.values() if match is None)
        close = unknown and (self._meters if by_meter else self._buses).nearest(unknown[0])
        hint = f' (for "{unknown[0]}", did you mean "{close}"?)' if close else ""
        if found and not self.matches:
            raise self._no_match(_distinct(name for name, _ in found.values()), hint, by_meter)
        if unknown:
            lacking = "meter table" if by_meter else "grid"
            self._notes.append(
                f"Dropped {counted(len(unknown), 'name')} that the {lacking} does not have: "
                f"{some(unknown)}{hint}."
            )
        several = "meters" if by_meter else "buses"
        for code, why in ((DEAD, "no source can reach"), (AMBIGUOUS, f"could be several {several}")):
            if dropped := _distinct(name for name, match in found.values() if match and match.bus == code):
                self._notes.append(f"Dropped {some(dropped)}, which {why}.")
        if loose := {
            found[tag][0]: match
            for tag, match in self.matches.items()
            if match.prefixed or (match.phase and not self._grid.has_phases)
        }:
            name, match = next(iter(loose.items()))
            self._notes.append(
                f"Matched {counted(len(loose), 'name')} without a phase or prefix, "
                f'such as "{name}" to {match.kind} "{match.name}".'
            )
        return self.matches

    def _no_match(self, names: list[str], hint: str, by_meter: bool) -> InputError:
        if by_meter and self._meter_table:
            known = some(meter.name for meter in self._meter_table.meters)
            cause = f"a live meter of the meter table{hint}, which has {known}; name them alike in both"
        else:
            cause = (
                f"a live bus of the grid{hint}, which has {some(self._grid.bus_names)}; rename them, "
                "say where meters of these names hang with --meter-table, or see --bus-column"
            )
        return InputError(printable(f"{self._table_name}: none of {some(names)} is {cause}"))


def _distinct(names: Iterable[str]) -> list[str]:
    return list(dict.fromkeys(names))
