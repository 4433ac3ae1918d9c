"""OpenDSS transformers, winding by winding and in the single-phase equivalent."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Complex

from jaxtopo.grid import TapChanger
from jaxtopo.io.grids.notes import Notes
from jaxtopo.io.grids.opendss.coils import EARTH, NEUTRAL, Coils, among_wires
from jaxtopo.io.grids.opendss.phases import PHASES, Branch
from jaxtopo.io.grids.sequences import passive_star, star


@dataclass(frozen=True)
class Winding:
    """One winding, as OpenDSS states it.

    Attributes:
        nodes: The node of each phase conductor, and then that of the neutral.
        kv: Its rating: the voltage across it if it has one phase, and otherwise from line to line.
        earthing_siemens: The admittance from its star point to earth.
        core_siemens: The admittance across each coil.
        stray_siemens: That to earth from each end of each coil, and once more from the neutral of a wye.
    """

    bus: str
    nodes: list[int]
    kv: float
    tap: float = 1.0
    delta: bool = False
    earthing_siemens: complex = 0j
    core_siemens: complex = 0j
    stray_siemens: complex = 0j
    tap_changer: TapChanger | None = None

    @property
    def phases(self) -> int:
        """The number of its coils."""
        return len(self.nodes) - 1

    @property
    def coil_kv(self) -> float:
        """The voltage across each coil, at its tap."""
        return self.tap * self.kv / (1 if self.delta or self.phases == 1 else math.sqrt(3))

    def coil(self, phase: int, turn: int) -> tuple[int, int]:
        """The nodes of one coil. Those of a delta end `turn` phases further on."""
        around = self.delta and self.phases > 1
        return self.nodes[phase], self.nodes[(phase + turn) % len(PHASES) if around else -1]


def autotransformer(
    windings: Sequence[Winding], percent: Sequence[complex]
) -> tuple[list[Winding], list[complex]]:
    """The windings and impedances of the ordinary transformer that has the voltages of an AutoTrans.

    The first tap is on the series winding alone, which lies between the first bus and the second. The engine
    refers the reactances to that winding at its nominal turns, but for a third winding not the resistances.
    """
    high, common, *third = windings
    series_kv = (high.kv - common.kv) or 1e-4 * high.kv
    whole = series_kv * high.tap + common.kv * common.tap
    share, rest = series_kv * high.tap / whole, common.kv / series_kv
    series_common = percent[0] * (1 + rest) ** 2
    referred = [share**2 * series_common]
    if third:
        x = (percent[0].imag * rest + percent[1].imag) * (1 + rest) - percent[2].imag * rest
        series_third = complex(percent[1].real, x)
        referred += [share * series_third + (1 - share) * (percent[2] - share * series_common), percent[2]]
    return [replace(high, tap=whole / high.kv), common, *third], referred


def transformer_branches(
    template: Branch,
    windings: Sequence[Winding],
    closed: Sequence[bool],
    kva: float,
    percent: Sequence[complex],
    leads: bool,
    notes: Notes,
) -> Iterator[Branch]:
    """The candidates for one transformer, with the name of `template`. `closed` is by winding.

    `percent` has the impedance of each pair of windings, on the first winding's `kva`. Between a
    delta and a wye, the low side lags by 30° unless it `leads`.
    """
    buses, phases = [winding.bus for winding in windings], windings[0].phases
    live = [[node for node in winding.nodes[: max(phases, 2)] if node in PHASES] for winding in windings]
    kv = [
        winding.kv * (math.sqrt(3) if phases == 1 and len(nodes) < 2 else 1)
        for winding, nodes in zip(windings, live, strict=True)
    ]
    across = phases == 1 and len(live[0]) == 2
    template = replace(template, phases=frozenset([tuple(sorted(live[0]))] if across else live[0] or PHASES))
    z12, *others = (each / 100 * kv[0] ** 2 * 1000 / kva for each in percent)
    high = max(windings[:2], key=lambda winding: winding.kv)
    turn = -1 if windings[0].delta != windings[1].delta and high.delta != leads else 1

    def coils(joined: Sequence[Winding], ohms: Sequence[Sequence[complex]]) -> Coils:
        return _coils(joined, np.array(ohms) * phases / kv[0] ** 2, turn)

    if len(set(buses)) == 3:
        name = template.name
        star_nodes = (live[0] if len(live[0]) >= phases else list(PHASES))[:phases]
        point = Winding(name, [*star_nodes, EARTH], kv[0] / (math.sqrt(3) if phases == 1 else 1))
        legs = star(z12, *others)
        for i, ohms in enumerate(passive_star(name, z12, others[0], others[1], notes)):
            pair = (point, windings[i]) if i else (windings[0], point)
            leg = replace(template, name=f"{name}:{i + 1}", ends=(pair[0].bus, pair[1].bus), closed=closed[i])
            yield replace(leg, ohms=ohms, ratio=kv[i] / kv[0], coils=coils(pair, [[legs[i]]]))
        return
    far = 2 if buses[1] == buses[0] else 1
    ohms = others[0] if far == 2 else z12
    if others and buses[1] == buses[2]:
        # Each half of a centre-tapped secondary carries half the power: Z1 + (Z2 + Z3) / 4 in the star.
        ohms = (z12 + others[0]) / 2 - others[1] / 4
    matrix = [[z12]]
    if others:
        shared = star(z12, *others)[0]
        matrix = [[z12, shared], [shared, others[0]]]
    ends = buses[0], buses[far]
    conducts = all(any(state for bus, state in zip(buses, closed, strict=True) if bus == end) for end in ends)
    if conducts and not all(closed):
        notes.add("Transformers that are open on some phases only count as closed", template.name)
    template = replace(template, closed=conducts)
    yield replace(template, ends=ends, ohms=ohms, ratio=kv[far] / kv[0], coils=coils(windings, matrix))


def _coils(
    windings: Sequence[Winding], ohms_at_1kv: Complex[np.ndarray, "others others"], turn: int
) -> Coils:
    """On each core, the first winding's voltage less that of each other one, referred to the last."""
    first, *others = windings
    kv = windings[-1].coil_kv
    terms = (
        (phase * len(others) + i, int(winding.bus != first.bus), node, side * sign * kv / winding.coil_kv)
        for phase in range(first.phases)
        for i, other in enumerate(others)
        for winding, side in ((first, 1), (other, -1))
        for node, sign in zip(winding.coil(phase, turn), (1, -1), strict=True)
    )
    coils = Coils.of(terms, np.kron(np.eye(first.phases), ohms_at_1kv * kv**2))
    for winding in windings:
        end = int(winding.bus != first.bus)
        shunt = winding.core_siemens * np.array([[1, -1], [-1, 1]]) + winding.stray_siemens * np.eye(2)
        for phase in range(winding.phases):
            coils.shunts[end] += among_wires(winding.coil(phase, turn), shunt)
        if not winding.delta:
            coils.shunts[end] += among_wires(
                winding.nodes[-1:], np.array([[winding.stray_siemens + winding.earthing_siemens]])
            )
        if changer := winding.tap_changer:
            coils = replace(coils, tap_changers=(*coils.tap_changers, replace(changer, at_from_bus=not end)))
        if winding.earthing_siemens and winding.nodes[-1] not in (EARTH, NEUTRAL, *PHASES):
            term = 0, end, winding.nodes[-1], 1.0
            coils = coils.beside(Coils.of([term], np.array([[1 / winding.earthing_siemens]])))
    return coils
