"""The conductors and windings of OpenDSS elements.

Each conductor, and each pair of windings on a core, is one equation: a weighted sum of node voltages equals
an impedance times currents. Unlike admittances, that holds ideal switches, and needs no shunt to anchor a
floating delta.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from jaxtyping import Complex, Float

from jaxtopo.grid import TapChanger
from jaxtopo.grid.wiring import PHASES

EARTH, NEUTRAL = 0, 4
PHASE_OF_NODE = dict(enumerate(PHASES, start=1))


@dataclass(frozen=True)
class Coils:
    """The equations Σ weights[end, node] · V[end, node] = ohms · i, in volts and amperes.

    A node gives the current weights[end, node] · i to the element. The ends are 0 and 1. Nodes that are
    neither phases nor `NEUTRAL` are star points that nothing else is connected to, and earth has no entry.
    `shunts` are the siemens among the phases and the neutral at each end. The voltages of `tap_changers` are
    per unit of 1 kV. A `bonded` neutral wire stays closed when the phases open.
    """

    weights: dict[tuple[int, int], Float[np.ndarray, " coils"]]
    ohms: Complex[np.ndarray, "coils coils"]
    shunts: Complex[np.ndarray, "2 4 4"] = field(default_factory=lambda: np.zeros((2, 4, 4), complex))
    tap_changers: tuple[TapChanger, ...] = ()
    bonded: bool = False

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
        return Coils(weights, self.ohms, self.shunts[::-1], changers, self.bonded)

    def beside(self, other: "Coils") -> "Coils":
        """Both elements between the same two buses."""
        n, m = len(self.ohms), len(other.ohms)
        weights = {
            key: np.concatenate([self.weights.get(key, np.zeros(n)), other.weights.get(key, np.zeros(m))])
            for key in self.weights | other.weights
        }
        ohms = np.block([[self.ohms, np.zeros((n, m))], [np.zeros((m, n)), other.ohms]])
        changers = self.tap_changers + other.tap_changers
        return Coils(weights, ohms, self.shunts + other.shunts, changers, self.bonded or other.bonded)


def among_wires(
    nodes: Sequence[int], matrix: Complex[np.ndarray, "nodes nodes"]
) -> Complex[np.ndarray, "4 4"]:
    """A matrix between conductors on these nodes, as one among phases and neutral. Others are earthed."""
    joined = np.equal.outer([*PHASE_OF_NODE, NEUTRAL], nodes)
    return joined @ matrix @ joined.T + 0j


def conductors(
    starts: Sequence[int], ends: Sequence[int], ohms: Complex[np.ndarray, "coils coils"], kept: Sequence[int]
) -> Coils:
    """The `kept` conductors of those between these nodes."""
    terms = (
        (row, end, nodes[i], sign)
        for row, i in enumerate(kept)
        for end, nodes, sign in ((0, starts, 1.0), (1, ends, -1.0))
    )
    return Coils.of(terms, ohms[kept][:, kept])
