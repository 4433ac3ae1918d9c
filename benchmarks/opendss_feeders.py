"""The public OpenDSS feeders, with ties and sectionalising switches added where they lack them."""

from collections.abc import Iterable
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
        service_files: The files that define its service transformers and all that lies behind them.
    """

    master: str
    ties: tuple[str, ...] = ()
    sectionalisers: tuple[str, ...] = ()
    homes_per_load: tuple[int, int] = (4, 10)
    service_files: tuple[str, ...] = ()

    @property
    def path(self) -> Path:
        """Where the master script is."""
        if not (path := public_data(f"opendss/{self.master}")):
            raise InputError(f"opendss/{self.master} is not in the public data; set JAXTOPO_DATA")
        return path.resolve()

    def records(self, target: Path) -> Path:
        """A script for the feeder with its additions: the master if there are none, and else `target`."""
        additions = self._additions()
        return _written(target, [f'Redirect "{self.path}"', *additions]) if additions else self.path

    def primary_records(self, target: Path, loads: Iterable[str]) -> Path:
        """A script that lacks the service transformers, and has the commands `loads` in their place."""
        if not self.service_files:
            raise InputError(f"the service transformers of {self.master} cannot be left out")
        commands = []
        for line in self.path.read_text().splitlines():
            verb, *rest = line.split() or [""]
            if verb.lower() not in ("redirect", "buscoords"):
                commands.append(line)
            elif rest[0] not in self.service_files:
                commands.append(f'{verb} "{self.path.parent / rest[0]}"')
        return _written(target, [*commands, *loads, *self._additions()])

    def _additions(self) -> list[str]:
        ties = {f"tie{number}": tie for number, tie in enumerate(self.ties, 1)}
        # A control makes a line a switch and keeps its impedance, which "switch=yes" would replace.
        return [
            *(f"New Line.{name} {tie}" for name, tie in ties.items()),
            *(f"New SwtControl.{name} SwitchedObj=Line.{name}" for name in (*ties, *self.sectionalisers)),
            *(f"Open Line.{name} terminal=2" for name in ties),
        ]


def _written(target: Path, commands: Iterable[str]) -> Path:
    target.write_text("\n".join(commands) + "\n")
    return target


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
    "ckt5": Feeder(
        "ckt5/Master_ckt5.dss", homes_per_load=(2, 3), service_files=("Loads_ckt5.dss", "XFR_Loads_ckt5.dss")
    ),
}
