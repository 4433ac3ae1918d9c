"""The families of trials, and the conditions that vary within each."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, TypeAlias, TypeVar

import numpy as np

from benchmarks.opendss_feeders import FEEDERS
from benchmarks.trials import made_up, streets
from benchmarks.trials.homes import Half
from benchmarks.trials.networks import Network, PandapowerNet, Script

T = TypeVar("T")
Maker: TypeAlias = Callable[[Half, int, np.random.Generator, Path], Network]

SIZES = ("quick", "third", "whole")

_SIMBENCH = tuple(f"1-MV-{kind}--0-sw" for kind in ("rural", "semiurb", "urban", "comm"))
_MOST_SOLVED = 300_000
"""Solves times meters. Longer windows are cut to this, which keeps the largest cases affordable."""


@dataclass(frozen=True, kw_only=True)
class Conditions:
    """What one case is drawn under. docs/trials.md has the meanings."""

    exchanges: int
    length_sigma: float
    pv: bool
    large_customers: bool
    metered_share: float
    minutes: int
    interval_means: bool
    resolution_volts: float
    powers: tuple[str, ...]
    readings: int
    faults: tuple[str, ...]

    @property
    def solve_minutes(self) -> int:
        """The time between two solves."""
        return min(self.minutes, 5)


class Family(NamedTuple):
    """Its grids and its sets of faults, each taken in turn, and its number of cases in each of `SIZES`.

    With `meters`, the meter table is in question, and a case has their truth. One that is not `usual` is
    written only when it is named.
    """

    grids: tuple[Maker, ...]
    faults: tuple[tuple[str, ...], ...] = ((),)
    meters: bool = False
    sizes: tuple[int, int, int] = (3, 9, 26)
    usual: bool = True

    def network(self, half: Half, number: int, rng: np.random.Generator, scratch: Path) -> Network:
        """The grid of the case with that number."""
        return self.grids[number % len(self.grids)](half, number // len(self.grids), rng, scratch)

    def conditions(self, number: int, meters: int, rng: np.random.Generator) -> Conditions:
        """Each condition is drawn on its own, by these odds."""

        def one_of(odds: Mapping[T, int]) -> T:
            return list(odds)[rng.choice(len(odds), p=np.array([*odds.values()]) / sum(odds.values()))]

        faults = self.faults[number % len(self.faults)]
        minutes = one_of({1: 2, 5: 9, 15: 6, 30: 3})
        readings = one_of({12: 2, 48: 4, 96: 6, 288: 6, 2000: 2})
        affordable = _MOST_SOLVED * min(minutes, 5) // (minutes * meters)
        exchanges = one_of({0: 2, 1: 5, 2: 3})
        return Conditions(
            exchanges=max(exchanges, bool({"missing-line", "switching"} & {*faults})),
            length_sigma=one_of({0.0: 1, 0.2: 3, 0.7: 1}),
            pv=one_of({False: 1, True: 1}),
            large_customers=one_of({False: 2, True: 1}),
            metered_share=one_of({1.0: 13, 0.5: 5, 0.2: 2}),
            minutes=minutes,
            interval_means=one_of({False: 1, True: 1}),
            resolution_volts=one_of({0.1: 4, 1.0: 1}),
            powers=one_of({(): 4, ("kw",): 1, ("kw", "kvar"): 1}),
            readings=min(readings, affordable),
            faults=faults,
        )


def _public(name: str) -> Maker:
    feeder = FEEDERS[name]
    return lambda half, number, rng, scratch: Script(
        feeder.script(), scratch, homes=feeder.homes_per_load, switches_only=True
    )


def _street(script: Callable[[Half, int, np.random.Generator], list[str]]) -> Maker:
    return lambda half, number, rng, scratch: Script(
        script(half, number, rng), scratch, homes=None, switches_only=False
    )


def _made_up(script: Callable[[np.random.Generator], list[str]], *, switches_only: bool) -> Maker:
    return lambda half, number, rng, scratch: Script(
        script(rng), scratch, homes=(4, 10), switches_only=switches_only
    )


def _pandapower(*names: str, homes: tuple[int, int]) -> Maker:
    return lambda half, number, rng, scratch: PandapowerNet(names[number % len(names)], homes=homes)


_IEEE37, _IEEE123, _CASE33 = _public("ieee37"), _public("ieee123"), _pandapower("case33bw", homes=(4, 10))
_SPAIN, _TREES = _street(streets.spanish), _made_up(made_up.random_tree, switches_only=False)

FAMILIES = {
    "ieee13-34": Family((_public("ieee13"), _public("ieee34"))),
    "ieee37": Family((_IEEE37,), sizes=(4, 12, 30)),
    "ieee123": Family((_IEEE123,), sizes=(4, 10, 30)),
    "ckt5": Family((_public("ckt5"),), sizes=(1, 2, 6)),
    "case33bw": Family((_CASE33,), sizes=(4, 10, 30)),
    "simbench": Family((_pandapower(*_SIMBENCH, homes=(10, 30)),), sizes=(2, 4, 16)),
    "random-trees": Family((_TREES,)),
    "australia": Family((_street(streets.australian),)),
    "spain": Family((_SPAIN,), sizes=(3, 9, 30)),
    "light-feeders": Family((_made_up(made_up.light_feeders, switches_only=True),), sizes=(2, 6, 20)),
    "wrong-meters": Family(
        (_IEEE123, _SPAIN, _IEEE123),
        (("wrong-phases",), ("misfiled",), ("wrong-phases", "misfiled"), ("wrong-phases",), ()),
        meters=True,
    ),
    "one-fault": Family(
        (_CASE33, _IEEE37, _CASE33, _SPAIN),
        (("missing-line",), ("late",), ("switching",), ("coarse",), ("gaps",)),
        sizes=(5, 10, 30),
    ),
    "many-faults": Family(
        (_IEEE123, _TREES),
        (
            ("wrong-phases", "misfiled", "gaps", "late"),
            ("wrong-phases", "gaps", "coarse", "switching"),
            ("wrong-phases", "misfiled", "gaps", "late", "coarse", "missing-line", "switching"),
        ),
        meters=True,
        sizes=(3, 6, 20),
    ),
    "half-a-model": Family(
        (_SPAIN, _TREES),
        (("blank-impedances",), ("unknown-states",), ("unplaced",)),
        meters=True,
        sizes=(3, 12, 30),
        usual=False,
    ),
}
