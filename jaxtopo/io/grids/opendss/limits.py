"""How much a script may ask for."""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from jaxtopo.errors import InputError
from jaxtopo.io.grids.opendss.syntax import Word

MAX_BYTES = 256 * 2**20
"""Of all its files, each counted as often as it is read."""

MAX_DEPTH = 50
MAX_READS = 1000
"""Of one file."""

MAX_LINE = 1_000_000
"""The characters of a line, with its variables filled in."""

MAX_ITERATIONS = 10_000

_MAX_SIZES = dict.fromkeys(("phases", "nphases", "nconds", "windings", "numsteps", "seasons"), 100)
_MAX_SIZES |= dict.fromkeys(("npts", "k"), 10_000)


class Budget:
    """Counts what a script reads."""

    def __init__(self) -> None:
        self._bytes, self._reads = 0, Counter[Path]()

    def spend(self, path: Path, depth: int) -> None:
        """Refuse a file that takes the script past a limit."""
        self._bytes += path.stat().st_size
        self._reads[path := path.resolve()] += 1
        if self._bytes > MAX_BYTES:
            raise InputError(
                f"with {path.name} the script is over {MAX_BYTES:,} bytes; export a part of the grid"
            )
        if self._reads[path] > MAX_READS or depth > MAX_DEPTH:
            raise InputError(
                f"{path.name} is read over {MAX_READS:,} times, or over {MAX_DEPTH} files deep; "
                "run Save Circuit in OpenDSS, and give the saved master"
            )


@contextmanager
def computable() -> Iterator[None]:
    """Refuse numbers that floating point cannot hold, where NumPy would only warn."""
    try:
        with np.errstate(over="raise", invalid="raise", divide="raise"):
            yield
    except (FloatingPointError, np.linalg.LinAlgError):
        raise InputError(
            "a number is zero, or far too large or too small; check the ratings and units"
        ) from None


def check_line(characters: int) -> None:
    """Refuse a line that is too long."""
    if characters > MAX_LINE:
        raise InputError(f"it is over {MAX_LINE:,} characters long; continue it on lines that start with ~")


def check_size(word: Word) -> None:
    """Refuse a count for which the engine would set aside more memory than any element needs."""
    if limit := _MAX_SIZES.get(word.name):
        try:
            within = 0 <= float(word.value) <= limit
        except ValueError:
            within = False
        if not within:
            raise InputError(f'{word.name} must be a plain number up to {limit:,}, not "{word.value[:40]}"')
