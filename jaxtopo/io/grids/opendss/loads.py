"""The phases that OpenDSS loads and generators are connected to."""

from collections.abc import Sequence

from jaxtopo.grid import Load
from jaxtopo.grid.wiring import CONNECTIONS, PHASES
from jaxtopo.io.grids.opendss.coils import PHASE_OF_NODE

_CONNECTION = {frozenset(connection): connection for connection in CONNECTIONS}


def load_parts(nodes: Sequence[int], phases: int, delta: bool, kva: complex, name: str) -> list[Load]:
    """An equal part of the consumption `kva` for each phase, from its conductor to the next or the last."""
    pairs = ((nodes[i], nodes[(i + 1) % len(nodes) if delta else -1]) for i in range(phases))
    touched = (frozenset(PHASE_OF_NODE[node] for node in pair if node in PHASE_OF_NODE) for pair in pairs)
    connections = [_CONNECTION[each] for each in touched if each]
    if sorted(connections) == list(PHASES):
        connections = [PHASES]
    kw, kvar = (total / max(len(connections), 1) for total in (kva.real, kva.imag))
    return [Load(connection, abs(kw), name, kvar=kvar, generator=kw < 0) for connection in connections]
