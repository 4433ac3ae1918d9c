"""Switches of every kind, and the state that the model gives each."""

from collections.abc import Iterator

from scipy.cluster.hierarchy import DisjointSet

from jaxtopo.io.grids.cgmes.buses import Buses, Place
from jaxtopo.io.grids.cgmes.items import Item, Model, names
from jaxtopo.io.grids.cgmes.lines import Branch, shared_phases
from jaxtopo.io.grids.draft import Draft
from jaxtopo.io.grids.sequences import Series

SWITCHES = (
    *("Switch", "ProtectedSwitch", "Breaker", "DisconnectingCircuitBreaker", "LoadBreakSwitch", "Recloser"),
    *("Disconnector", "GroundDisconnector", "Sectionaliser", "Fuse", "Jumper", "Cut"),
)


def switches(model: Model, buses: Buses, draft: Draft) -> Iterator[Branch]:
    """Each switch."""
    called = names(model.of(*SWITCHES))
    # A spare bay ends in a switch to nowhere.
    placed = {item: places for item in called if (places := buses.places(item, 2, dangling=True))}
    states = _from_topology(placed, buses)
    for item, (start, end) in placed.items():
        name = f"switch:{called[item]}"
        if (is_open := item.flag("open", "Sv.open")) is None and (is_open := states.get(item)) is None:
            is_open = bool(item.flag("normalOpen"))
            draft.notes.add("Without an SSH profile for them, switches are in their normal positions", name)
        yield Branch(
            item,
            name,
            (start.bus, end.bus),
            Series(0j, ratio=draft.kv[start.bus] / draft.kv[end.bus]),
            start.live and end.live and not is_open,
            {"switch": True},
            shared_phases(item, (start, end)),
        )


def _from_topology(placed: dict[Item, list[Place]], buses: Buses) -> dict[Item, bool]:
    """Whether a switch is open, where the TP profile shows it: its nodes are what closed switches join."""
    states, joined = {}, DisjointSet(place.bus for places in placed.values() for place in places)
    for item in sorted(placed, key=lambda each: bool(each.flag("open", "Sv.open", "normalOpen"))):
        one, other = map(buses.topological, placed[item])
        if one and one is other:
            if joined.merge(*(place.bus for place in placed[item])):
                states[item] = False
        elif one and other and item.flag("retained") is False:
            states[item] = True
    return states
