"""The ways in which tables spell a phase."""

import re
from collections.abc import Iterable

from jaxtopo.grid.wiring import CONNECTIONS, PHASES

_UNKNOWN = re.compile(r"|na|nan|null|none|unk(nown)?|(1|single)(p|ph|phase)")
_ALL_THREE = re.compile(r"(3|three|poly)(p|ph|phase)|all|total|mean|avg|average")
_COLOURS = re.compile(r"(r)ed|(y)ellow|(w)hite|(b)lue")
# The word itself, the L of L1, and a closing neutral, which OpenDSS calls node 0 or 4.
_FILLER = re.compile(r"phases?|ph|l(?=[123])|(?<=.)(n|[.,][04]0*)$")
_BY_CONDUCTORS = {frozenset(connection): connection for connection in CONNECTIONS}


def read_phases(texts: Iterable[str]) -> dict[str, str | None]:
    """Each cell of a column as one of `CONNECTIONS`; blank if it says "unknown", and None if unreadable.

    The whole column is needed, as B is the second of A, B, C but the third of R, Y, B.
    """
    symbols = {text: _symbols(text) for text in texts}
    used = {symbol for word in symbols.values() if word and len(word) <= 3 for symbol in word}
    alphabets = ["123", PHASES, "rst", "uvw"]
    if not used & set("ac") and ("y" in used or {"r", "b"} <= used or "blue" in map(str.casefold, symbols)):
        alphabets[1:2] = ["ryb", "rwb"] if "y" in used else ["rwb", "ryb"]
    if not used & set("vw") and used - {"u"}:
        # Beside A, B and C, a lone U stands for unknown.
        symbols = {text: "" if word == "u" else word for text, word in symbols.items()}
    return {text: _translated(word, alphabets) for text, word in symbols.items()}


def connection(conductors: Iterable[str]) -> str:
    """The connection that spans these of a, b and c, such as `"ca"`; blank for none."""
    return _BY_CONDUCTORS.get(frozenset(conductors), "")


def _symbols(text: str) -> str:
    word = re.sub(r"[\W_]+", "", text.casefold())
    if _UNKNOWN.fullmatch(word):
        return ""
    if _ALL_THREE.fullmatch(word):
        return "123"
    initials = _COLOURS.sub(lambda colour: colour[0][0], text.casefold().strip())
    return re.sub(r"[\W_]+", "", _FILLER.sub("", initials)) or word


def _translated(word: str, alphabets: list[str]) -> str | None:
    for alphabet in alphabets:
        if set(word) <= set(alphabet) and len(set(word)) == len(word):
            return connection(PHASES[alphabet.index(symbol)] for symbol in word)
    return None
