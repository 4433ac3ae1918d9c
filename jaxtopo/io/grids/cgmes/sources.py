"""Which injections stand for the grid above, and at what voltage."""

import math
from collections.abc import Iterable, Sequence

from scipy.cluster.hierarchy import DisjointSet

from jaxtopo.errors import InputError, some
from jaxtopo.grid import Supply
from jaxtopo.io.grids.cgmes.buses import Buses
from jaxtopo.io.grids.cgmes.injections import Injection, capacity_mw, voltage_control
from jaxtopo.io.grids.cgmes.items import Item, Model
from jaxtopo.io.grids.cgmes.lines import Branch, zero_sequence
from jaxtopo.io.grids.draft import Draft
from jaxtopo.io.grids.sequences import Series

_KV_PER_UNIT = {"": 1, "k": 1, "none": 1e-3, "M": 1e3, "m": 1e-6, "c": 1e-5, "d": 1e-4, "da": 1e-2, "h": 0.1}
_STAND_INS = ("EquivalentInjection", "EnergySource")


def choose_sources(model: Model, buses: Buses, draft: Draft, found: Sequence[Injection]) -> list[Injection]:
    """The external networks. Without any, what stands for the grid above, at the highest voltage."""
    if external := [each for each in found if each.item.kind == "ExternalNetworkInjection"]:
        return external
    angles = {each.text("AngleRefTopologicalNode") for each in model.of("TopologicalIsland")}

    def rank(item: Item, bus: str, at_reference: bool) -> tuple[float, ...]:
        holds = voltage_control(model, item) is not None or item.number("voltageMagnitude", 0) > 0
        eligible = holds or item.kind in _STAND_INS
        priority = item.number("referencePriority", 0)
        reference = 1 / priority if priority > 0 else 0
        size = math.inf if item.kind in _STAND_INS else capacity_mw(model, item)
        inside = bus not in buses.boundaries
        return reference, eligible and at_reference, eligible, inside, draft.kv[bus], holds, size

    ranks = [
        rank(item, place.bus, (node := buses.topological(place)) is not None and node.mrid in angles)
        for item, _, place in found
    ]
    best, cure = max(ranks, default=()), "connect an ExternalNetworkInjection at each substation"
    chosen = [each for each, its in zip(found, ranks, strict=True) if its == best]
    if not any(best[:3]):
        raise InputError(f"the model has no source that is connected and in service; {cure}")
    if any(best[:2]):
        chosen = [each for each, its in zip(found, ranks, strict=True) if its[:2] == best[:2]]
    elif math.isfinite(best[-1]):
        chosen = chosen[:1]
    elif len(chosen) > 1 and not best[-2]:
        raise InputError(f"any of {some(each.name for each in chosen)} could be the source; {cure}")
    draft.notes.add(
        "Without an ExternalNetworkInjection, these count as sources", *(each.name for each in chosen)
    )
    return chosen


def add_sources(
    model: Model,
    buses: Buses,
    draft: Draft,
    sources: Iterable[Injection],
    branches: Iterable[Branch],
    lags: dict[str, float],
) -> None:
    """Add these, each in phase with the first but for the transformers between them."""
    joined, supplies = DisjointSet(draft.kv), dict[str, tuple[str, float]]()
    for branch in (each for each in branches if each.closed and each.fields.get("switch")):
        joined.merge(*branch.ends)
    for source in sources:
        item, name, place = source
        kv = _held_kv(model, buses, draft, source, joined) or buses.solved_kv(place)
        angle = math.degrees(item.number("voltageAngle", 0)) or math.remainder(-lags[place.bus], 360) + 0.0
        supply = Supply(voltage_pu=kv / draft.kv[place.bus] or 1, angle_degrees=angle)
        if item.kind == "EnergySource" and (ohms := item.pair("r", "x")):
            draft.add_source(f"source:{name}", place.bus, supply, Series(ohms, zero_sequence(item) or ohms))
        elif place.bus not in supplies or (kv and not supplies[place.bus][1]):
            draft.add_source(name, place.bus, supply)
            supplies[place.bus] = name, kv
        elif kv and not math.isclose(kv, supplies[place.bus][1], rel_tol=1e-6):
            raise item.error(f'it holds its bus at another voltage than "{supplies[place.bus][0]}" does')


def _held_kv(model: Model, buses: Buses, draft: Draft, source: Injection, joined: DisjointSet) -> float:
    """The voltage that it sets at its own bus, or zero."""
    item, name, place = source
    control = voltage_control(model, item) or item
    key = control.first("targetValue", "regulationTarget", "voltageMagnitude")
    if not (target := control.number(key, 0)):
        return 0
    terminal = model.find(control, "Terminal")
    if terminal and not ((bus := buses.bus(terminal)) and joined.connected(bus, place.bus)):
        draft.notes.add("Sources that regulate another bus are at their solved or else nominal voltage", name)
        return 0
    multiplier, nominal = control.choice("targetValueUnitMultiplier"), draft.kv[place.bus]
    if 0.5 < (kv := target * _KV_PER_UNIT.get(multiplier, 0)) / nominal < 1.5:
        return kv
    if 0.5 < target / nominal < 1.5:
        draft.notes.add(
            "Target voltages that are possible only in kV count so, whatever their multiplier", name
        )
        return target
    raise control.error(
        f"{key} is {target:g} with the multiplier {multiplier or 'k'}, for a bus of {nominal:g} kV; "
        "correct one of them",
        key,
    )
