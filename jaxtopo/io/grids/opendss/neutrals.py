"""Which of the nodes that are no phases are neutrals, and which are star points or idle wires."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence

from scipy.cluster.hierarchy import DisjointSet

from jaxtopo.errors import InputError
from jaxtopo.io.grids.opendss.coils import EARTH, NEUTRAL
from jaxtopo.io.grids.opendss.phases import PHASES
from jaxtopo.io.grids.opendss.snapshot import PASSIVE, TRANSFORMERS, Element, Node

IDLE = -5
"""The node of a wire that can carry no current."""

_STAR = -4


def with_neutrals(elements: Sequence[Element]) -> tuple[list[Element], set[str]]:
    """The elements with each neutral on `NEUTRAL` and nothing else there, and the buses that have one."""
    elements = _earthed_where_dead(elements)
    users: dict[Node, list[Element]] = defaultdict(list)
    for element in elements:
        for node in dict.fromkeys(node for end in element.nodes for node in end):
            if node[1] not in (EARTH, *PHASES):
                users[node].append(element)
    stars = {node for node, own in users.items() if _is_star(node, own)}
    idle = _idle({node: own for node, own in users.items() if node not in stars})
    names = {node: (node[0], _STAR) for node in stars if node[1] == NEUTRAL}
    names |= {node: (node[0], IDLE) for node in idle}
    neutral_of: dict[str, int] = {}
    for bus, number in (node for node in users if node not in stars and node not in idle):
        if neutral_of.setdefault(bus, number) != number:
            raise InputError(
                f'bus "{bus}" has two neutrals, on nodes {abs(neutral_of[bus])} and {abs(number)}; '
                "put both on one node, or one on node 0"
            )
        names[bus, number] = bus, NEUTRAL
    return [element.renamed(names) for element in elements], set(neutral_of)


def _earthed_where_dead(elements: Sequence[Element]) -> Sequence[Element]:
    """What no source can reach will be left out, so its neutrals need no way back."""
    nodes = [[node for end in element.nodes for node in end if node[1] != EARTH] for element in elements]
    if not (others := {node for own in nodes for node in own if node[1] not in PHASES}):
        return elements
    islands = DisjointSet(bus for own in nodes for bus, _ in own)
    for own in nodes:
        for bus, _ in own:
            islands.merge(own[0][0], bus)
    fed = {
        islands[own[0][0]]
        for own, each in zip(nodes, elements, strict=True)
        if own and each.kind == "vsource"
    }
    names = {node: (node[0], EARTH) for node in others if islands[node[0]] not in fed}
    return [element.renamed(names) for element in elements]


def _is_star(node: Node, users: Sequence[Element]) -> bool:
    """Whether the node lies inside a transformer, a bank of them, or a shunt of several phases."""
    if all(user.kind in TRANSFORMERS for user in users):
        return len({frozenset(end[0][0] for end in user.nodes) for user in users}) == 1
    phases = [own for own in users[0].nodes[0] if own[1] in PHASES]
    return (
        len(users) == 1 and users[0].kind in PASSIVE and len(phases) > 1 and set(users[0].nodes[-1]) == {node}
    )


def _idle(users: dict[Node, list[Element]]) -> set[Node]:
    """The nodes of wires that nothing draws on, and that close no loop, not even through the earth."""
    wires, spans, earths = DisjointSet(users), list[Node](), list[Node]()
    drawing: dict[Node, Element] = {}
    for element in {user.name: user for own in users.values() for user in own}.values():
        spanned = set()
        for pair in _spans(element):
            if own := [node for node in pair if node in users]:
                wires.merge(own[0], own[-1])
                (spans if len(own) == 2 else earths).append(own[0])
                spanned.update(own)
        for end in element.nodes:
            for node in filter(users.__contains__, set(end) - spanned):
                drawing[node] = element
                if element.kind in ("vsource", *TRANSFORMERS):
                    earths.append(node)
    size, earthed = Counter(wires[node] for node in (*spans, *earths)), {wires[node] for node in earths}
    used = {wires[node] for node in drawing} | {wire for wire in size if size[wire] > wires.subset_size(wire)}
    for node, element in drawing.items():
        if wires[node] not in earthed and element.kind not in PASSIVE:
            raise InputError(
                f'{element.name}: its node {abs(node[1])} of bus "{node[0]}" has no way back to a source, '
                "by a neutral or an earth; connect it, put it on node 0, or make the element a delta"
            )
    return {node for node in users if wires[node] not in used}


def _spans(element: Element) -> Iterator[tuple[Node, Node]]:
    """The ends of those conductors of a line, reactor or the like that touch no phase."""
    if element.kind in ("line", *PASSIVE) and len(element.nodes) == 2:
        yield from (
            pair for pair in zip(*element.nodes, strict=True) if {pair[0][1], pair[1][1]}.isdisjoint(PHASES)
        )
