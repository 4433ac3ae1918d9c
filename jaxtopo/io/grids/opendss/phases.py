"""From conductors to the single-phase equivalent.

The equivalent carries the total power S of all phases, and drops by Z S / kV² per unit, with kV line to
line. An element with n phases of impedance z each carries S / n on each, at kV / √3, and so drops by
(3 / n) z S / kV². Its equivalent is therefore Z = 3 z / n.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce

import numpy as np
from jaxtyping import Complex

from jaxtopo.errors import InputError
from jaxtopo.grid.matrices import self_less_mutual
from jaxtopo.io.grids.notes import Notes
from jaxtopo.io.grids.opendss.coils import NEUTRAL, Coils

PHASES = (1, 2, 3)


@dataclass(frozen=True)
class Branch:
    """A series element, before voltage bases are known.

    Attributes:
        ends: Its buses.
        phases: What it occupies: phases, or for a winding between two phases that pair. A neutral has none.
        ohms: Its equivalent impedance at the voltage of the first bus.
        siemens: Its shunt susceptance, summed over the phases.
        ratio: The rated voltage of the second bus over that of the first; None unless it is a transformer.
        coils: The same element conductor by conductor.
        beside: The names of the other elements of its bank.
    """

    name: str
    ends: tuple[str, str]
    phases: frozenset[int | tuple[int, ...]]
    ohms: complex
    closed: bool = True
    switch: bool = False
    siemens: float = 0.0
    ratio: float | None = None
    regulator: bool = False
    prior: float | None = None
    coils: Coils = field(default_factory=lambda: Coils({}, np.zeros((0, 0), complex)))
    beside: tuple[str, ...] = ()

    def reversed(self) -> "Branch":
        """The same transformer, drawn from its other end."""
        ratio = self.ratio or 1
        ends, coils = self.ends[::-1], self.coils.reversed()
        return replace(self, ends=ends, ohms=self.ohms * ratio**2, ratio=1 / ratio, coils=coils)


def phase_conductors(nodes: Sequence[int]) -> list[int]:
    """Which conductors are phases, as opposed to neutrals."""
    return [nodes.index(phase) for phase in PHASES if phase in nodes]


def equivalent_ohms(impedance: Complex[np.ndarray, "conductors conductors"], nodes: Sequence[int]) -> complex:
    """Z for a matrix of series impedances, with any neutrals taken as earthed at both ends."""
    if not (live := phase_conductors(nodes)):
        return 0j
    reduced = impedance[live][:, live]
    if neutral := [i for i, node in enumerate(nodes) if node not in PHASES]:
        through = np.linalg.pinv(np.nan_to_num(impedance[neutral][:, neutral])) @ impedance[neutral][:, live]
        reduced = reduced - impedance[live][:, neutral] @ through
    return 3 * self_less_mutual(reduced) / len(live)


def merge_banks(branches: Iterable[Branch], notes: Notes) -> list[Branch]:
    """Make one candidate of elements that join the same two buses on different phases."""
    branches = list(branches)
    wires = [branch for branch in branches if not branch.phases]
    branches = [branch for branch in branches if branch.phases]
    banks: dict[frozenset[str], list[list[Branch]]] = defaultdict(list)
    # Closed ones go first, so that an open bypass does not take a regulator's place in its bank.
    for branch in sorted(branches, key=lambda branch: not branch.closed):
        between = banks[frozenset(branch.ends)]
        bank = next((bank for bank in between if all(_beside(branch, other) for other in bank)), None)
        if bank is None:
            between.append([branch])
        else:
            bank.append(branch)
    merged = {
        branch.name: branch for between in banks.values() for b in between for branch in [_merge(b, notes)]
    }
    for wire in wires:
        if host := _host(wire, [merged[_first(bank).name] for bank in banks.get(frozenset(wire.ends), ())]):
            coils = wire.coils if wire.ends == host.ends else wire.coils.reversed()
            bonded = wire.closed and not _has_wire(host)
            merged[host.name] = replace(host, coils=host.coils.beside(replace(coils, bonded=bonded)))
    return [merged[branch.name] for branch in branches if branch.name in merged]


def _host(wire: Branch, candidates: Sequence[Branch]) -> Branch | None:
    """The candidate that takes an element which joins only neutrals. One that is open may be left out."""
    hosts = [
        each for each in candidates if each.closed == wire.closed or (wire.closed and not _has_wire(each))
    ]
    if wire.closed and not hosts:
        raise InputError(
            f"{wire.name}: it joins only the neutrals of two buses, which can be read only beside an element "
            "that joins their phases and has no open neutral; make the two one line, or earth them by node 0"
        )
    return min(hosts, key=_has_wire, default=None)


def _has_wire(branch: Branch) -> bool:
    return not branch.ratio and any(node == NEUTRAL for _, node in branch.coils.weights)


def _first(bank: Sequence[Branch]) -> Branch:
    return next((branch for branch in bank if branch.ratio), bank[0])


def _beside(one: Branch, other: Branch) -> bool:
    return max(len(one.phases), len(other.phases)) < len(PHASES) and one.phases.isdisjoint(other.phases)


def _merge(bank: list[Branch], notes: Notes) -> Branch:
    if len(bank) == 1:
        return bank[0]
    first = _first(bank)
    notes.add(
        "Elements that join two buses on different phases are one candidate, named after one", first.name
    )
    if len({branch.closed for branch in bank}) > 1:
        notes.add("Candidates that are open on some phases only count as closed on the others", first.name)
    total = sum(len(branch.phases) for branch in bank)
    across = [branch for branch in bank if isinstance(next(iter(branch.phases)), tuple)]
    ohms = 0j
    for branch in bank:
        # Each unit of an open delta carries a full line current at the line-to-line voltage.
        share = 1 / math.sqrt(3) if len(across) == 2 and branch in across else len(branch.phases) / total
        referred = 1 if branch.ends == first.ends else (first.ratio or 1) ** -2
        ohms += share**2 * referred * branch.ohms
    conducting = [branch for branch in bank if branch.closed] or bank
    coils = (branch.coils if branch.ends == first.ends else branch.coils.reversed() for branch in conducting)
    return replace(
        first,
        beside=tuple(branch.name for branch in bank if branch is not first),
        ohms=ohms,
        coils=reduce(Coils.beside, coils),
        closed=any(branch.closed for branch in bank),
        switch=any(branch.switch for branch in bank),
        siemens=sum(branch.siemens for branch in bank),
        regulator=any(branch.regulator for branch in bank),
    )
