"""How large a case may be."""

from pathlib import Path

from jaxtopo.errors import InputError

MAX_BYTES = 32 * 2**20
"""The size of a file, and of what a `.mat` file unpacks to."""

MAX_PARTS = 500_000
"""The words and signs of a `.m` file, besides rows of plain numbers; or the arrays of a `.mat` file."""

MAX_VALUES = 16_000_000
"""The numbers that a file states or works out, in all. This bounds both time and memory."""


def check(count: float, limit: int, unit: str) -> None:
    """Refuse a case with more of something than its limit."""
    if not count <= limit:
        raise InputError(
            f"the case is too large, with more than {limit:,} {unit}; "
            "correct any size or index that is wrong, or save a part of the grid with savecase"
        )


def check_file(path: Path) -> None:
    """Refuse a file before it is read."""
    check(path.stat().st_size, MAX_BYTES, "bytes")


class Budget:
    """Counts the numbers that are made."""

    def __init__(self) -> None:
        self._spent = 0.0

    def spend(self, values: float) -> None:
        """Call this before making them."""
        self._spent += values
        check(self._spent, MAX_VALUES, "numbers stated or worked out")
