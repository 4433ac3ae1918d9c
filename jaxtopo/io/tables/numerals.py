"""Numbers from text, with either decimal mark and with grouped thousands."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Float

from jaxtopo.errors import InputError

BLANKS = ["", "-", "--", "---", "\u2013", "\u2014", ".", "?", "na", "n/a", "n.a.", "#n/a", "#nv", "nan"]
BLANKS += ["null", "none", "<na>", "\\n", "missing", "unavailable", "unknown", "undefined"]
TWO_WAYS = "can be read two ways; give --decimal comma or --decimal point"
_PATTERNS = {
    mark: rf"^[+-]?((\d+|[1-9]\d{{0,2}}({group}\d{{2,3}})*{group}\d{{3}})({dot}\d*)?|{dot}\d+)(e[+-]?\d+)?$"
    for mark, dot, group in (("point", r"\.", "[, ']"), ("comma", ",", "[. ']"))
}
_WORDED = (
    r"^\s*(?P<number>[^\pL\pC#]*\d(?:[eE][+-]?\d+)?|)[\s\pZ]*"
    r"(?P<words>#DIV/0!|\pL[\pL #:_-]*\d{1,3}|[+<-]?[\pL#*%°(\[]\D*?)\s*$"
)


def marks_shown(text: pa.ChunkedArray) -> set[str]:
    """The decimal marks without which some cell of `text` would be no number."""
    numbers = _tidy(split_words(text)[0])
    point, comma = (_fits(numbers, mark) for mark in ("point", "comma"))
    return {mark for mark, only in (("point", point & ~comma), ("comma", comma & ~point)) if only.any()}


def has_only_words(text: pa.ChunkedArray) -> bool:
    """Whether `text` has cells that are not blank, and all of them start with a letter."""
    return bool(pc.all(pc.match_substring_regex(_tidy(text), r"^\pL"), min_count=1).as_py())


def plain_numbers(text: pa.ChunkedArray, mark: str | None) -> Float[np.ndarray, " rows"] | None:
    """The quick way, for a column of nothing but bare numbers and empty cells."""
    plain = pc.if_else(pc.equal(text, ""), None, text)
    with suppress(pa.ArrowInvalid):
        if mark != "comma":
            return _floats(plain)
        if not pc.any(pc.match_substring(text, ".")).as_py():
            return _floats(pc.replace_substring(plain, ",", "."))
    return None


def point_or_thousands(text: pa.ChunkedArray, delimiter: str | None) -> int | None:
    """The position of a number such as 1.234, in a column that nothing shows to have decimal points.

    A point is the usual mark, so it is in doubt only between semicolons, or beside whole hundreds.
    """
    if not pc.any(pc.match_substring_regex(text, r"\d\.\d{3}")).as_py():
        return None
    numbers = _tidy(split_words(text)[0])
    in_doubt = delimiter == ";" or pc.any(pc.match_substring_regex(numbers, r"^-?[1-9]\d\d$")).as_py()
    if not (in_doubt and _fits(numbers, "comma").all() and _fits(numbers, "point").all()):
        return None
    return max(pc.index(pc.match_substring(numbers, "."), True).as_py(), 0)


def split_words(text: pa.ChunkedArray) -> tuple[pa.ChunkedArray, pa.ChunkedArray]:
    """Each cell's number, and the words that follow it or stand in its place: `229.2 V`, `offline`."""
    parts = pc.extract_regex(text, _WORDED)
    number = pc.coalesce(pc.struct_field(parts, "number"), text)
    words = pc.fill_null(pc.struct_field(parts, "words"), "")
    return number, pc.if_else(pc.is_null(_tidy(text)), "", words)


def parse_numbers(
    text: pa.ChunkedArray, given: str | None, likely: str | None, blame: Callable[[int, str], InputError]
) -> Float[np.ndarray, " rows"]:
    """The numbers in `text`, NaN for blanks.

    Args:
        text: One column.
        given: The decimal mark that the user gave.
        likely: The mark to fall back on where the column reads both ways, as 1,234 does.
        blame: Makes the error for a position and a cause.
    """
    mark = given or likely
    if (numbers := plain_numbers(text, mark)) is not None:
        return numbers
    text = _tidy(text)
    fits = {mark: _fits(text, mark) for mark in ([given] if given else _PATTERNS)}
    best = max(fits, key=lambda candidate: (fits[candidate].sum(), candidate == mark))
    if not fits[best].all():
        position = int(np.argmin(fits[best]))
        if any(_fits(text[position : position + 1], other)[0] for other in _PATTERNS):
            raise blame(
                position, f"does not have a decimal {best}; use one mark throughout, and see --decimal"
            )
        raise blame(position, "is not a number; correct it or leave it blank")
    if mark is None and all(fit.all() for fit in fits.values()):
        commas = pc.fill_null(pc.match_substring(text, ","), False).to_numpy()
        if commas.any():
            raise blame(int(np.argmax(commas)), TWO_WAYS)
    digits = pc.replace_substring_regex(text, "[, ']" if best == "point" else "[. ']", "")
    return _floats(pc.replace_substring(digits, ",", "."))


def _tidy(text: pa.ChunkedArray) -> pa.ChunkedArray:
    text = pc.utf8_lower(pc.utf8_trim_whitespace(pc.utf8_ltrim(text, "'")))
    for odd, plain in (("\u2212", "-"), ("\u00a0", " "), ("\u202f", " "), ("\u2019", "'")):
        text = pc.replace_substring(text, odd, plain)
    # Exports write ="229.2" to keep a spreadsheet from reformatting a number.
    text = pc.replace_substring_regex(text, '^="(.*)"$', r"\1")
    # SAP, which many utilities bill with, puts the minus sign last.
    text = pc.replace_substring_regex(text, r"^([\d.,]*\d)-$", r"-\1")
    return pc.if_else(pc.is_in(text, pa.array(BLANKS, text.type)), None, text)


def _fits(text: pa.ChunkedArray, mark: str) -> np.ndarray:
    return np.asarray(pc.fill_null(pc.match_substring_regex(text, _PATTERNS[mark]), True))


def _floats(text: pa.ChunkedArray) -> Float[np.ndarray, " rows"]:
    return np.require(text.cast(pa.float64()).to_numpy(), requirements="W")
