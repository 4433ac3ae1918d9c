"""Which nodes are phases, and of which bus.

To OpenDSS a node's number means nothing. Most scripts have phases on 1, 2 and 3, but a pole may carry
further circuits on 11, 12 and 13, and a neutral may be on 2.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence

from scipy.cluster.hierarchy import DisjointSet

from jaxtopo.io.grids.notes import Notes
from jaxtopo.io.grids.opendss.coils import EARTH, NEUTRAL
from jaxtopo.io.grids.opendss.phases import PHASES
from jaxtopo.io.grids.opendss.snapshot import PASSIVE, TRANSFORMERS, Element, Node


def terminals(element: Element) -> list[tuple[str, list[int]]]:
    """For each terminal, the bus of its first phase, and its nodes."""
    return [
        (next((bus for bus, node in end if node in PHASES), end[0][0]), [node for _, node in end])
        for end in element.nodes
    ]


def renumbered(elements: Sequence[Element], notes: Notes) -> list[Element]:
    """The elements with all phases, and only those, on nodes 1, 2 and 3."""
    live, phase = _live_nodes(elements)
    names = _new_names(elements, live, phase, notes)
    return [element.renamed(names) for element in elements] if names else list(elements)


def _live_nodes(elements: Sequence[Element]) -> tuple[set[Node], dict[Node, int]]:
    """The nodes that are phases, and for each the phase of its wire, where that is ever on node 1, 2 or 3."""
    every = [node for element in elements for end in element.nodes for node in end]
    wires, earthed = DisjointSet(node for node in every if node[1] != EARTH), []
    for element in elements:
        starts, ends = element.nodes[0], element.nodes[-1]
        joins = element.kind == "line" or (element.kind in PASSIVE and starts[0][0] != ends[0][0])
        if joins or (element.kind in ("reactor", "fault") and element.phases == 1):
            for pair in zip(starts, ends, strict=True):
                if len(above := [node for node in pair if node[1] != EARTH]) == 1:
                    earthed += above
                elif above and joins:
                    wires.merge(*above)

    driven = {wires[node] for element in elements for node in _driven(element) if node[1] != EARTH}
    neutral = {wires[node] for node in (*earthed, *(node for node in every if node[1] == NEUTRAL))} - driven
    # A wire keeps the phase of the first usual node on it.
    phase = {wires[node]: node[1] for node in reversed(every) if node[1] in PHASES}
    live = {node for node in wires if wires[node] in driven or wires[node] in phase}
    live -= {node for node in live if wires[node] in neutral}
    return live, {node: phase[wires[node]] for node in live if wires[node] in phase}


def _new_names(
    elements: Sequence[Element], live: set[Node], phase: dict[Node, int], notes: Notes
) -> dict[Node, Node]:
    ends = [dict.fromkeys(end) for element in elements for end in element.nodes]
    names = {
        node: (node[0], -node[1]) for end in ends for node in end if node[1] in PHASES and node not in live
    }
    taken: dict[str, set[int]] = defaultdict(set)
    for bus, number in live:
        taken[bus] |= {number} & set(PHASES)
    unusual = {node for node in live if node[1] not in PHASES}
    groups = [[node for node in end if node in live] for end in ends if not unusual.isdisjoint(end)]
    # Three-phase terminals show best which nodes belong together.
    for group in sorted(groups, key=lambda group: (len(group) != len(PHASES), -len(group))):
        for start in range(0, len(group), len(PHASES)):
            circuit = group[start : start + len(PHASES)]
            if not (new := [node for node in circuit if node[1] not in PHASES and node not in names]):
                continue
            bus, number = new[0]
            homes = [*(names.get(node, node)[0] for node in circuit if node not in new), bus]
            home = next((h for h in homes if len(taken[h]) + len(new) <= len(PHASES)), f"{bus}:{number}")
            if home != bus:
                notes.add("A bus with more than three phase nodes has a new bus for each circuit", home)
            for node in new:
                free = [each for each in (phase.get(node), *PHASES) if each and each not in taken[home]]
                taken[home].add(free[0])
                names[node] = home, free[0]
    return names


def _driven(element: Element) -> Iterator[Node]:
    """The nodes at which a source or a winding has a phase."""
    if element.kind == "vsource":
        yield from element.nodes[0]
    elif element.kind in TRANSFORMERS and element.phases > 1:
        yield from (node for end in element.nodes for node in end[: element.phases])
    elif element.kind in TRANSFORMERS:
        uses = Counter(node for end in element.nodes for node in end[:2])
        for (bus, (first, second, *_)), conn in zip(
            terminals(element), element.settings["conns"], strict=True
        ):
            if first == EARTH or uses[bus, first] > 1:
                # The far half of a centre-tapped winding.
                yield bus, second
            elif conn == "delta" and (first in PHASES) == (second in PHASES):
                yield from ((bus, first), (bus, second))
            else:
                yield bus, second if second in PHASES and first not in PHASES else first
