"""The text of a model's file, however an editor saved it."""

import re
from pathlib import Path

import charset_normalizer

from jaxtopo.errors import InputError
from jaxtopo.io.grids.notes import Notes

_UNICODE = ["ascii", "utf_8", "utf_16", "utf_32"]
# A model holds too few words for a wider choice: "Müller" would be read as Baltic, and "Peñón" as Polish.
_WINDOWS = ["cp1252", "cp1251"]


def decoded(content: bytes, notes: Notes | None = None, name: str = "") -> str:
    """The text, with `\\n` at the ends of lines. If it is not Unicode, `notes` learn how `name` was read."""
    # A script is mostly signs and digits, which the usual threshold takes for a wrong encoding.
    match = charset_normalizer.from_bytes(content, cp_isolation=_UNICODE + _WINDOWS, threshold=1.0).best()
    if match is None:
        raise InputError("it is not text in any usual encoding; save it as UTF-8")
    if notes is not None and match.encoding not in _UNICODE:
        notes.add(f"Files that are not UTF-8 were read as {match.encoding}; check their names", name)
    # DOS editors end a file with Ctrl-Z.
    return re.sub(r"\r\n?", "\n", str(match)).replace("\x1a", "")


def read_text(path: Path, notes: Notes | None = None) -> str:
    """The text of a file."""
    return decoded(path.read_bytes(), notes, path.name)
