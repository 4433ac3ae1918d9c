"""The series of a table of readings, sorted out by meter and phase."""

from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple, TypeVar

import numpy as np
from jaxtyping import Float

from jaxtopo.errors import some
from jaxtopo.grid import Grid
from jaxtopo.io.meters.columns.vocabulary import Kind
from jaxtopo.io.meters.names.matching import Match
from jaxtopo.io.meters.series import Series
from jaxtopo.io.meters.tags import Tag
from jaxtopo.io.phases import read_phases

Key = TypeVar("Key", bound=Hashable)


class Owner(NamedTuple):
    """Whose readings they are: a meter's, or failing that a bus's.

    Attributes:
        bus: A position in the grid.
        name: That of the meter, the load, the bus or its alias.
        is_meter: False where the table names no more than the bus.
        recorded_phase: What the meter table or the grid's load says.
        copy: Tells apart columns that have the same header.
    """

    bus: int
    name: str
    is_meter: bool
    recorded_phase: str = ""
    copy: int = 0


@dataclass(eq=False)
class Channel:
    """One phase of one meter.

    Attributes:
        owner: The meter.
        stated: The phase as the readings give it; normalised, unless it is unreadable.
        name: What results call it.
        label: What notes call it.
        unit: That of the voltage's header.
        values: Its voltage and its powers, those that it has.
        phase: The connection that it is taken to have; blank if that is not known.
        tag: What the table calls it.
        base: The reading that is one per unit, once that is known.
        in_header: Whether a header or a channel states the phase, and not a column of phases or a bus's node.
    """

    owner: Owner
    stated: str
    name: str
    label: str
    unit: str | None = None
    values: dict[Kind, Float[np.ndarray, " times"]] = field(default_factory=dict)
    phase: str = ""
    tag: Tag | None = None
    base: float = np.nan
    in_header: bool = False

    @property
    def voltage(self) -> Float[np.ndarray, " times"]:
        """The voltage of a channel that has one."""
        return self.values["voltage"]


def as_channels(
    panel: Mapping[Kind, list[Series]],
    matches: Mapping[Tag, Match],
    relabelled: Mapping[tuple[str, str], str],
    grid: Grid,
    notes: list[str],
) -> dict[Kind, list[Channel]]:
    """A channel for each series that is not blank throughout, with its name and its phase.

    `relabelled` gives the true phase of some channels, by their meter and their label.
    """
    phases = read_phases(one.phase for series in panel.values() for one in series)
    if unreadable := [text for text, phase in phases.items() if phase is None]:
        notes.append(f"Took phase {some(unreadable)} as unknown; write a, b, c, a pair such as ab, or abc.")
    # Meters that are only numbered within their bus need the bus in their name.
    buses_of = Counter(meter for meter, _ in {(tag.meter, match.bus) for tag, match in matches.items()})
    found: dict[Kind, list[Channel]] = {}
    for kind, series in panel.items():
        found[kind], copies = [], Counter[tuple[Owner, str]]()
        for one in series:
            if np.isnan(one.values).all():
                continue
            match, phase = matches[one.tag], phases[one.phase]
            owner = _owner(one.tag, match, buses_of[one.tag.meter] > 1)
            stated = one.phase if phase is None else phase or match.phase
            copies[owner, stated] += 1
            if copy := copies[owner, stated] - 1:
                owner = owner._replace(is_meter=True, copy=copy)
            as_written = match.kind != "meter" and not one.phase and one.tag.meter in ("", one.tag.bus)
            name = one.tag.bus if as_written else ""
            taken = relabelled.get((owner.name, stated), phase or match.phase)
            channel = Channel(owner, stated, name, one.label, one.unit, {kind: one.values}, taken, one.tag)
            channel.in_header = bool(one.quantity.phase or (match.phase and match.kind == "meter"))
            found[kind].append(channel)
        for group in grouped(found[kind], lambda channel: channel.owner).values():
            _settle(group)
    if grid.has_phases:
        _fit_to_buses([channel for channels in found.values() for channel in channels], grid, notes)
    return found


def grouped(channels: Iterable[Channel], key: Callable[[Channel], Key]) -> dict[Key, list[Channel]]:
    """The channels by `key`, in their order."""
    groups = defaultdict(list)
    for channel in channels:
        groups[key(channel)].append(channel)
    return dict(groups)


def on_centre_tap(channel: Channel, grid: Grid) -> bool:
    """Whether its bus is a secondary of two conductors, which are then legs and not the primary's phases."""
    bus = channel.owner.bus
    return grid.has_phases and grid.buses[bus].kv < 1 and len(grid.bus_phases[bus]) == 2


def _owner(tag: Tag, match: Match, meter_recurs: bool) -> Owner:
    if match.kind == "meter" or tag.meter in ("", tag.bus):
        return Owner(match.bus, match.name, match.kind != "bus", match.recorded_phase)
    name = f"{match.name} {tag.meter}" if meter_recurs else tag.meter
    return Owner(match.bus, name, True, match.recorded_phase)


def _settle(channels: list[Channel]) -> None:
    """Name the channels of one meter, and give them its recorded phase where that says more."""
    owner, alone = channels[0].owner, len(channels) == 1
    for channel in channels:
        # A single-phase meter calls its only phase L1, whichever it hangs on.
        overruled = alone and owner.recorded_phase not in ("", "abc")
        if overruled or not channel.stated:
            channel.phase = owner.recorded_phase
        channel.name = channel.name or (owner.name if alone else f"{owner.name} {channel.stated}".strip())


def _fit_to_buses(channels: list[Channel], grid: Grid, notes: list[str]) -> None:
    lacking: dict[str, None] = {}
    for channel in channels:
        present = grid.bus_phases[channel.owner.bus]
        if not set(channel.phase) <= set(present):
            lacking[channel.name], channel.phase = None, ""
        if len(present) == 1:
            channel.phase = present
    if lacking:
        notes.append(
            f"Took the phase of {some(lacking)} as unknown, as the bus lacks the one that is stated."
        )
