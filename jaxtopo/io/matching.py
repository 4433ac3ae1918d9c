"""Which bus of the grid a name in a table means."""

import difflib
import re
from collections.abc import Callable, Collection

from jaxtopo.errors import InputError, some
from jaxtopo.grid import Grid
from jaxtopo.io.cells import counted
from jaxtopo.text import printable

_IGNORED = -1
_SHARED = -2
_PHASE = re.compile(r"(\.[0-4])+$|[._\-: ]+(ph(ase)?[_ ]?)?(l?[123]|[abc]n?|ab|bc|ca)$", re.IGNORECASE)
_PREFIX = re.compile(r"^(bus|node)[._\-: ]*|^[vu](?=\d)", re.IGNORECASE)


def _as_number(name: str) -> str:
    """Spreadsheets turn 007 into 7, and data frames turn 7 into 7.0."""
    digits = re.fullmatch(r"0*(\d+)(\.0+)?", name)
    return digits[1] if digits else name.casefold()


class BusMatcher:
    """Matches by name, then by alias; then the same ignoring case; then without a phase or a prefix."""

    def __init__(self, grid: Grid, ignore_buses: Collection[str], table_name: str, notes: list[str]) -> None:
        self._grid, self._table_name, self._notes = grid, table_name, notes
        groups = (
            [(bus.name, index) for index, bus in enumerate(grid.buses)],
            [(name, _IGNORED) for name in ignore_buses],
            [(alias, index) for index, bus in enumerate(grid.buses) for alias in bus.aliases],
        )
        self._lookups: list[tuple[Callable[[str], str], dict[str, int]]] = []
        for form in (str.strip, str.casefold, _as_number):
            for group in groups:
                lookup: dict[str, int] = {}
                for name, index in group:
                    lookup[form(name)] = index if lookup.get(form(name), index) == index else _SHARED
                self._lookups.append((form, lookup))

    def knows(self, name: str) -> bool:
        """Whether `name` means a bus, be it one to ignore."""
        return self._match(name) is not None

    def index(self, name: str) -> int:
        """The position of the bus of a name that `select` kept."""
        index = self._match(name)
        assert index is not None
        return index

    def select(self, names: list[str]) -> set[str]:
        """The names that mean a live bus. The others get a note."""
        matches = {name: self._match(name) for name in names}
        kept = [name for name, index in matches.items() if index is not None and index >= 0]
        unknown = [name for name, index in matches.items() if index is None]
        close = difflib.get_close_matches(unknown[0], self._grid.bus_names, n=1) if unknown else []
        hint = f' (for "{unknown[0]}", did you mean "{close[0]}"?)' if close else ""
        if names and not kept:
            raise InputError(
                printable(
                    f"{self._table_name}: none of {some(matches)} is a live bus of the grid{hint}, which has "
                    f"{some(self._grid.bus_names)}; rename them, or see --bus-column"
                )
            )
        if unknown:
            self._notes.append(
                f"Dropped {counted(len(unknown), 'name')} that the grid does not have: {some(unknown)}{hint}."
            )
        for code, why in ((_IGNORED, "which no source can reach"), (_SHARED, "which could be several buses")):
            if dropped := [name for name, index in matches.items() if index == code]:
                self._notes.append(f"Dropped {some(dropped)}, {why}.")
        if loose := [name for name in kept if self._plain_match(name) is None]:
            self._notes.append(
                f"Matched {counted(len(loose), 'name')} without a phase or prefix, "
                f'such as "{loose[0]}" to bus "{self._grid.bus_names[self.index(loose[0])]}".'
            )
        return set(kept)

    def _match(self, name: str) -> int | None:
        bare = _PHASE.sub("", name)
        forms = (name, bare, _PREFIX.sub("", name), _PREFIX.sub("", bare))
        return next((index for form in forms if (index := self._plain_match(form)) is not None), None)

    def _plain_match(self, name: str) -> int | None:
        return next((lookup[form(name)] for form, lookup in self._lookups if form(name) in lookup), None)
