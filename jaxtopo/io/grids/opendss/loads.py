"""The phases that OpenDSS loads and generators are connected to."""

from collections.abc import Sequence

from jaxtopo.errors import InputError
from jaxtopo.grid import Load
from jaxtopo.grid.wiring import CONNECTIONS, PHASES
from jaxtopo.io.grids.opendss.coils import EARTH, NEUTRAL, PHASE_OF_NODE

_CONNECTION = {frozenset(connection): connection for connection in CONNECTIONS}


def load_parts(
    nodes: Sequence[int], phases: int, delta: bool, kva: complex, name: str, *, has_neutral: bool
) -> list[Load]:
    """An equal part of the consumption `kva` for each phase, from its conductor to the next or the last."""
    parts = []
    for pair in ({nodes[i], nodes[(i + 1) % len(nodes) if delta else -1]} for i in range(phases)):
        if pair == {EARTH, NEUTRAL}:
            raise InputError("it lies between a neutral and earth; for an earth rod, use a Reactor")
        # A part with both ends on one node draws nothing.
        if len(pair) == 2 and (
            touched := frozenset(map(PHASE_OF_NODE.__getitem__, pair & PHASE_OF_NODE.keys()))
        ):
            parts.append((_CONNECTION[touched], has_neutral and EARTH in pair))
    kw, kvar = kva.real / phases, kva.imag / phases
    if sorted(parts) == [(phase, earthed) for _, earthed in parts[:1] for phase in PHASES] and parts:
        parts, kw, kvar = [(PHASES, parts[0][1])], kva.real, kva.imag
    return [Load(at, abs(kw), name, kvar=kvar, generator=kw < 0, earthed=earthed) for at, earthed in parts]
