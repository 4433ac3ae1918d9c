"""Energy registers: telling them from energies per interval, and the energy between their readings."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Int

Values = Float[np.ndarray, " times"]

# Energies per interval fall about as often as they rise. A register falls only by a fault or a reset.
_MOST_FALLS, _FEWEST_FALLS, _FEWEST_MOVES = 0.15, 0.25, 8

_LONGEST_RAMP = 48

# No load is so steady that it keeps within a fiftieth of its level from each reading to the next.
_STEADY = 50

# A rise this many times a register's usual ones is a new meter or a garbled digit.
_JUMP = 100


def find_registers(series: Sequence[Values], stated: Sequence[bool]) -> list[bool]:
    """Which energies are registers. One that does not show it itself, as at a vacant home, follows the rest.

    Args:
        series: Energies in one unit.
        stated: Whether each is said to be a register.
    """
    shown = [_shows_register(values) for values in series]
    levels = [_level(values) for values in series]
    registers, intervals = shown.count(True), shown.count(False)
    usual = [level for level, one in zip(levels, shown, strict=True) if one is False]
    ceiling = _STEADY * float(np.quantile(usual, 0.9)) if usual else np.inf
    found = []
    for values, one, level, said in zip(series, shown, levels, stated, strict=True):
        likely = said or registers > intervals
        moves = np.diff(_readings(values))
        # A net register runs both ways, but slowly for its level.
        steady = len(moves) > 0 and bool(level > _STEADY * np.quantile(np.abs(moves), 0.9))
        if one is None:
            rises = bool((moves > 0).sum() > 2 * (moves < 0).sum())
            found.append(likely or level > ceiling or (steady and rises and not intervals))
        elif one:
            # For a few hours of a morning, a load may only rise too.
            found.append(likely or steady or level > ceiling or len(moves) > _LONGEST_RAMP)
        else:
            found.append(likely and steady)
    return found


def only_rises(values: Values) -> bool:
    """Whether it rises for so long, and so unevenly, that it cannot be a power."""
    moves = np.diff(_readings(values))
    rises = moves[moves > 0]
    return (
        len(rises) >= 3 * _FEWEST_MOVES
        and (moves < 0).sum() <= len(rises) / 20
        and rises.std() > 0.1 * rises.mean()
    )


def energy_per_step(register: Values, slots: Int[np.ndarray, " times"]) -> tuple[Values, int]:
    """The energy of the step that ends at each reading, and how many readings were left out as faults."""
    energy = np.full(len(register), np.nan)
    present = ~np.isnan(register)
    # A meter that cannot be reached is often stored as 0.
    is_zero = (register == 0) & (np.abs(register) > 0).any()
    at = np.flatnonzero(present & ~is_zero)
    if len(at) < 2:
        return energy, int(is_zero.sum())
    moves, strides = np.diff(register[at]), np.diff(slots[at])
    faulty = _faulty(moves / strides)
    moves[faulty] = 0
    rates = _spread(moves, slots[at]) if _is_coarse(moves) else moves / strides
    energy[at[1:]] = np.where(faulty, np.nan, rates)
    return energy, int(is_zero.sum() + faulty.sum())


def _readings(values: Values) -> Float[np.ndarray, " readings"]:
    return values[~np.isnan(values) & (values != 0)]


def _level(values: Values) -> float:
    return float(np.median(np.abs(readings))) if len(readings := _readings(values)) else 0.0


def _shows_register(values: Values) -> bool | None:
    moves = np.diff(_readings(values))
    falls, count = (moves < 0).sum(), np.count_nonzero(moves)
    if count < _FEWEST_MOVES:
        # Whole kWh per interval are mostly 0 and 1.
        returns = np.count_nonzero(np.diff(values[~np.isnan(values)] == 0))
        return False if returns >= _FEWEST_MOVES and _level(values) < _STEADY else None
    return True if falls <= _MOST_FALLS * count else False if falls >= _FEWEST_FALLS * count else None


def _faulty(rates: Float[np.ndarray, " moves"]) -> np.ndarray:
    """Resets, rollovers and steps back; the rise that makes up for a fall; and jumps."""
    falls, sizes = rates < 0, np.sort(np.abs(rates[rates != 0]))
    # A net register runs back for hours on end.
    if (falls[1:] & falls[:-1]).sum() >= max(falls.sum() / 2, 3):
        return np.abs(rates) > _JUMP * np.quantile(sizes, 0.9, method="lower")
    sound = np.sort(rates[rates > 0])[: -falls.sum() - 1]
    # A register that rose only once or twice has no habit, but rises little for its age.
    usual = np.quantile(sound, 0.9) if len(sound) else 0
    drops = np.sort(-rates[falls])
    makes_up = np.searchsorted(drops, rates / 2) < np.searchsorted(drops, rates * 2)
    return falls | (makes_up & (rates > 3 * usual)) | (rates > max(_JUMP * usual, 1))


def _is_coarse(moves: Float[np.ndarray, " moves"]) -> bool:
    """Whether most steps do not move the last digit, and most of the others move it by one."""
    rises = moves[moves > 0]
    return 0 < len(rises) < 0.7 * len(moves) and moves.min() >= 0 and np.median(rises) < 1.5 * rises.min()


def _spread(moves: Float[np.ndarray, " moves"], slots: Int[np.ndarray, " readings"]) -> np.ndarray:
    """Each move spread over the time since the last, as a coarse register's pulses are not the load's."""
    ends = np.unique([0, *np.flatnonzero(moves) + 1, len(moves)])
    total = np.append(0, moves.cumsum())
    return np.diff(np.interp(slots, slots[ends], total[ends])) / np.diff(slots)
