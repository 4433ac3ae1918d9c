"""The phases that OpenDSS loads and generators are connected to."""

from collections.abc import Sequence

from jaxtopo.grid import Load
from jaxtopo.grid.wiring import CONNECTIONS, PHASES
from jaxtopo.io.grids.opendss.coils import PHASE_OF_NODE

_CONNECTION = {frozenset(connection): connection for connection in CONNECTIONS}


def load_parts(nodes: Sequence[int], phases: int, delta: bool, kw: float, name: str) -> list[Load]:
    """An equal part for each phase of the element, from its conductor to the next one or to the last."""
    pairs = ((nodes[i], nodes[(i + 1) % len(nodes) if delta else -1]) for i in range(phases))
    touched = (frozenset(PHASE_OF_NODE[node] for node in pair if node in PHASE_OF_NODE) for pair in pairs)
    connections = [_CONNECTION[each] for each in touched if each]
    if sorted(connections) == list(PHASES):
        connections = [PHASES]
    return [Load(connection, abs(kw) / len(connections), name) for connection in connections]
