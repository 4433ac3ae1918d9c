"""A private OpenDSS engine and what it may safely be told."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

from jaxtopo.errors import InputError, unknown_name
from jaxtopo.io.grids.extras import require
from jaxtopo.io.grids.opendss.limits import check_size
from jaxtopo.io.grids.opendss.syntax import Word, expand

CONTROLS = ("swtcontrol", "fuse", "recloser", "relay", "regcontrol", "capcontrol")
ESSENTIAL = (
    *("linecode", "wiredata", "cndata", "tsdata", "linespacing", "linegeometry", "xfmrcode"),
    *("vsource", "line", "transformer", "autotrans", "reactor", "capacitor", "fault", "load"),
)
"""The classes in which a mistake makes the grid unusable."""
MODELLED = (
    *(*ESSENTIAL, *CONTROLS, "tcc_curve", "energymeter", "sensor"),
    *("generator", "pvsystem", "storage", "isource"),
)
"""The classes that the engine is told of: those that bear on a snapshot."""

# These load native libraries or write files.
_UNSAFE = ("usermodel", "userdata", "shaftmodel", "shaftdata", "dynadll", "dynadata", "debugtrace")
# These name curves, which are never defined here because they can write files.
_CURVES = (
    *("daily", "yearly", "duty", "tdaily", "tyearly", "tduty", "growth", "controlsignal", "spectrum"),
    *("cvrcurve", "effcurve", "p-tcurve", "dynamiceq", "dynout"),
)
_FUSE_PHASES = 6


class Engine:
    """An OpenDSS context, `dss`, with the names of its commands, options and classes in lower case."""

    def __init__(self, dss: Any, failure: type[Exception]) -> None:
        self.dss, self.failure = dss, failure
        executive = dss.Executive
        self.commands = [executive.Command(i + 1).lower() for i in range(executive.NumCommands())]
        self.options = [executive.Option(i + 1).lower() for i in range(executive.NumOptions())]
        self.classes = [name.lower() for name in dss.Basic.Classes()]
        self._properties: dict[str, list[str]] = {}
        self.send("new circuit.probe")
        for kind in MODELLED:
            # Only an object can list its properties. A control without a target complains, yet exists.
            with suppress(failure):
                dss.Text.Command(f"new {kind}.probe")
            self._properties[kind] = [name.lower() for name in dss.Element.AllPropertyNames()]
        self.send("clear")

    def send(self, command: str) -> None:
        """Run one command."""
        try:
            self.dss.Text.Command(command)
        except self.failure as error:
            raise _quoted(error) from None

    def assignments(self, kind: str, words: Sequence[Word], unknown: list[str]) -> Iterator[Word]:
        """The properties that are safe to set, each under its full name, however the script spelled it.

        Other versions of OpenDSS have further properties. Where those can be spared, they go to `unknown`.
        """
        names = self._properties[kind]
        following = names
        for given, value in words:
            name = expand(given, names) if given else next(iter(following), None)
            if name is None:
                if kind in ESSENTIAL:
                    raise unknown_name(f"{kind} property", given or value, names)
                unknown.append(given or value)
                following = []
                continue
            following = names[names.index(name) + 1 :]
            check_size(Word(name, value))
            if name in ("rcurve", "lcurve"):
                raise InputError(f"a reactor's {name} cannot be read; give R and X at the grid's frequency")
            if name == "windings" and value in ("0", "1"):
                raise InputError(f"a transformer needs at least two windings, not {value}")
            if (kind, name) == ("fuse", "action"):
                # The engine writes past the end of its memory for this older form of State.
                yield Word("state", " ".join([value] * _FUSE_PHASES))
            elif name not in (*_UNSAFE, *_CURVES) and (kind, name) != ("energymeter", "action"):
                yield Word(name, value)


@contextmanager
def private_engine() -> Iterator[Engine]:
    """An engine that has no options left over from an earlier script, and may not reach outside."""
    opendss = require("opendssdirect")
    for allow in ("ChangeDir", "Editor", "Forms", "DOScmd"):
        getattr(opendss.Basic, f"Allow{allow}")(False)
    dss = opendss.NewContext()
    try:
        yield Engine(dss, opendss.DSSException)
    except opendss.DSSException as error:
        raise _quoted(error) from None
    finally:
        dss.Basic.ClearAll()


def _quoted(error: Exception) -> InputError:
    return InputError(f"OpenDSS says: {' '.join(str(error.args[-1]).split())}")
