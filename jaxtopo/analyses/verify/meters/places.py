"""Where a meter might hang, and how likely each place is before any reading."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxtopo.grid import Bus, Grid
from jaxtopo.grid.services import service_areas
from jaxtopo.grid.wiring import CONNECTIONS, PHASES

# Of the misfiled meters, the share that belongs to another grid.
_FOREIGN = 0.1
# The records are trusted this far that loads have a meter, in odds; and that few have two, as a share.
_MOST_COVERAGE, _LEAST_CROWDING = 30.0, 0.1
# The odds that a misfiled meter has another phase too, unless its recorded bus left no choice; and that one
# of unknown phase is of another kind.
_OTHER_PHASE, _OTHER_KIND = 0.03, 0.2
# In lines.
_NEIGHBOURLY = 2

CHECKED, UNCHECKED = 0.08, 0.01
"""The prior share of wrong records: of a kind that is checked, and of one that is not."""


class Errors(NamedTuple):
    """The prior probabilities that a meter has the wrong phase or place, and a branch the wrong phase."""

    phase: float
    place: float
    branch: float


class Places:
    """Buses with a way to connect to each, and last a place that has nothing to do with the grid.

    Places that get one verdict make an answer: those of one site and phase, or all off the grid. A site is a
    bus, or all the buses under one service transformer.

    Attributes:
        bus: Each place's bus.
        phase: Its connection, in the letters of the records.
        loaded: Whether the grid has a load on it.
        foreign: Whether it stands for another grid.
        answer: Its answer. Those off the grid come last.
        site_of: The site of each bus of the grid, as the first bus of it.
        transformer_of: The line that feeds each bus's site, if that is a transformer's; else -1.
    """

    def __init__(
        self,
        grid: Grid,
        loaded: Bool[np.ndarray, " buses"],
        buses: Int[np.ndarray, " meters"],
        phases: Sequence[str],
    ) -> None:
        """`phases` are those of the meters: all "abc" in the single-phase equivalent."""
        self._grid, metered = grid, np.isin(np.arange(grid.n_buses), buses)
        self.site_of, self.transformer_of = service_areas(grid, loaded | metered)
        kinds = {len(phase) for phase in phases}
        self._delta = np.array([any(len(load.phase) == 2 for load in bus.loads) for bus in grid.buses])
        if 0 in kinds:
            kinds |= {1, 3, *([2] if self._delta.any() else [])}
        # A source stands for all that hangs on its other feeders.
        foreign = grid.source & ~metered
        secondary = (self.transformer_of >= 0) & (self.site_of == np.arange(grid.n_buses))
        wanted = loaded | metered | grid.source | secondary
        order = sorted(np.flatnonzero(wanted).tolist(), key=lambda bus: foreign[bus])
        places = [
            (bus, phase)
            for bus in order
            for phase in CONNECTIONS
            if len(phase) in kinds and (phase == PHASES or set(phase) <= set(grid.bus_phases[bus]))
        ]
        self._index = {place: index for index, place in enumerate(places)}
        self.bus = np.array([*(bus for bus, _ in places), 0])
        self.phase = np.array([*(phase for _, phase in places), ""])
        self.foreign = np.append(foreign[self.bus[:-1]], True)
        self.loaded = loaded[self.bus] & [_serves(grid.buses[bus], phase) for bus, phase, _ in self._rows()]
        covered = self.takers(buses, phases)[self.loaded & ~self.foreign] > 0
        coverage = np.clip(covered.sum() / max((~covered).sum(), 1), 1, _MOST_COVERAGE)
        crowds = np.array([*Counter(zip(buses.tolist(), phases, strict=True)).values()])
        self._vacancy = coverage / max(crowds[crowds > 1].sum() / len(buses), _LEAST_CROWDING)
        keys = [None if off else (self.site_of[bus], phase) for bus, phase, off in self._rows()]
        numbers = {key: number for number, key in enumerate(dict.fromkeys(keys))}
        self.answer = np.array([numbers[key] for key in keys])

    def _rows(self) -> list[tuple[int, str, bool]]:
        return list(zip(self.bus.tolist(), self.phase.tolist(), self.foreign.tolist(), strict=True))

    def index(self, bus: int, phase: str) -> int:
        """The number of a place. An unknown phase reads most like the mean of all."""
        return self._index[bus, phase or PHASES]

    def takers(self, buses: Int[np.ndarray, " meters"], phases: Sequence[str]) -> Int[np.ndarray, " places"]:
        """How many of these meters may be each place's: one on no load's phase may be any of its bus."""
        at = np.array([self.index(*one) for one in zip(buses.tolist(), phases, strict=True)], dtype=int)
        loose = ~self.loaded[at] | (self.phase[at] == PHASES)
        anywhere = np.bincount(buses[loose], minlength=self._grid.n_buses)[self.bus]
        return np.bincount(at[~loose], minlength=len(self.bus)) + anywhere

    def prior(
        self,
        buses: Int[np.ndarray, " meters"],
        phases: Sequence[str],
        errors: Errors,
        vacant: Bool[np.ndarray, "meters places"],
    ) -> Float[np.ndarray, "meters places"]:
        """For meters that are recorded there. A mistake is the likelier, the nearer it leads.

        Where most loads have just one meter, it is far likelier to lead to a `vacant` place.
        """
        recorded, kind = np.array(phases)[:, None], np.char.str_len(self.phase)[None]
        usual = np.where(recorded == "", 1 + self._delta[buses, None], np.char.str_len(recorded))
        fitting = np.where(kind == usual, 1, _OTHER_KIND * (recorded == ""))
        fitting[:, -1] = 1
        same, home = self.phase[None] == recorded, (self.bus[None] == buses[:, None]) & ~self.foreign
        rephased = _shares(home * ~same * fitting)
        wrong = np.where(recorded == "", 1, errors.phase * rephased.any(axis=1, keepdims=True))

        away = (self.site_of[self.bus][None] != self.site_of[buses, None]) & ~self.foreign
        other_phase = np.where(rephased.any(axis=1, keepdims=True), _OTHER_PHASE, 0.5)
        hops = self.hops(buses)[:, self.bus]
        near = away * fitting * np.where(same, 1, other_phase) / (1 + hops) ** 2
        near = _shares(near * np.where(vacant, self._vacancy, 1))
        # Wrong lengths can make a meter read like its neighbour, which is then the likelier cause.
        near /= np.where(~vacant & (hops <= _NEIGHBOURLY), np.sqrt(self._vacancy), 1)
        elsewhere = (1 - _FOREIGN) * near + _FOREIGN * _shares(self.foreign * fitting)
        at_home = (1 - wrong) * (home & same) + wrong * rephased
        return _shares((1 - errors.place) * at_home + errors.place * elsewhere)

    def hops(self, buses: Int[np.ndarray, " some"]) -> Int[np.ndarray, "some buses"]:
        """The number of lines from these buses to every other, on the recorded tree."""
        graph = self._grid.graph
        nodes = np.arange(len(graph.bus) + 1)
        # In depth-first order, a node's depth is the number of subtrees that have begun and not ended.
        depth = np.append(nodes[1:] - np.cumsum(np.bincount(graph.subtree_end))[:-1], 0)
        start = graph.node[buses, None]
        later, earlier = (
            np.where(nodes > start, depth, len(nodes)),
            np.where(nodes <= start, depth, len(nodes)),
        )
        up_to = np.minimum.accumulate(later, axis=1)
        back_to = np.minimum.accumulate(np.roll(earlier, -1, axis=1)[:, -2::-1], axis=1)[:, ::-1]
        fork = np.where(nodes > start, up_to, np.pad(back_to, ((0, 0), (0, 1)))) - 1
        hops = np.where(nodes == start, 0, depth[start] + depth[None] - 2 * np.maximum(fork, 0))
        return np.asarray(hops[:, graph.node])


def _serves(bus: Bus, phase: str) -> bool:
    """Whether a meter of this connection could be that of a load of the bus."""
    return phase == PHASES or not bus.loads or any(load.phase in (phase, PHASES) for load in bus.loads)


def _shares(weights: Float[np.ndarray, "meters places"]) -> Float[np.ndarray, "meters places"]:
    return np.asarray(weights / np.maximum(weights.sum(axis=1, keepdims=True), 1e-300))
