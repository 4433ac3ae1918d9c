"""All that `track` carries from one export to the next. Times are numbers on its `Clock`."""

from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from jaxtopo.analyses.track.clock import Clock
from jaxtopo.analyses.track.connections import Connections
from jaxtopo.analyses.track.recording import Recording

LEARNING = 49
"""The first so many readings give the topology to start from, and the sizes of the loads and errors."""

FEW, APART = 12, 48
"""Fewer times than the one, and more steps than the other from all the rest, may have wrong stamps."""

# Late readings are taken for five weeks, which covers a monthly round. Many meters shorten that, to a week.
_MOST_DAYS, _FEWEST_DAYS, _MOST_VALUES = 35, 7, 5_000_000
_USUAL_MINUTES, _CHECKPOINTS = 5.0, 16


class Entry(NamedTuple):
    """A topology and when it began. The first entry is the one that the readings started in.

    Attributes:
        start: Its first reading.
        known: The reading that made it certain enough.
        doubt: By about how many readings `start` may be off.
        probability: That there was a switching, and to this very topology.
        open: Its open lines.
        unsure: The lines whose state in it is in doubt.
    """

    start: int
    known: int
    doubt: int
    probability: float
    open: tuple[str, ...]
    unsure: tuple[str, ...]

    @classmethod
    def of(cls, fields: dict[str, Any]) -> "Entry":
        """From JSON."""
        return cls(**fields)._replace(open=tuple(fields["open"]), unsure=tuple(fields["unsure"]))


class Event(NamedTuple):
    """What makes two switchings the same one."""

    start: int
    opened: tuple[str, ...]
    closed: tuple[str, ...]


class Checkpoint(NamedTuple):
    """All that was known after some reading.

    Attributes:
        end: The number after that reading's.
        entries: The topologies, in order.
        arrays: Those of the tracker's state, by name.
    """

    end: int
    entries: tuple[Entry, ...]
    arrays: dict[str, np.ndarray]

    @property
    def events(self) -> list[Event]:
        """One for each entry after the first."""
        return [
            Event(
                after.start,
                *(tuple(sorted({*a.open} - {*b.open})) for a, b in ((after, before), (before, after))),
            )
            for before, after in pairwise(self.entries)
        ]

    def entered(self, entry: Entry) -> "Checkpoint":
        """With one more topology, which takes the place of one that began at the same reading."""
        before = tuple(one for one in self.entries if one.start < entry.start)
        undone = bool(before) and set(before[-1].open) == set(entry.open)
        return self._replace(entries=before if undone else (*before, entry))


@dataclass(frozen=True, eq=False)
class Journal:
    """The record so far.

    Attributes:
        lines: The names of the lines that could switch.
        connections: Those of the grid. A state of format 1 has none.
        first: Up to `LEARNING` readings with their powers. Only their meters are followed.
        recent: The voltages since the first checkpoint, or all if none was `dropped`.
        dropped: The first number and the end of each stretch of readings that is no longer kept.
        checkpoints: From which the tracker can go over the readings again. The last is the present.
        shown: The events that a run has told of.
    """

    clock: Clock
    lines: tuple[str, ...]
    connections: Connections | None = None
    first: Recording = field(default_factory=Recording)
    recent: Recording = field(default_factory=Recording)
    dropped: tuple[tuple[int, int], ...] = ()
    checkpoints: tuple[Checkpoint, ...] = ()
    shown: frozenset[Event] = frozenset()

    @property
    def learnt(self) -> bool:
        """Whether the first readings are complete."""
        return len(self.first.numbers) >= LEARNING

    @property
    def floor(self) -> float:
        """No reading before this one can be taken any more."""
        return self.checkpoints[0].end if self.dropped else -np.inf

    @property
    def minutes(self) -> float:
        """Between readings."""
        return self.clock.step_minutes or _USUAL_MINUTES

    def reached(self, checkpoint: Checkpoint) -> "Journal":
        """With a new present. The last one stays if it is far enough from the one before."""
        kept = self.checkpoints
        if len(kept) > 1:
            rows = np.searchsorted(self.recent.numbers, [kept[-2].end, kept[-1].end])
            kept = kept[:-1] if rows[1] - rows[0] < self._kept_rows / _CHECKPOINTS else kept
        return replace(self, checkpoints=(*kept, checkpoint))

    def rewound(self, number: float) -> "Journal":
        """Without what was concluded from that reading and those after it."""
        return replace(self, checkpoints=tuple(one for one in self.checkpoints if one.end <= number))

    def shortened(self) -> "Journal":
        """Without the readings that are too old for late ones to be awaited."""
        numbers = self.recent.numbers
        rows = np.searchsorted(numbers, [one.end for one in self.checkpoints])
        old = np.count_nonzero(rows <= rows[-1:] - self._kept_rows)
        if not (old and self.learnt and (cut := rows[old - 1])):
            return self
        spans = list(self.dropped)
        for run in np.split(numbers[:cut], np.flatnonzero(np.diff(numbers[:cut]) > FEW) + 1):
            joins = bool(spans) and run[0] - spans[-1][1] < FEW
            spans.append((spans.pop()[0] if joins else int(run[0]), int(run[-1]) + 1))
        recent = self.recent.only(np.arange(cut, len(numbers)))
        return replace(self, recent=recent, dropped=tuple(spans), checkpoints=self.checkpoints[old - 1 :])

    def set_back(self, start: float) -> "Journal":
        """With room for the second pass of the hour from that time, unless that is too long ago."""
        if (found := self.clock.set_back(start)) is None or found[1] < self.floor:
            return self
        (clock, number), hour = found, self.clock.hour
        first, recent = (
            replace(one, numbers=one.numbers + hour * (one.numbers >= number))
            for one in (self.first, self.recent)
        )
        shown = frozenset(one._replace(start=one.start + hour * (one.start >= number)) for one in self.shown)
        return replace(self.rewound(number), clock=clock, first=first, recent=recent, shown=shown)

    @property
    def _kept_rows(self) -> float:
        day = 1440 / self.minutes
        return float(
            np.clip(_MOST_VALUES / max(len(self.recent.meters), 1), _FEWEST_DAYS * day, _MOST_DAYS * day)
        )
