"""The public OpenDSS feeders, with ties and sectionalising switches added where they lack them."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

from experiments._inputs import public_data
from jaxtopo.errors import InputError


@dataclass(frozen=True)
class Feeder:
    """A public feeder, and what is added to it.

    Attributes:
        master: Its script, within the public data.
        ties: The properties of each new line, which has a switch and is open.
        sectionalisers: The lines that are given a switch.
        homes_per_load: The fewest and the most homes that make up a load.
    """

    master: str
    ties: tuple[str, ...] = ()
    sectionalisers: tuple[str, ...] = ()
    homes_per_load: tuple[int, int] = (4, 10)

    @property
    def path(self) -> Path:
        """Where the master script is."""
        if not (path := public_data(f"opendss/{self.master}")):
            raise InputError(f"opendss/{self.master} is not in the public data; set JAXTOPO_DATA")
        return path.resolve()

    def script(self) -> list[str]:
        """The commands of the feeder with its additions, which need no other file."""
        return [*inlined(self.path), *open_ties(self.ties), *map(_controlled, self.sectionalisers)]

    def records(self, target: Path) -> Path:
        """Write that script."""
        target.write_text("\n".join(self.script()) + "\n")
        return target


def inlined(path: Path) -> Iterator[str]:
    """A script with the files that it redirects to in place, and without coordinates and load shapes."""
    for line in path.read_text(encoding="latin-1").splitlines():
        verb, first, *_ = *line.lower().split(), "", ""
        if verb == "redirect":
            wanted = (path.parent / line.split()[1]).resolve()
            yield from inlined(next(one for one in wanted.parent.iterdir() if _same(one.name, wanted.name)))
        elif verb != "buscoords" and not first.startswith("loadshape."):
            yield re.sub(r"(?i)\b(yearly|daily)=\S+", "", line)


def open_ties(ties: Iterable[str]) -> Iterator[str]:
    """Open lines with these properties, named from tie1 on. Every command names its tie."""
    for number, tie in enumerate(ties, 1):
        yield from (f"New Line.tie{number} {tie}", _controlled(f"tie{number}"))
        yield f"Open Line.tie{number} terminal=2"


def _controlled(line: str) -> str:
    # A control makes a line a switch and keeps its impedance, which "switch=yes" would replace.
    return f"New SwtControl.{line} SwitchedObj=Line.{line}"


def _same(name: str, other: str) -> bool:
    return name.casefold() == other.casefold()


_IEEE37_TIES = ((742, 744, 1.34), (718, 731, 1.55), (732, 736, 0.45), (731, 740, 1.33), (718, 725, 0.85))

FEEDERS = {
    "ieee13": Feeder(
        "ieee13/IEEE13Nodeckt.dss",
        ties=(
            "phases=3 bus1=633 bus2=675 linecode=mtx602 length=1500 units=ft",
            "phases=1 bus1=646.3 bus2=611.3 linecode=mtx605 length=1500 units=ft",
        ),
        sectionalisers=("632633", "670671", "684611"),
    ),
    "ieee34": Feeder(
        "ieee34/ieee34Mod1.dss",
        ties=(
            "phases=3 bus1=848 bus2=840 linecode=301 length=4 units=kft",
            "phases=1 bus1=822.1 bus2=864.1 linecode=302 length=20 units=kft",
            "phases=1 bus1=826.2 bus2=856.2 linecode=303 length=10 units=kft",
        ),
        sectionalisers=("l11", "l12", "l17", "l18", "l22", "l26", "l28", "l30"),
    ),
    # The ties are those of the bundled single-phase feeder.
    "ieee37": Feeder(
        "ieee37/ieee37.dss",
        ties=tuple(f"phases=3 bus1={a} bus2={b} linecode=724 length={kft}" for a, b, kft in _IEEE37_TIES),
        sectionalisers=("l2", "l5", "l6", "l8", "l14", "l16", "l22", "l23", "l29", "l30"),
    ),
    "ieee123": Feeder("ieee123/IEEE123Switches.dss"),
    # Its five ties have one phase each, and no switch of that kind on their loops. Only two of them find
    # their phase at both ends, so only those loops get sectionalisers.
    "ieee8500": Feeder(
        "ieee8500/Master.dss",
        sectionalisers=("ln8961760-1", "ln8961800-1", "ln81354564-10", "ln81354564-8"),
        homes_per_load=(2, 3),
    ),
    "ckt5": Feeder("ckt5/Master_ckt5.dss", homes_per_load=(2, 3)),
}
