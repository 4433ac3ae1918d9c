"""Loads, generators and shunts."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

from jaxtopo.grid import LoadModel
from jaxtopo.grid.wiring import PHASES
from jaxtopo.io.grids.cgmes.buses import Buses, Place
from jaxtopo.io.grids.cgmes.items import Item, Model, names
from jaxtopo.io.grids.cgmes.lines import Branch
from jaxtopo.io.grids.draft import Draft, Powers

LOADS = ("EnergyConsumer", "ConformLoad", "NonConformLoad", "StationSupply", "StaticVarCompensator")
GENERATORS = (
    *(
        "SynchronousMachine",
        "AsynchronousMachine",
        "PowerElectronicsConnection",
        "VsConverter",
        "CsConverter",
    ),
    *("ExternalNetworkInjection", "EnergySource", "EquivalentInjection"),
)
"""Each of these is a load while it draws power."""
SHUNTS = ("LinearShuntCompensator", "ShuntCompensator", "NonlinearShuntCompensator", "EquivalentShunt")

_UNLIMITED_MW = 999
"""Tools write this or more for a unit without a limit."""


class Injection(NamedTuple):
    """A load, generator or source that is connected and in service."""

    item: Item
    name: str
    place: Place


def injections(model: Model, buses: Buses) -> Iterator[Injection]:
    """Each of them."""
    for item, name in names(model.of(*LOADS, *GENERATORS)).items():
        units = _units(model, item)
        for place in buses.places(item, 1):
            if place.live and (not units or any(map(buses.in_service, units))):
                yield Injection(item, name, place)


def voltage_control(model: Model, item: Item) -> Item | None:
    """What holds the target by which it regulates a voltage, if it does."""
    if item.kind == "EquivalentInjection":
        return (
            item if item.flag("regulationStatus") and item.flag("regulationCapability") is not False else None
        )
    control = model.find(item, "RegulatingControl")
    if not control or control.choice("mode") not in ("voltage", ""):
        return None
    stated = {item.flag("controlEnabled"), control.flag("enabled")}
    return control if False not in stated else None


def capacity_mw(model: Model, item: Item) -> float:
    """The most that a generator's units can give."""
    keys = ("maxOperatingP", "maxP", "nominalP")
    return sum(unit.number(unit.first(*keys), 0) for unit in _units(model, item))


def add_injections(
    model: Model, buses: Buses, draft: Draft, found: Iterable[Injection], branches: Iterable[Branch]
) -> None:
    """Add these, but for those that stand for a neighbour whose own model is there."""
    authors = defaultdict(set)
    for branch in branches:
        for bus in buses.boundaries.intersection(branch.ends):
            authors[bus].add(branch.item.profile)
    for each in found:
        item, name, place = each
        if item.kind == "EquivalentInjection" and len(authors[place.bus]) > 1:
            continue
        kva, is_solved = _drawn(model, each, draft)
        holds = voltage_control(model, item) is not None
        if item.kind in LOADS or kva.real > 0 or place.bus in buses.boundaries:
            solved_pu = buses.solved_kv(place) / draft.kv[place.bus] if is_solved else 0
            response = _response(model, item)
            response = replace(response, rated_pu=solved_pu) if response and solved_pu else response
            draft.add_load(place.bus, _connected(item, place, kva), name, response)
            draft.notes.about("Loads count by their power, without their voltage control", [name] * holds)
        else:
            draft.add_generator(name, place.bus, _connected(item, place, -kva), holds_voltage=holds)


def add_shunts(model: Model, buses: Buses, draft: Draft) -> None:
    """Add capacitors and reactors, with the sections that are in use."""
    for item, name in names(model.of(*SHUNTS)).items():
        for place in (each for each in buses.places(item, 1) if each.live):
            if place.phases != PHASES:
                raise item.error(f"it has only the phases {place.phases}, which is not read")
            positive, zero = _siemens(model, item)
            floats = item.flag("grounded") is False or item.choice("phaseConnection") == "D"
            kva = (
                1000 * y.conjugate() * draft.kv[place.bus] ** 2 for y in (positive, 0j if floats else zero)
            )
            draft.add_shunt(name, place.bus, *kva)


def _units(model: Model, item: Item) -> list[Item]:
    mrids = [*item.texts("GeneratingUnit"), *item.texts("PowerElectronicsUnit")]
    stated = (model.items[mrid] for mrid in mrids if mrid in model.items)
    return list(dict.fromkeys([*stated, *model.referring("PowerElectronicsConnection", item)]))


def _drawn(model: Model, injection: Injection, draft: Draft) -> tuple[complex, bool]:
    """Its kW + j kvar from SSH, or else SV, or else EQ; and whether that is from SV."""
    item, name, place = injection
    p, q = item.first("p", "activePower"), item.first("q", "reactivePower")
    if item.has(p) or item.has(q):
        return 1000 * item.pair(p, q), False
    if place.terminal.has("Sv.p") or place.terminal.has("Sv.q"):
        return 1000 * place.terminal.pair("Sv.p", "Sv.q"), True
    if item.has("pfixed") or item.has("qfixed"):
        return 1000 * item.pair("pfixed", "qfixed"), False
    mw = sum(_usual_mw(model, unit) for unit in _units(model, item) if unit.kind != "BatteryUnit")
    if not mw:
        draft.notes.add("Without an SSH or SV profile for them, loads and generators count as zero", name)
    return complex(-1000 * mw), False


def _usual_mw(model: Model, unit: Item) -> float:
    """A machine's share of what its unit gives, where only EQ tells."""
    mw = unit.number(key := unit.first("initialP", "nominalP", "maxOperatingP", "maxP"), 0)
    unlimited = key.startswith("max") and mw >= _UNLIMITED_MW
    return 0 if unlimited else mw / max(len(model.referring("GeneratingUnit", unit)), 1)


def _connected(item: Item, place: Place, kva: complex) -> Powers:
    """Its power by connection. Two phases without a neutral are one connection between them."""
    connection, code = item.choice("phaseConnection"), place.terminal.choice("phases")
    if place.phases == PHASES:
        parts = ["ab", "bc", "ca"] if connection == "D" else [PHASES]
    elif len(place.phases) == 2 and (connection == "D" or not (connection or "N" in code)):
        parts = [place.phases.replace("ac", "ca")]
    else:
        parts = list(place.phases)
    return dict.fromkeys(parts, kva / len(parts))


def _response(model: Model, item: Item) -> LoadModel | None:
    if not (response := model.linked(item, "LoadResponse")):
        return None
    if response.flag("exponentModel"):
        found = LoadModel(
            exponents=(response.number("pVoltageExponent", 0), response.number("qVoltageExponent", 0))
        )
    else:
        found = LoadModel(p_shares=_shares(response, "p"), q_shares=_shares(response, "q"))
    return None if found == LoadModel() else found


def _shares(response: Item, power: str) -> tuple[float, float]:
    z, i, p = (response.number(f"{power}Constant{each}", 0) for each in ("Impedance", "Current", "Power"))
    return (z / total, i / total) if (total := z + i + p) else (0, 0)


def _siemens(model: Model, item: Item) -> tuple[complex, complex]:
    """In the positive and the zero sequence."""
    if item.kind == "EquivalentShunt":
        return (item.pair("g", "b"),) * 2
    key = item.first("sections", "Sv.sections", "Sv.continuousSections", "normalSections")
    if not 0 <= (sections := item.number(key)) <= item.number("maximumSections", sections):
        raise item.error(f"{sections:g} of its sections cannot be in use; correct that", key)
    if item.kind != "NonlinearShuntCompensator":
        positive = complex(item.number("gPerSection", 0), item.number("bPerSection"))
        return sections * positive, sections * (item.pair("g0PerSection", "b0PerSection") or positive)
    points = model.referring("NonlinearShuntCompensator", item)
    used = [each for each in points if 0 < each.number("sectionNumber") <= round(sections)]
    if len(used) != round(sections):
        raise item.error(
            f"it has {len(used)} points for the {sections:g} sections in use; give one each", key
        )
    positive = sum(each.pair("g", "b") for each in used)
    return positive, sum(each.pair("g0", "b0") for each in used) or positive
