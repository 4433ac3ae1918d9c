"""Calendar dates from text, in whichever order day, month and year come."""

import re
from collections.abc import Callable

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxtopo.errors import InputError

DAY = 86400.0

_ORDER_NAMES = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
_FORMATS = {
    "dmy": ("%d %m %Y", "%d %m %y"),
    "mdy": ("%m %d %Y", "%m %d %y"),
    "ymd": ("%y %m %d",),
}
_PLAIN_FORMATS = ("%Y %m %d", "%Y%m%d", "%d %b %Y", "%d %b %y", "%b %d %Y", "%b %d %y", "%Y %b %d")


def parse_dates(
    texts: list[str], order: str | None, blame: Callable[[int, str], InputError], notes: list[str]
) -> Float[np.ndarray, " dates"]:
    """Seconds since 1970 at the midnight that starts each date. One order must serve all of them."""
    words = pd.Series([_words(text) for text in texts], dtype=object)
    plain = _seconds(words, _PLAIN_FORMATS)
    if not np.isnan(plain).any():
        return plain
    readings = {
        candidate: np.where(np.isnan(plain), _seconds(words, _FORMATS[candidate]), plain)
        for candidate in ([order] if order else _FORMATS)
    }
    valid = {candidate: days for candidate, days in readings.items() if not np.isnan(days).any()}
    if not valid:
        nearest = min(readings, key=lambda candidate: np.isnan(readings[candidate]).sum())
        position = int(np.isnan(readings[nearest]).argmax())
        if words[position].replace(" ", "").isdigit():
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


def _words(text: str) -> str:
    text = re.sub(r"\b(mon|tue|wed|thu|fri|sat|sun)[a-z]*|(?<=\d)(st|nd|rd|th)\b|\bat\b", "", text.lower())
    return " ".join(word if word.isdigit() else word[:3] for word in re.findall(r"\d+|[a-z]+", text))


def _seconds(words: pd.Series, formats: tuple[str, ...]) -> Float[np.ndarray, " dates"]:
    seconds = np.full(len(words), np.nan)
    for form in formats:
        # strptime would take a two-digit year for the first century, and split six digits as it pleased.
        shape = r"\d{8}" if form == "%Y%m%d" else r".*\b\d{4}\b.*" if "%Y" in form else ".*"
        parsed = pd.to_datetime(words.where(words.str.fullmatch(shape)), format=form, errors="coerce")
        days = (parsed.to_numpy().astype("datetime64[D]") - np.datetime64(0, "D")) / np.timedelta64(1, "s")
        seconds = np.where(np.isnan(seconds), days, seconds)
    return seconds
