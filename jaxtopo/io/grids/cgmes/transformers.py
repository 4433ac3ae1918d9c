"""Transformers with two or three windings. Impedances and admittances are worked out as at 1 kV."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from jaxtopo.grid.wiring import PHASES
from jaxtopo.io.grids.cgmes.buses import Buses, Place
from jaxtopo.io.grids.cgmes.items import Item, Model, names
from jaxtopo.io.grids.cgmes.lines import Branch, zero_sequence
from jaxtopo.io.grids.cgmes.taps import regulates, tap
from jaxtopo.io.grids.draft import LOW_VOLTAGE_KV, Draft
from jaxtopo.io.grids.sequences import Series, Siemens, passive_star

EARTHINGS = ("GroundingImpedance", "PetersenCoil")
UNBALANCED_CORE = 10
"""Z0 / Z1 of an earthed wye with no delta and no other earthed wye: a usual figure for three limbs."""

_CONNECTIONS = {"D": "d", "Y": "y", "Yn": "yn", "Z": "z", "Zn": "zn", "A": "yn"}


class _Winding(NamedTuple):
    """`turns` is its voltage at its taps, in kV. `connection` is empty, and `clock` None, if not stated."""

    bus: str
    kv: float
    rated: float
    turns: complex
    ohms: complex = 0j
    zero_ohms: complex = 0j
    core: Siemens = Siemens()
    connection: str = "yn"
    earthing_ohm: complex = 0j
    clock: float | None = 0
    live: bool = True
    regulated: bool = False


def transformers(model: Model, buses: Buses, draft: Draft) -> Iterator[tuple[Branch, float | None]]:
    """Each transformer, or its three legs, with the lag in degrees that its clock numbers give."""
    earthings = _earthings(model, buses)
    for item, called in names(model.of("PowerTransformer")).items():
        name = f"transformer:{called}"
        ends = sorted(model.referring("PowerTransformer", item), key=lambda end: end.number("endNumber", 0))
        if model.terminals(item) and len(ends) not in (2, 3):
            raise item.error(f"it has {len(ends)} of PowerTransformerEnd, and only two or three are read")
        if not (places := {place.terminal.mrid: place for place in buses.places(item, len(ends) or 2)}):
            continue
        if sorted(end.text("Terminal") for end in ends) != sorted(places):
            raise item.error("its ends and its terminals do not match; give each end a Terminal of its own")
        windings = [
            _winding(model, draft, end, places[end.text("Terminal")], ends, earthings) for end in ends
        ]
        known = all(each.connection for each in windings)
        if not known:
            windings = [each._replace(connection="yn") for each in windings]
        if not any(each.zero_ohms for each in windings):
            alone = sorted(each.connection for each in windings) == ["y", "yn"]
            times = UNBALANCED_CORE if alone else 1
            draft.phase_notes.add(
                f"Transformers without a zero sequence get {times} times their r and x", name
            )
            windings = [each._replace(zero_ohms=times * each.ohms) for each in windings]
        if len(windings) == 3:
            yield from _legs(item, name, windings, known, draft)
            continue
        # A `Wiring` earths only its second bus, so power must flow towards that.
        first, second = sorted(windings, key=lambda each: -each.kv) if known else windings
        yield (
            _branch(item, name, first, second)._replace(windings_assumed=not known),
            _lag(first, second, known),
        )


def _legs(
    item: Item, name: str, windings: Sequence[_Winding], known: bool, draft: Draft
) -> Iterator[tuple[Branch, float | None]]:
    first = windings[0]
    if not known:
        draft.phase_notes.add("Three windings without a known vector group are taken as earthed wyes", name)
    draft.add_bus(name, first.rated)
    star = _Winding(name, first.rated, first.rated, first.rated)
    # The star point turns with a wye, so that the zero sequence passes it with the right sign.
    wye = next((each for each in windings if each.connection.startswith("y")), first)
    z1, z2, z3 = (each.ohms for each in windings)
    equivalents = passive_star(name, z1 + z2, z1 + z3, z2 + z3, draft.notes)
    for number, (winding, leg) in enumerate(zip(windings, equivalents, strict=True), 1):
        inward = winding is first or not known
        start, end = (winding, star) if inward else (star, winding)
        # No current of the zero sequence enters by a wye or zigzag that is not earthed.
        end = end._replace(connection="y") if inward and start.connection in ("y", "z", "zn") else end
        pair = (first, wye) if winding is first else (winding, wye) if inward else (wye, winding)
        lag = 0.0 if winding is wye else _lag(*pair, known)
        branch = _branch(item, f"{name}:{number}", start, end)
        ohms = leg * (abs(end.turns) * start.kv / end.kv) ** 2
        yield branch._replace(equivalent_ohms=ohms), lag


def _lag(first: _Winding, second: _Winding, known: bool) -> float | None:
    """None without clock numbers, or with ones that these windings cannot have, as the default of Dyn0."""
    if second.clock is None and not first.clock:
        return None
    hours = round((second.clock or 0) - (first.clock or 0))
    odd = first.connection.startswith("y") != second.connection.startswith("y")
    return 30.0 * hours if (hours % 2 == odd if known else hours) else None


def _branch(item: Item, name: str, first: _Winding, second: _Winding) -> Branch:
    """Each winding's core lies between its taps and the impedance."""
    near, far = (3 * each.earthing_ohm / abs(each.turns) ** 2 for each in (first, second))
    zero, windings = first.zero_ohms + second.zero_ohms, (first.connection, second.connection)
    cores = [first.core, second.core]
    if windings == ("yn", "yn"):
        behind = zero + near + far
    else:
        behind = zero + far
        earths = windings[0] == "zn" or windings == ("yn", "d")
        cores = [Siemens(first.core.positive, 1 / (zero + near) if earths and zero + near else 0j)]
        cores.append(Siemens(second.core.positive))
    start, end = (
        Siemens(*(y / abs(each.turns) ** 2 for y in core))
        for each, core in zip((first, second), cores, strict=True)
    )
    scale = (abs(second.turns) * first.kv / second.kv) ** 2
    ratio = second.turns / second.kv / (first.turns / first.kv)
    series = Series((first.ohms + second.ohms) * scale, behind * scale, ratio, (start, end), windings)
    fields = {"transformer": True, "regulator": first.regulated or second.regulated}
    return Branch(item, name, (first.bus, second.bus), series, first.live and second.live, fields)


def _winding(
    model: Model, draft: Draft, end: Item, place: Place, ends: Sequence[Item], earthings: dict[str, complex]
) -> _Winding:
    if place.phases != PHASES:
        raise end.error(f"it has only the phases {place.phases}, which is not read; convert it to OpenDSS")
    kv, rated = draft.kv[place.bus], end.positive("ratedU")
    if not 0.25 < rated / kv < 4:
        raise end.error(f"ratedU is {rated:g} kV, on a bus of {kv:g} kV; correct one of them", "ratedU")
    changers = model.referring("TransformerEnd", end)
    own = [tap(model, each) for each in changers]
    for each in changers:
        if each.kind == "RatioTapChanger" and abs(each.number("neutralU", rated) / rated - 1) > 1e-3:
            draft.notes.add(
                "Taps count from ratedU, as in power flow tools, though neutralU differs", each.name
            )
    # With two windings, the impedance is one, and may be stated at either.
    shared = [
        (each, tap(model, changer))
        for each in (ends if len(ends) == 2 else [end])
        for changer in model.referring("TransformerEnd", each)
    ]
    r, x, g, b = (math.prod(each.factors[i] for _, each in shared) for i in range(4))
    ohms, core, zero_core = end.pair("r", "x"), end.pair("g", "b"), end.pair("g0", "b0")
    for at, position in shared:
        if position.x_ohm is not None:
            ohms = complex(ohms.real, position.x_ohm if at is end else 0)
    turns = rated * math.prod(each.ratio for each in own)
    if not 0.25 < abs(turns) / rated < 4:
        raise end.error(f"its taps put it at {abs(turns):g} kV, which cannot be; correct their steps")
    if (clock := end.number("phaseAngleClock", 0)) not in range(-11, 13):
        raise end.error(f"phaseAngleClock is {clock:g}; give the hour, from 0 to 11", "phaseAngleClock")
    connection, earthing = _connection(end, kv, earthings.get(place.bus))
    return _Winding(
        place.bus,
        kv,
        rated,
        turns,
        complex(r * ohms.real, x * ohms.imag) / rated**2,
        zero_sequence(end) / rated**2,
        Siemens(complex(g * core.real, b * core.imag) * rated**2, zero_core * rated**2),
        connection,
        earthing,
        clock if end.has("phaseAngleClock") else None,
        place.live,
        any(regulates(model, each) for each in changers),
    )


def _connection(end: Item, kv: float, device_ohm: complex | None) -> tuple[str, complex]:
    """As in `VectorGroup`, and the impedance from its neutral to earth."""
    if not (kind := end.choice("connectionKind")):
        return "", 0j
    if kind not in _CONNECTIONS:
        raise end.error(f"connectionKind {kind} is not read; give D, Y, Yn, Z, Zn or A", "connectionKind")
    connection, grounded = _CONNECTIONS[kind], end.flag("grounded")
    if connection == "d":
        return connection, 0j
    # At low voltage, current returns through the neutral itself, however that is earthed.
    if connection.endswith("n") and kv <= LOW_VOLTAGE_KV:
        return connection, 0j
    if grounded or (connection.endswith("n") and (grounded is None or device_ohm)):
        return f"{connection[0]}n", end.pair("rground", "xground") or device_ohm or 0j
    return connection[0], 0j


def _earthings(model: Model, buses: Buses) -> dict[str, complex]:
    """The impedance of the coils and resistors that earth the neutral at each bus."""
    siemens: dict[str, complex] = defaultdict(complex)
    for item in filter(buses.in_service, model.of(*EARTHINGS)):
        ohms = item.pair("r", item.first("x", "xGroundNominal"))
        for terminal in model.terminals(item)[:1] if ohms else ():
            if (bus := buses.bus(terminal)) and terminal.flag("connected") is not False:
                siemens[bus] += 1 / ohms
    return {bus: 1 / each for bus, each in siemens.items() if each}
