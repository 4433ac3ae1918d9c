"""A private OpenDSS engine that is told only what defines a circuit."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

from jaxtopo.errors import InputError, unknown_name
from jaxtopo.io.grids.extras import require
from jaxtopo.io.grids.opendss.syntax import Word, expand, numbers

SWITCHGEAR = ("swtcontrol", "fuse", "recloser", "relay")
_WHOLE = (
    *("linecode", "wiredata", "cndata", "tsdata", "linespacing", "linegeometry", "xfmrcode"),
    *("vsource", "line", "transformer", "autotrans", "reactor", "capacitor", "load"),
)
# These name curves, which are never defined here because they can read and write files.
_CURVES = frozenset({"daily", "yearly", "duty", "growth", "cvrcurve", "spectrum", "rcurve", "lcurve"})
# Other properties of these classes load native libraries (UserModel) or write files (DebugTrace).
_IN_PART = {
    **dict.fromkeys(
        ("generator", "pvsystem", "storage"), ("phases", "bus1", "conn", "kv", "kw", "kva", "pmpp")
    ),
    **dict.fromkeys(
        SWITCHGEAR,
        ("monitoredobj", "monitoredterm", "switchedobj", "switchedterm", "action", "normal", "state"),
    ),
    "regcontrol": ("transformer", "winding"),
}
MODELLED = frozenset({*_WHOLE, *_IN_PART})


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
        for kind in (*_WHOLE, *_IN_PART):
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

    def assignments(self, kind: str, words: Sequence[Word]) -> str:
        """The properties that shape the circuit, each under its full name, however the script spelled it."""
        names = self._properties[kind]
        kept = []
        after = None
        for word in words:
            if word.name:
                name = word.name if word.name in names else expand(word.name, names)
            else:
                following = names[names.index(after) + 1 :] if after else names
                name = following[0] if following else None
            if name is None and kind in _WHOLE:
                raise unknown_name(f"{kind} property", word.name or word.value, names)
            after = name or names[-1]
            wanted = name in (*_IN_PART[kind], "enabled", "like") if kind in _IN_PART else name not in _CURVES
            if name == "windings" and min(numbers(word.value), default=0) < 2:
                # OpenDSS would end the process.
                raise InputError(f"a transformer needs at least two windings, not {word.raw}")
            if wanted and word.value:
                kept.append(f"{name}={word.raw}")
        return " ".join(kept)


@contextmanager
def private_engine() -> Iterator[Engine]:
    """An engine of its own, so that a circuit which the caller has loaded stays as it is."""
    opendss = require("opendssdirect", extra="opendss", package="opendssdirect.py")
    # The contexts share these settings. With the first on, merely creating one changes the directory.
    basic = opendss.Basic
    settings = (basic.AllowChangeDir, basic.AllowEditor, basic.AllowForms, basic.AllowDOScmd)
    before = [setting() for setting in settings]
    for setting in settings:
        setting(False)
    try:
        dss = opendss.NewContext()
        try:
            yield Engine(dss, opendss.DSSException)
        except opendss.DSSException as error:
            raise _quoted(error) from None
        finally:
            dss.Basic.ClearAll()
    finally:
        for setting, value in zip(settings, before, strict=True):
            setting(value)


def _quoted(error: Exception) -> InputError:
    return InputError(f"OpenDSS says: {' '.join(str(error.args[-1]).split())}")
