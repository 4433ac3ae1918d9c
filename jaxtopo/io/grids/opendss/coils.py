"""The conductors and windings of OpenDSS elements, and the `Wiring` that they amount to.

Each conductor, and each pair of windings on a core, is one equation: a weighted sum of node voltages equals
an impedance times currents. Unlike admittances, that holds ideal switches, and needs no shunt to anchor a
floating delta.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from jaxtyping import Complex, Float

from jaxtopo.errors import InputError
from jaxtopo.grid import TapChanger, Wiring
from jaxtopo.grid.wiring import PHASES
from jaxtopo.io.grids.imported import UNEARTHED
from jaxtopo.io.grids.notes import Notes
from jaxtopo.io.grids.wirings import tidy, tidy_matrix, tidy_wiring

EARTH = 0
PHASE_OF_NODE = dict(enumerate(PHASES, start=1))

_RANK_TOLERANCE = 1e-12
_NO_CURRENT = 1e-6


@dataclass(frozen=True)
class Coils:
    """The equations Σ weights[end, node] · V[end, node] = ohms · i, in volts and amperes.

    A node gives the current weights[end, node] · i to the element. The ends are 0 and 1. Nodes above 3 are
    neutrals that nothing else is connected to, and an earthed node has no entry. `shunts` are the siemens
    among the phases at each end. The voltages of `tap_changers` are per unit of 1 kV.
    """

    weights: dict[tuple[int, int], Float[np.ndarray, " coils"]]
    ohms: Complex[np.ndarray, "coils coils"]
    shunts: Complex[np.ndarray, "2 3 3"] = field(default_factory=lambda: np.zeros((2, 3, 3), complex))
    tap_changers: tuple[TapChanger, ...] = ()

    @classmethod
    def of(
        cls, terms: Iterable[tuple[int, int, int, float]], ohms: Complex[np.ndarray, "coils coils"]
    ) -> "Coils":
        """From the equation, end, node and weight of each term."""
        weights: dict[tuple[int, int], np.ndarray] = {}
        for row, end, node, weight in terms:
            if node != EARTH:
                weights.setdefault((end, node), np.zeros(len(ohms)))[row] += weight
        return cls(weights, ohms)

    def reversed(self) -> "Coils":
        """The same element with its ends exchanged."""
        weights = {(1 - end, node): each for (end, node), each in self.weights.items()}
        changers = tuple(replace(each, at_from_bus=not each.at_from_bus) for each in self.tap_changers)
        return Coils(weights, self.ohms, self.shunts[::-1], changers)

    def beside(self, other: "Coils") -> "Coils":
        """Both elements between the same two buses."""
        n, m = len(self.ohms), len(other.ohms)
        weights = {
            key: np.concatenate([self.weights.get(key, np.zeros(n)), other.weights.get(key, np.zeros(m))])
            for key in self.weights | other.weights
        }
        ohms = np.block([[self.ohms, np.zeros((n, m))], [np.zeros((m, n)), other.ohms]])
        return Coils(weights, ohms, self.shunts + other.shunts, self.tap_changers + other.tap_changers)


def among_phases(
    nodes: Sequence[int], matrix: Complex[np.ndarray, "nodes nodes"]
) -> Complex[np.ndarray, "3 3"]:
    """A matrix between conductors on these nodes, as one between phases. Other nodes count as earthed."""
    joined = np.equal.outer(list(PHASE_OF_NODE), nodes)
    return joined @ matrix @ joined.T + 0j


def conductors(
    starts: Sequence[int], ends: Sequence[int], ohms: Complex[np.ndarray, "coils coils"], kept: Sequence[int]
) -> Coils:
    """The `kept` conductors of those between these nodes, with any neutral taken as earthed at both ends."""
    terms = (
        (row, end, nodes[i], sign)
        for row, i in enumerate(kept)
        for end, nodes, sign in ((0, starts, 1.0), (1, ends, -1.0))
        if nodes[i] in PHASE_OF_NODE
    )
    return Coils.of(terms, ohms[kept][:, kept])


def wirings(
    elements: Iterable[tuple[str, Coils, Sequence[float]]], phase_notes: Notes
) -> Iterator[Wiring | None]:
    """The wiring of each named element, given the base kV of its buses. Feeders repeat a few kinds often."""
    solved = {}
    for name, coils, kv in elements:
        if not (np.isfinite(coils.ohms).all() and np.isfinite(coils.shunts).all()):
            raise InputError(f"{name}: its impedance is not a finite number; check its length and ratings")
        arrays = (coils.ohms, coils.shunts, *coils.weights.values())
        key = (*kv, *coils.weights, *coils.tap_changers, *(each.tobytes() for each in arrays))
        if key not in solved:
            solved[key] = _wiring(coils, kv)
        wiring, remark = solved[key]
        if remark:
            phase_notes.add(remark, name)
        yield wiring


def _wiring(coils: Coils, kv: Sequence[float]) -> tuple[Wiring | None, str]:
    """Solve for the voltages of the second bus, and remark on what is lost.

    What the equations leave open, such as the zero sequence behind a delta, is zero.
    """
    nodes = [[node for node in PHASE_OF_NODE if (end, node) in coils.weights] for end in (0, 1)]
    if not all(nodes):
        return None, "Elements that have no phase at one end are taken to have all three"
    start, end = (np.stack([coils.weights[i, node] for node in nodes[i]], axis=1) for i in (0, 1))
    floating = [each for (_, node), each in coils.weights.items() if node not in PHASE_OF_NODE]
    scale = np.abs(coils.ohms).max()

    # The unknowns are the currents, then the voltages of the second bus and of floating neutrals.
    unknown = -np.column_stack([end, *floating])
    n, m = unknown.shape
    system = np.zeros((n + m, n + m), complex)
    system[:n, :n], system[:n, n:], system[n:, :n] = coils.ohms / (scale or 1), unknown, unknown.T
    inverse = np.linalg.pinv(system, _RANK_TOLERANCE)
    phases = slice(n, n + len(nodes[1]))
    ratio, impedance = inverse[phases, :n] @ start, -scale * inverse[phases, phases]
    left_open = (np.eye(n + m) - inverse @ system)[phases, phases]
    left_open[np.abs(left_open) < _NO_CURRENT] = 0
    if floating:
        # The pseudo-inverse shares what is left open with the neutrals, where it belongs to the phases alone.
        settled = np.eye(len(left_open)) - left_open @ np.linalg.pinv(left_open, _NO_CURRENT)
        ratio, impedance = settled @ ratio, settled @ impedance @ settled
    earths = np.abs(inverse[:n, :n] @ start).max() > _NO_CURRENT * np.abs(start).max()

    from_phases, to_phases = ("".join(PHASE_OF_NODE[node] for node in each) for each in nodes)
    base_ratio, unearthed = kv[1] / kv[0], len(to_phases) > 1 and bool(left_open.all())
    impedance, ratio = impedance / base_ratio**2, ratio.real / base_ratio
    series = tidy_wiring(from_phases, to_phases, impedance, ratio, floating=unearthed)
    return _with_devices(series, coils, kv), UNEARTHED if earths else ""


def _with_devices(series: Wiring, coils: Coils, kv: Sequence[float]) -> Wiring:
    rows = ([PHASES.index(one) for one in side] for side in (series.from_phases, series.to_phases))
    start, end = (
        tidy_matrix(shunt[own][:, own]) if shunt.any() else None
        for shunt, own in zip(coils.shunts, rows, strict=True)
    )
    changers = tuple(
        replace(each, target_pu=tidy(each.target_pu / base), band_pu=tidy(each.band_pu / base))
        for each in coils.tap_changers
        for base in [kv[not each.at_from_bus]]
    )
    return replace(series, from_shunt_siemens=start, to_shunt_siemens=end, tap_changers=changers)
