"""The words of an OpenDSS script, and the files that it names."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from jaxtopo.errors import InputError
from jaxtopo.io.grids.notes import Notes
from jaxtopo.io.grids.text import read_text

_CLOSERS = {'"': '"', "'": "'", "(": ")", "[": "]", "{": "}"}
_TOKEN = r""" "[^"]*"? | '[^']*'? | \([^)]*\)? | \[[^\]]*\]? | \{[^}]*\}? | (?:[^\s,=!/]|/(?!/))+ """
_PLAIN = re.compile(r"[\w.+-]+")
_WORD = re.compile(
    rf"(?P<comment>!|//) | ,\s*, | (?P<first>{_TOKEN}) (?P<equals>\s*=\s* (?P<second>{_TOKEN})?)?", re.X
)


class Word(NamedTuple):
    """`name=value`, or a value alone. The name is in lower case, and the value has lost its quotes."""

    name: str
    value: str

    def __str__(self) -> str:
        """The word quoted anew, so that no part of its value can be taken for another word."""
        # A plain word stays bare, since the engine misreads a quoted number that it looks at twice.
        for opener, closer in [("", "")] if _PLAIN.fullmatch(self.value) else _CLOSERS.items():
            if not closer or closer not in self.value:
                return f"{self.name}{'=' if self.name else ''}{opener}{self.value}{closer}"
        raise InputError(f"{self.value} has every kind of quote and bracket in it; remove some")


def split(text: str) -> list[Word]:
    """The words of one line, up to its comment. Two commas have an empty word between them."""
    words = []
    for match in _WORD.finditer(text):
        if match["comment"]:
            break
        name, value = (match["first"], match["second"]) if match["equals"] else ("", match["first"])
        words.append(Word(_unquoted(name).lower(), _unquoted(value or "")))
    return words


def _unquoted(token: str) -> str:
    closer = _CLOSERS.get(token[:1])
    return token[1:].removesuffix(closer).strip() if closer else token


def numbers(text: str) -> list[float]:
    """The entries of an array such as `[12.47, 0.48]`."""
    try:
        return [float(entry) for entry in re.findall(r"[^\s,\[\]]+", text)]
    except ValueError:
        raise InputError(f'"{text}" must hold plain numbers') from None


def expand(abbreviation: str, names: Sequence[str]) -> str | None:
    """The name meant, as OpenDSS finds it: an exact match, or else the first that starts so."""
    if abbreviation in names:
        return abbreviation
    return next((name for name in names if name.startswith(abbreviation)), None)


def statements(path: Path, notes: Notes) -> Iterator[tuple[int, str]]:
    """The lines of a file outside block comments, with their numbers."""
    in_comment = False
    for number, line in enumerate(map(str.strip, read_text(path, notes).split("\n")), start=1):
        if in_comment or line.startswith("/*"):
            in_comment = "*/" not in line
        elif line:
            yield number, line


def find(folder: Path, name: str) -> Path | None:
    """The file or folder that a script names, as Windows would find it: in any case, and with backslashes."""
    path = folder
    for part in Path(name.replace("\\", "/")).parts:
        if (path / part).exists():
            path = path / part
            continue
        matches = sorted(p for p in path.iterdir() if p.name.lower() == part.lower()) if path.is_dir() else []
        if not matches:
            return None
        path = matches[0]
    return path
