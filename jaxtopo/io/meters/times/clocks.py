"""One clock for all rows, across time zones and clock changes."""

from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxtopo.errors import InputError
from jaxtopo.io.meters.times.dates import DAY
from jaxtopo.io.meters.times.stamps import Stamps

HOUR = 3600.0

# Europe, the Americas, Australia and New Zealand all change their clocks early on a Sunday in one of these.
_CHANGE_MONTHS = (3, 4, 9, 10, 11)


def shown(seconds: float) -> str:
    """A time as messages give it."""
    return str(np.datetime64(round(seconds), "s")).replace("T", " ").removesuffix(":00")


def may_change(clock: Float[np.ndarray, " stamps"], timezone: str | None) -> Bool[np.ndarray, " stamps"]:
    """The stamps without a zone that may lie near a clock change, and so stand for two times."""
    known = np.flatnonzero(np.abs(clock) < 1e11)
    near = np.zeros(len(clock), bool)
    if timezone is None:
        days = np.floor((clock[known] + 2 * HOUR) / DAY)
        near[known] = (clock[known] - days * DAY < 7 * HOUR) & is_change_day(days)
    else:
        before, after = (_zone_offsets(clock[known] + side * 3 * HOUR, timezone, True) for side in (-1, 1))
        near[known] = before != after
    return near


def is_change_day(days: Float[np.ndarray, " days"]) -> Bool[np.ndarray, " days"]:
    """Whether clocks change somewhere on these days since 1970, which began on a Thursday."""
    months = days.astype(np.int64).astype("datetime64[D]").astype("datetime64[M]").astype(int) % 12 + 1
    return (days % 7 == 3) & np.isin(months, _CHANGE_MONTHS)


def offsets(
    name: str,
    stamps: Stamps,
    series: Int[np.ndarray, " rows"],
    values: Float[np.ndarray, " rows"],
    step: float,
    timezone: str | None,
    notes: list[str],
) -> Float[np.ndarray, " rows"]:
    """What to subtract from each stamp for time to run evenly; NaN for a row that cannot be placed.

    Args:
        name: What messages call the table.
        stamps: Where `may_change` holds, one for each row, in the file's order.
        series: For those, which meter each belongs to.
        values: For those, a number that tells a copy from a new reading.
        step: The seconds between readings.
        timezone: The zone of stamps that give none.
        notes: Added to.
    """
    clock, offset = stamps.clock, stamps.offset.copy()
    bare = np.isnan(offset) & ~np.isnan(clock)
    if not bare.any():
        return offset
    if timezone is None:
        if not np.isnan(offset).all():
            raise InputError(
                f"{name}: only some stamps have a time zone; give that of the rest with --timezone"
            )
        return _guessed(clock, series, values, step, notes)
    # A stamp that is seconds early must fall on the same side of a change as its fellows.
    rounded = np.round(clock[bare] / min(step, HOUR / 4)) * min(step, HOUR / 4)
    early, late = (_zone_offsets(rounded, timezone, summer) for summer in (True, False))
    if np.isnan(early).any():
        raise InputError(
            f"{name}: there is no {shown(rounded[np.isnan(early).argmax()])} in {timezone}; "
            "correct --timezone, or leave it out if the stamps ignore summer time"
        )
    offset[bare] = early
    if (early != late).any():
        rows = np.flatnonzero(bare)[early != late]
        second, count = _passes(clock, series, rows, step)
        # An export that starts in the repeated hour, and has it once, goes on from its second pass.
        second |= (
            count.max() == 1
            and np.nanmin(clock) == clock[rows].min()
            and np.nanmax(clock) > clock[rows].max()
        )
        offset[rows[second]] = late[early != late][second]
        notes.append(_repeat_note(clock[rows].min(), _drop_lone(offset, rows, count)))
    return offset


def _zone_offsets(
    clock: Float[np.ndarray, " rows"], timezone: str, summer: bool
) -> Float[np.ndarray, " rows"]:
    try:
        zone = ZoneInfo(timezone)
    except (KeyError, ValueError, OSError):
        raise InputError(
            f'unknown --timezone "{timezone}"; give a name such as Europe/Berlin or UTC'
        ) from None
    codes, distinct = pd.factorize(clock)
    # Placeholders such as the year 1 or 9999 are beyond pandas; they are dropped as strays later.
    local = pd.to_datetime(np.clip(distinct, 0, 4e9), unit="s")
    aware = local.tz_localize(zone, ambiguous=np.full(len(local), summer), nonexistent="NaT")
    return np.asarray((local - aware.tz_convert(None)).total_seconds())[codes]


def _guessed(
    clock: Float[np.ndarray, " rows"],
    series: Int[np.ndarray, " rows"],
    values: Float[np.ndarray, " rows"],
    step: float,
    notes: list[str],
) -> Float[np.ndarray, " rows"]:
    offset = np.zeros(len(clock))
    if step > HOUR:
        return offset
    nights = np.flatnonzero(may_change(clock, None))
    days = np.floor((clock[nights] + 2 * HOUR) / DAY)
    for day in np.unique(days):
        rows = nights[days == day]
        slots = np.round(clock[rows] / step) * step
        frame = pd.DataFrame({"series": series[rows], "slot": slots, "value": values[rows]})
        cells = frame.groupby(["series", "slot"])["value"].agg(["size", "nunique"])
        doubled = cells["size"] >= 2 * cells["size"].groupby("series").transform("min")
        share = doubled.groupby("slot").mean()
        twice, once = share.index[share > 0.5].to_numpy(), share.index.to_numpy()
        small_hours = (day * DAY, day * DAY + 3 * HOUR)
        if (
            len(twice) * step >= 0.75 * HOUR
            and np.ptp(twice) < HOUR
            and small_hours[0] <= twice[0] <= small_hours[1]
            and (cells["nunique"][doubled] > 1).any()
        ):
            hour = rows[(slots >= twice[0]) & (slots <= twice[-1])]
            second, count = _passes(clock, series, hour, step)
            offset[hour[second]] -= HOUR
            offset[np.round(clock / step) * step > twice[-1]] -= HOUR
            notes.append(_repeat_note(twice[0], _drop_lone(offset, hour, count)))
            continue
        gaps = once[:-1][np.isclose(np.diff(once), HOUR + step)] + step
        gaps = gaps[(gaps >= small_hours[0] + HOUR) & (gaps <= small_hours[1]) & (gaps % HOUR <= step)]
        if len(gaps) == 1:
            offset[clock > gaps[0] + HOUR / 4] += HOUR
            notes.append(
                f"Took the missing hour from {shown(gaps[0])} as a clock change and closed it up; "
                "--timezone settles this."
            )
    return offset


def _passes(
    clock: Float[np.ndarray, " rows"],
    series: Int[np.ndarray, " rows"],
    hour: Int[np.ndarray, " hour"],
    step: float,
) -> tuple[Bool[np.ndarray, " hour"], Int[np.ndarray, " hour"]]:
    """Which rows of a repeated hour belong to its second pass, and how often each stamp occurs."""
    groups = pd.Series(hour).groupby([series[hour], np.round(clock[hour] / step)])
    moves = np.diff(clock)
    newest_first = (moves < -step / 2).sum() > 3 * (moves > step / 2).sum()
    count = groups.transform("size").to_numpy()
    return groups.cumcount(ascending=not newest_first).to_numpy() >= count / 2, count


def _drop_lone(
    offset: Float[np.ndarray, " rows"], hour: Int[np.ndarray, " hour"], count: Int[np.ndarray, " hour"]
) -> bool:
    lone = hour[count == 1] if (count > 1).any() else hour[:0]
    offset[lone] = np.nan
    return bool(len(lone))


def _repeat_note(start: float, dropped: bool) -> str:
    rest = ", without the readings that occur in only one of its passes" if dropped else ""
    return f"The clock change repeats the hour from {shown(start)}; took it in file order{rest}."
