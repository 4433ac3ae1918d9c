"""Run a tracker over an export, a chunk at a time, and enter what it finds in the journal."""

from collections.abc import Iterator
from itertools import compress

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxtopo.analyses.track.journal import Checkpoint, Entry
from jaxtopo.analyses.track.learning import Learnt
from jaxtopo.analyses.track.tracker import Switching, Tracker, TrackerState
from jaxtopo.constants import DECISIVE
from jaxtopo.support.arrays import to_jax
from jaxtopo.support.programs import stored

CHUNK = 96


class Follower:
    """A tracker that goes on from a checkpoint, or else starts at the reading `first`.

    Attributes:
        present: With all that was read so far.
        pending: The likeliest switching that is not yet certain enough, if it is more likely than not.
    """

    def __init__(self, learnt: Learnt, present: Checkpoint | None, first: int, false_alarms: float) -> None:
        self._names = learnt.study.grid.line_names
        self._tracker = Tracker(learnt.likelihood, learnt.prior, false_alarms=false_alarms)
        if present is None:
            entry = Entry(first, first, 0, 1.0, self._named(~learnt.start), self._named(learnt.unsure))
            present = Checkpoint(first, (entry,), {})
        # The tracker counts from its first reading, and a late export can put that before the clock's.
        self.present, self.pending, self._zero = present, list[Entry](), present.entries[0].start
        state = self._tracker.init(1.0 * ~np.isin(self._names, present.entries[-1].open))
        fresh = _arrays(state)
        # Arrays of another layout, as after a correction of the grid, cost only the evidence under way.
        if {name: one.shape for name, one in present.arrays.items()} == {
            n: a.shape for n, a in fresh.items()
        }:
            saved = jax.tree.unflatten(jax.tree.structure(state), [to_jax(present.arrays[n]) for n in fresh])
            state = saved._replace(b=state.b)
        self._state: TrackerState = state._replace(
            began=to_jax(np.array(present.entries[-1].start - self._zero))
        )

    def read(self, numbers: Int[np.ndarray, " rows"], voltage: Float[np.ndarray, "rows meters"]) -> None:
        """Take up to `CHUNK` readings."""
        spare = CHUNK - len(numbers)
        rows = np.pad(voltage, ((0, spare), (0, 0)), constant_values=np.nan)
        self._state, found = _scan(
            self._tracker, self._state, to_jax(np.pad(numbers - self._zero, (0, spare))), to_jax(rows)
        )
        for entry in self._entries(numbers, found, np.asarray(found.found)):
            self.present = self.present.entered(entry)
        last = np.arange(CHUNK) == len(numbers) - 1
        likely = last & ~np.asarray(found.found) & (np.asarray(found.probability) > 0.5)
        self.pending = list(self._entries(numbers, found, likely))
        self.present = Checkpoint(int(numbers[-1]) + 1, self.present.entries, _arrays(self._state))

    def _entries(
        self, numbers: Int[np.ndarray, " rows"], found: Switching, chosen: Bool[np.ndarray, " chunk"]
    ) -> Iterator[Entry]:
        for row in np.flatnonzero(chosen):
            _, start, doubt, probability, b, closed = (np.asarray(part)[row] for part in found)
            unsure = self._named(np.abs(b - closed) > 1 - DECISIVE)
            known, chance = int(numbers[row]), round(float(probability), 6)
            yield Entry(int(start) + self._zero, known, round(doubt), chance, self._named(b == 0), unsure)

    def _named(self, lines: Bool[np.ndarray, " lines"]) -> tuple[str, ...]:
        return tuple(compress(self._names, lines))


def _arrays(state: TrackerState) -> dict[str, np.ndarray]:
    return {jax.tree_util.keystr(path): np.asarray(leaf) for path, leaf in jax.tree.leaves_with_path(state)}


@stored
def _scan(
    tracker: Tracker,
    state: TrackerState,
    numbers: Int[Array, " chunk"],
    voltage: Float[Array, "chunk meters"],
) -> tuple[TrackerState, Switching]:
    """Setting their number is the same as a row of NaN for every time that is skipped."""
    return jax.lax.scan(
        lambda old, row: tracker.step(old._replace(readings=row[0]), row[1]), state, (numbers, voltage)
    )
