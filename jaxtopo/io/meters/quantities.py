"""What a header says about the quantity below it: its kind, unit and phase."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

from jaxtopo.io.tables.headers import bracketed, key, spellings, without_brackets

Kind = Literal["voltage", "p", "q"]
POWERS: tuple[Kind, ...] = ("p", "q")

_FILLER = "(?:reading|value|avg|average|mean|rms|magnitude|mag|measured|meter|net|total|bus|node|in){0,3}"
_PHASE = "(?:phase|ph)?(?:l?[123]n?|[abc]n?|ab|bc|ca|l1l2|l2l3|l3l1)"
_WORDS: dict[Kind, tuple[str, str]] = {
    "q": ("reactive(?:power|energy)?|q|blindleistung", "[km]?varh?"),
    "p": (
        "(?:active|real)?(?:power|energy)|load|demand|consumption|p|(?:wirk)?leistung",
        "[km]?wh?|(?:kilo)?watts?",
    ),
    "voltage": ("voltages?|vm|v|u|spannung|tension", "k?v|(?:kilo)?volts?|pu|perunit"),
}
_PATTERNS = {
    kind: re.compile(
        _FILLER.join(
            ["", f"(?P<a>{_PHASE})?", f"(?P<word>{word})?", f"(?P<b>{_PHASE})?", f"(?P<unit>{unit})?", ""]
        )
        + f"(?P<c>{_PHASE})?"
    )
    for kind, (word, unit) in _WORDS.items()
}
_SHORT = {"kilo": "k", "watts": "w", "watt": "w", "volts": "v", "volt": "v", "perunit": "pu"}


@dataclass(frozen=True)
class Quantity:
    """A header's meaning. `unit` is in lower case; `named` tells `Voltage (kV)` from a bare `kV`."""

    kind: Kind
    unit: str | None = None
    phase: str | None = None
    named: bool = False


def quantity(header: str) -> Quantity | None:
    """The meaning of a header such as `Voltage (V)`, `kw_reading` or `U_L1`, if it has one."""
    for form in sorted(spellings(header), key=len, reverse=True):
        # kVA would pass for kilovolts on phase a.
        if len(form) > 40 or form.endswith("kva"):
            return None
        for kind, pattern in _PATTERNS.items():
            if (match := pattern.fullmatch(form)) and (match["word"] or match["unit"]):
                unit = match["unit"] and re.sub("|".join(_SHORT), lambda word: _SHORT[word[0]], match["unit"])
                return Quantity(kind, unit, match["a"] or match["b"] or match["c"], bool(match["word"]))
    return None


def split_header(header: str, default: Kind, known: Callable[[str], bool]) -> tuple[str, Quantity]:
    """The name and the quantity in a wide table's header, such as `701 (V)`, `V_701` or `701_p_kw`."""
    if known(header):
        return header, Quantity(default)
    bare = without_brackets(header)
    words = list(re.finditer(r"[^\W_]+", bare))
    notes = "".join(bracketed(header))
    cuts = [(head, tail) for head in range(4) for tail in range(4) if head + tail < len(words)]
    for head, tail in sorted(cuts, key=sum):
        start = words[head].start() if head else 0
        end = words[-1 - tail].end() if tail else len(bare)
        if known(name := bare[start:end]):
            rest = key(bare[:start] + bare[end:])
            if meaning := quantity(rest + notes) or quantity(rest):
                return name, _lone_v_as_unit(meaning, notes or key(bare[end:]))
            if not rest:
                return name, Quantity(default)
    suffix = notes or (words[-1][0] if len(words) > 1 else "")
    meaning = quantity(suffix)
    has_unit = meaning is not None and meaning.unit not in (None, "pu") and not meaning.phase
    return header, meaning if meaning and has_unit else Quantity(default)


def _lone_v_as_unit(meaning: Quantity, suffix: str) -> Quantity:
    return Quantity("voltage", "v", meaning.phase) if suffix == "v" else meaning
