"""Evidence for an event: the readings around it, beside what the state before and the state after predict."""

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int, Shaped

from jaxtopo.analyses.common.exhibits import Bench, Exhibit
from jaxtopo.analyses.track.journal import Journal
from jaxtopo.analyses.track.learning import Learnt
from jaxtopo.measurements.readings import as_measured

_MOST_SCENES = 40


class Scene(NamedTuple):
    """As many readings as the model was fitted to. `row` is the first after the event."""

    times: Shaped[np.ndarray, " times"]
    voltage_pu: Float[np.ndarray, "times meters"]
    row: int
    open_before: tuple[str, ...]
    open_after: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Scenes:
    """Those of the events that lie among the readings at hand, by their position among all."""

    learnt: Learnt
    scenes: dict[int, Scene]

    def exhibit(self, event: int) -> Exhibit | None:
        """Each state's prediction is brought to the level of the readings while it held."""
        if (scene := self.scenes.get(event)) is None:
            return None
        study = self.learnt.study._replace(readings=as_measured(scene.voltage_pu, None, None))
        bench = Bench(study, scene.times)
        if not (exhibit := bench.of_lines(bench.state(scene.open_before), bench.state(scene.open_after))):
            return None
        before = exhibit.times < scene.times[scene.row]
        for predicted, held in zip(exhibit.predicted, (before, ~before), strict=True):
            predicted += (
                np.ma.masked_invalid(exhibit.readings - predicted)[:, held].mean(axis=1).filled(0)[:, None]
            )
        return exhibit


def scenes_of(learnt: Learnt, journal: Journal, numbers: Int[np.ndarray, " used"]) -> Scenes:
    """Those of the last events, from the readings of these numbers."""
    length, scenes = learnt.study.readings.samples + 1, {}
    for event, (before, after) in list(enumerate(pairwise(journal.checkpoints[-1].entries)))[-_MOST_SCENES:]:
        row = int(np.searchsorted(numbers, after.start))
        if len(numbers) >= length and 0 < row < len(numbers):
            first = min(max(row - length // 2, 0), len(numbers) - length)
            near = numbers[first : first + length]
            seen = journal.clock.times(near, after.start), journal.recent.at(near, journal.first)[0]
            scenes[event] = Scene(*seen, row - first, before.open, after.open)
    return Scenes(learnt, scenes)
