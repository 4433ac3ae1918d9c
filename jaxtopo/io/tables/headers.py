"""Finding the header row, and comparing headers however they are spelled."""

import re
from collections import Counter
from collections.abc import Collection, Sequence

HEAD_ROWS = 200
"""How far down the header is looked for."""

_BRACKETS = re.compile(r"[(\[{]([^()\[\]{}]{0,40})[)\]}]")


def key(header: str) -> str:
    """`header` without case, spaces, punctuation or anything in brackets."""
    return _letters(without_brackets(header))


def without_brackets(header: str) -> str:
    """`header` without what it has in brackets."""
    return _BRACKETS.sub("", header).strip()


def spellings(header: str) -> set[str]:
    """The keys that `header` answers to: `R (ohm)` is both `r` and `r_ohm`."""
    return {key(header), _letters(header)} - {""}


def bracketed(header: str) -> list[str]:
    """What `header` has in brackets, without case or punctuation."""
    return [_letters(text) for text in _BRACKETS.findall(header)]


def header_row(rows: Sequence[Sequence[str]], words: Collection[str]) -> int | None:
    """The position of the header among the first rows of a table, or None if they are all empty."""
    filled = [sum(bool(cell.strip()) for cell in row) for row in rows]
    if not any(filled):
        return None
    usual = commonest([count for count in filled if count][-HEAD_ROWS // 2 :])
    wanted = {_letters(word) for word in words}
    best, most = None, (0, 0)
    for position, row in enumerate(rows):
        if wanted and filled[position] >= max(usual / 2, min(usual, 2)):
            words_in_row = (cell for cell in row[:50] if not cell[:1].isdigit())
            hits = len(wanted & {form for cell in words_in_row for form in spellings(cell)})
            if hits and (hits, filled[position]) > most:
                best, most = position, (hits, filled[position])
    if best is not None:
        return best
    # pandas leaves the header of an index empty.
    return next(i for i, row in enumerate(rows) if filled[i] and filled[i] + (not row[0].strip()) >= usual)


def commonest(counts: Sequence[int]) -> int:
    """The most frequent count, or the largest of several."""
    return max(Counter(counts).items(), key=lambda item: item[::-1])[0]


def _letters(text: str) -> str:
    return re.sub(r"[\W_]+", "", text.casefold())
