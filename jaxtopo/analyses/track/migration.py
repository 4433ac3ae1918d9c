"""States of format 1, which kept only their first readings and the tracker's present."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from jaxtopo.analyses.track.clock import Clock
from jaxtopo.analyses.track.journal import APART, Checkpoint, Entry, Journal
from jaxtopo.analyses.track.recording import Recording
from jaxtopo.measurements.meter import Meter


def from_format_1(header: dict[str, Any], arrays: Mapping[str, np.ndarray]) -> Journal:
    """Its events count as shown, and all times up to its last as read."""
    clock, meters = Clock(**header["clock"]), tuple(Meter(*one) for one in header["meters"])
    first = Recording(arrays["numbers"], meters, tuple(header["bases"]), arrays["first"])
    tracker = {name.removeprefix("tracker"): arrays[name] for name in arrays if name.startswith("tracker")}
    present = Checkpoint(header["count"], tuple(map(Entry.of, header["entries"])), tracker)
    voltages = replace(first, values=first.values[:1])
    journal = Journal(clock, tuple(header["lines"]), None, first, voltages, shown=frozenset(present.events))
    if not journal.learnt:
        return journal
    present = _before_strays(present, clock, int(first.numbers[-1]))
    return replace(
        journal, recent=voltages.only(np.arange(0)), dropped=((0, present.end),), checkpoints=(present,)
    )


def _before_strays(present: Checkpoint, clock: Clock, learnt: int) -> Checkpoint:
    """A wrong stamp could move such a state past all readings to come. It goes back to the last sound one."""
    sure = max([learnt, *(entry.known for entry in present.entries)])
    last = np.sort([sure, *present.arrays.get(".numbers", ())])
    apart = (np.diff(last) > APART) & (
        clock.yet_to_come(last[1:]) & ~clock.yet_to_come(last[:1]) | (last[:-1] > sure)
    )
    return Checkpoint(int(last[apart.argmax()]) + 1, present.entries, {}) if apart.any() else present
