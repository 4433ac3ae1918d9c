"""Text for messages: counts, and names from a user's files made safe to show."""

import unicodedata
from typing import SupportsInt

# Control and format characters (bidi overrides among them), lone surrogates, and line separators.
_UNSEEN = frozenset({"Cc", "Cf", "Cs", "Zl", "Zp"})


def printable(text: str) -> str:
    r"""`text` with every character that could steer a terminal or reorder a line spelled out, as `\x1b`."""
    return "".join(
        char.encode("unicode_escape").decode() if unicodedata.category(char) in _UNSEEN else char
        for char in text
    )


def counted(count: SupportsInt, noun: str) -> str:
    """A count with its noun, such as `1 row` or `2,000 buses`."""
    ending = "" if count == 1 else "es" if noun.endswith(("s", "ch")) else "s"
    return f"{int(count):,} {noun}{ending}"


def chance(probability: float) -> str:
    """A probability, which is never shown as certain."""
    return ">0.999" if probability > 0.999 else "<0.001" if probability < 0.001 else f"{probability:.3f}"


def readable_time(stamp: str | float) -> str:
    """A time in ISO 8601 as `2025-06-16 08:05`, with any seconds and offset; or a step."""
    if not isinstance(stamp, str):
        return f"step {stamp}"
    return stamp[:10] + " " + stamp[11:16] + stamp[16:].removeprefix(":00")
