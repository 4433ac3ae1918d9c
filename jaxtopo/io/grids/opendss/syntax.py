"""The words of an OpenDSS script, and the files that it names."""

import codecs
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

from jaxtopo.errors import InputError

_CLOSERS = {'"': '"', "'": "'", "(": ")", "[": "]", "{": "}"}
_TOKEN = r""" "[^"]*"? | '[^']*'? | \([^)]*\)? | \[[^\]]*\]? | \{[^}]*\}? | (?:[^\s,=!/]|/(?!/))+ """
_WORD = re.compile(
    rf"(?P<comment>!|//) | (?P<first>{_TOKEN}) (?P<equals>\s*=\s* (?P<second>{_TOKEN})?)?", re.X
)


class Word(NamedTuple):
    """`name=value`, or a value alone. The name is in lower case; `raw` is the value with its quotes."""

    name: str
    raw: str

    @property
    def value(self) -> str:
        """The value without its quotes or brackets."""
        closer = _CLOSERS.get(self.raw[:1])
        return self.raw[1:].removesuffix(closer).strip() if closer else self.raw


def split(text: str) -> list[Word]:
    """The words of one line, up to its comment."""
    words = []
    for match in _WORD.finditer(text):
        if match["comment"]:
            break
        named = match["equals"]
        words.append(
            Word(match["first"].lower(), match["second"] or "") if named else Word("", match["first"])
        )
    return words


def numbers(text: str) -> list[float]:
    """The entries of an array such as `[12.47, 0.48]`."""
    try:
        return [float(entry) for entry in re.findall(r"[^\s,\[\]]+", text)]
    except ValueError:
        raise InputError(f'"{text}" must hold plain numbers') from None


def expand(abbreviation: str, names: Iterable[str]) -> str | None:
    """The name meant, as OpenDSS finds it: an exact match, or else the first that starts so."""
    matches = [name for name in names if name.startswith(abbreviation)]
    return abbreviation if abbreviation in matches else next(iter(matches), None)


def statements(path: Path) -> Iterator[tuple[int, str]]:
    """The lines of a file outside block comments, with their numbers."""
    content = path.read_bytes()
    wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = content.decode("utf-16" if wide else "utf-8-sig")
    except UnicodeDecodeError:
        text = content.decode("cp1252", errors="replace")
    in_comment = False
    for number, line in enumerate(re.split(r"\r\n?|\n", text), start=1):
        # DOS editors end a file with Ctrl-Z.
        line = line.strip().strip("\x1a")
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
