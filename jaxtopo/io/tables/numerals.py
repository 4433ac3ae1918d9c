"""Numbers from text, with either decimal mark and with grouped thousands."""

from collections.abc import Callable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Float

from jaxtopo.errors import InputError

_BLANKS = ["", "-", "--", "---", "\u2013", "\u2014", ".", "?", "na", "n/a", "n.a.", "#n/a", "#nv", "nan"]
_BLANKS += ["null", "none", "<na>", "\\n", "missing"]
_PATTERNS = {
    mark: rf"^[+-]?((\d+|[1-9]\d{{0,2}}({group}\d{{2,3}})*{group}\d{{3}})({dot}\d*)?|{dot}\d+)(e[+-]?\d+)?$"
    for mark, dot, group in (("point", r"\.", "[, ']"), ("comma", ",", "[. ']"))
}


def marks_shown(text: pa.ChunkedArray) -> set[str]:
    """The decimal marks without which some cell of `text` would be no number."""
    point, comma = (_fits(_tidy(text), mark) for mark in ("point", "comma"))
    return {mark for mark, only in (("point", point & ~comma), ("comma", comma & ~point)) if only.any()}


def has_only_words(text: pa.ChunkedArray) -> bool:
    """Whether `text` has cells that are not blank, and all of them start with a letter."""
    return bool(pc.all(pc.match_substring_regex(_tidy(text), r"^\pL"), min_count=1).as_py())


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
    plain = pc.if_else(pc.equal(text, ""), None, text)
    try:
        if mark != "comma":
            return _floats(plain)
        if not pc.any(pc.match_substring(text, ".")).as_py():
            return _floats(pc.replace_substring(plain, ",", "."))
    except pa.ArrowInvalid:
        pass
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
            raise blame(
                int(np.argmax(commas)), "can be read two ways; give --decimal comma or --decimal point"
            )
    digits = pc.replace_substring_regex(text, "[, ']" if best == "point" else "[. ']", "")
    return _floats(pc.replace_substring(digits, ",", "."))


def _tidy(text: pa.ChunkedArray) -> pa.ChunkedArray:
    text = pc.utf8_lower(pc.utf8_trim_whitespace(pc.utf8_ltrim(text, "'")))
    for odd, plain in (("\u2212", "-"), ("\u00a0", " "), ("\u202f", " "), ("\u2019", "'")):
        text = pc.replace_substring(text, odd, plain)
    # SAP, which many utilities bill with, puts the minus sign last.
    text = pc.replace_substring_regex(text, r"^([\d.,]*\d)-$", r"-\1")
    return pc.if_else(pc.is_in(text, pa.array(_BLANKS, text.type)), None, text)


def _fits(text: pa.ChunkedArray, mark: str) -> np.ndarray:
    return np.asarray(pc.fill_null(pc.match_substring_regex(text, _PATTERNS[mark]), True))


def _floats(text: pa.ChunkedArray) -> Float[np.ndarray, " rows"]:
    return np.array(text.cast(pa.float64()))
