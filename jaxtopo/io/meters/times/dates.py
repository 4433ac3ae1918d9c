"""Calendar dates from text, in whichever order day, month and year come."""

import re
from collections.abc import Callable
from datetime import datetime

import numpy as np
from dateutil import parser  # type: ignore[import-untyped]
from jaxtyping import Float

from jaxtopo.errors import InputError

DAY = 86400.0

_ORDER_NAMES = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
_EPOCH = datetime(1970, 1, 1)


def parse_dates(
    texts: list[str], order: str | None, blame: Callable[[int, str], InputError], notes: list[str]
) -> Float[np.ndarray, " dates"]:
    """Seconds since 1970 at the midnight that starts each date. One order must serve all of them."""
    words = [_words(text) for text in texts]
    readings = {
        candidate: np.array([_midnight(one, candidate) for one in words])
        for candidate in ([order] if order else _ORDER_NAMES)
    }
    valid = {candidate: days for candidate, days in readings.items() if not np.isnan(days).any()}
    if not valid:
        nearest = min(readings, key=lambda candidate: np.isnan(readings[candidate]).sum())
        position = int(np.isnan(readings[nearest]).argmax())
        if _has_open_order(words[position]):
            raise blame(
                position, f"is not a date if read {_ORDER_NAMES[nearest]}; correct it, or see --date-order"
            )
        raise blame(position, "is not a date; write it as 2025-06-30 14:05")
    first = next(iter(valid.values()))
    if all(np.array_equal(first, days) for days in valid.values()):
        return first
    runs = {candidate: np.diff(np.unique(days)) == DAY for candidate, days in valid.items()}
    chosen = max(runs, key=lambda candidate: runs[candidate].sum())
    # Within one day, the order changes no interval.
    if len(runs[chosen]) and sum(run.sum() == runs[chosen].sum() for run in runs.values()) > 1:
        position = int(np.argmax(np.ptp(list(valid.values()), axis=0) > 0))
        raise blame(position, f"can be read several ways; give --date-order {' or '.join(valid)}")
    reason = ", which puts the days in a row" if len(runs[chosen]) else ""
    notes.append(f"Read the dates {_ORDER_NAMES[chosen]}{reason}; --date-order sets the order.")
    return valid[chosen]


def _words(text: str) -> list[str]:
    """Its numbers and its month. Three letters of a name are alike in many languages."""
    text = re.sub(r"\b(mon|tue|wed|thu|fri|sat|sun)[a-z]*|(?<=\d)(st|nd|rd|th)\b|\bat\b", "", text.lower())
    return [word if word.isdigit() else word[:3] for word in re.findall(r"[0-9]+|[a-z]+", text)]


def _has_open_order(words: list[str]) -> bool:
    return len(words) == 3 and len(words[0]) <= 2 and "".join(words).isdigit()


def _midnight(words: list[str], order: str) -> float:
    """NaN unless `words` are a whole date in this order, or in one that they show themselves."""
    if len(words) != 3 and [len(word) for word in words] != [8]:
        return np.nan
    stated = dict(zip(order, words, strict=True)) if _has_open_order(words) else {}
    if stated and len(stated["y"]) not in (2, 4):
        return np.nan
    first = order[0] if stated else ""
    try:
        date = parser.parse(
            "/".join(words),
            default=datetime.min,
            ignoretz=True,
            dayfirst=first == "d",
            yearfirst=first == "y",
        )
    except (ValueError, OverflowError):
        return np.nan
    # dateutil falls back on another order, and fills in what is missing.
    swapped = stated and (date.day, date.month) != (int(stated["d"]), int(stated["m"]))
    partial = date.year < 1000 or date.time() != datetime.min.time()
    return np.nan if swapped or partial else (date - _EPOCH).total_seconds()
