"""The commands that open or close the candidates of an OpenDSS circuit."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from jaxtopo.io.grids.opendss.phases import Branch
from jaxtopo.io.grids.opendss.snapshot import Snapshot


class Switching(NamedTuple):
    """Those for one candidate."""

    opening: tuple[str, ...]
    closing: tuple[str, ...]


def switchings(snapshot: Snapshot, branches: Sequence[Branch]) -> dict[str, Switching]:
    """By name. A candidate may be a bank of elements, a winding of one, or a line to a dummy bus."""
    elements = {element.name: element for element in snapshot.elements}
    controls: dict[str, list[str]] = {}
    for name, control in snapshot.controls.items():
        if name.startswith("swtcontrol:"):
            controls.setdefault(control["switchedobj"].lower().replace(".", ":", 1), []).append(name)

    def commands(branch: Branch, closed: bool) -> Iterator[str]:
        for name in (branch.name, *branch.beside):
            if not (element := elements.get(name) or elements.get(name.rpartition(":")[0])):
                continue
            word, buses = "Close" if closed else "Open", [end[0][0] for end in element.nodes]
            # Its control would put it back at the next solution.
            for control in controls.get(element.name, ()):
                yield f"Edit {_written(control)} Lock=no Normal={word} State={word} Action={word}"
            if closed and not element.conducts.any():
                yield f"Enable {_written(element.name)}"
            for terminal, (bus, nodes) in enumerate(zip(buses, element.nodes, strict=True), start=1):
                if closed and bus not in branch.ends and (real := bus.removesuffix("_open")) in branch.ends:
                    joined = ".".join([real, *(str(number) for _, number in nodes)])
                    yield f'Edit {_written(element.name)} Bus{terminal}="{joined}"'
                if name == element.name or bus in branch.ends:
                    yield f"{word} {_written(element.name)} Term={terminal}"

    return {one.name: Switching(tuple(commands(one, False)), tuple(commands(one, True))) for one in branches}


def switching_script(commands: Mapping[str, Switching], closed: Mapping[str, bool]) -> bytes:
    """A script that puts these candidates in these states."""
    lines = [command for name, state in closed.items() for command in commands[name][state]]
    return "\n".join(
        ["! The states that jaxtopo verify found. Run this after the master script.", *lines, ""]
    ).encode()


def _written(name: str) -> str:
    return '"{}"'.format(name.replace(":", ".", 1))
