"""Made-up medium-voltage grids as OpenDSS scripts."""

from collections.abc import Iterator

import numpy as np

from benchmarks.opendss_feeders import open_ties

_CODES = (
    "New Linecode.main nphases=3 r1=0.32 x1=0.38 r0=0.6 x0=1.25 c1=0 c0=0 units=km",
    "New Linecode.lateral nphases=1 r1=0.95 x1=0.75 r0=0.95 x0=0.75 c1=0 c0=0 units=km",
)
_STATION = (
    "New Circuit.town basekv=66 bus1=hv pu=1.03 mvasc3=500 mvasc1=500",
    "New Transformer.t buses=[hv low] conns=[delta wye] kvs=[66 12.47] kvas=[12000 12000] xhl=7.5",
)
_BASES = ("Set voltagebases=[66 12.47]", "Calcvoltagebases")
_SECTIONS = 24


def random_tree(rng: np.random.Generator) -> list[str]:
    """From 15 to 45 buses on three phases, a lateral at every third, and two to four ties."""
    count, script = int(rng.integers(15, 46)), [*_STATION, *_CODES, _main("head", "low", "n0", 0.3)]
    joined = set()
    for bus in range(1, count):
        above = bus - 1 if rng.random() < 0.7 else int(rng.integers(bus))
        joined.add((above, bus))
        script.append(_main(f"l{bus}", f"n{above}", f"n{bus}", rng.lognormal(-0.7, 0.6)))
        if rng.random() < 0.8:
            script.append(_load(f"n{bus}", int(rng.integers(4)), rng.lognormal(4, 0.5)))
        if rng.random() < 1 / 3:
            script += _lateral(f"n{bus}", 1, 0.5, 40, rng)
    free = [(a, b) for b in range(count) for a in range(b) if (a, b) not in joined]
    ties = (free[index] for index in rng.permutation(len(free))[: rng.integers(2, 5)])
    lines = [
        f"bus1=n{a} bus2=n{b} linecode=main length={rng.uniform(0.3, 1.5):.3f} units=km" for a, b in ties
    ]
    return [*script, *_BASES, *open_ties(lines)]


def light_feeders(rng: np.random.Generator) -> list[str]:
    """Three short feeders from one regulated busbar, with about 300 meters, six switches and three ties."""
    script = [*_STATION, *_CODES]
    for phase in (1, 2, 3):
        windings = f"buses=[low.{phase} bar.{phase}] kvs=[7.2 7.2] kvas=[4000 4000]"
        script += [
            f"New Transformer.reg{phase} phases=1 {windings} xhl=0.01 %loadloss=0.002",
            f"New RegControl.reg{phase} transformer=reg{phase} winding=2 vreg=123 band=2 ptratio=60",
        ]
    for feeder in "abc":
        for section in range(_SECTIONS):
            bus, above = f"{feeder}{section}", f"{feeder}{section - 1}" if section else "bar"
            script.append(_main(bus, above, bus, rng.uniform(0.04, 0.12)))
            if section in (0, _SECTIONS // 2):
                script.append(f"New SwtControl.{bus} SwitchedObj=Line.{bus}")
            if rng.random() < 0.4:
                script.append(_load(bus, 0, rng.lognormal(2.6, 0.4)))
            script += _lateral(bus, int(rng.integers(2, 5)), 0.07, 6, rng)
    ends = (f"bus1={a}{_SECTIONS - 1} bus2={b}{_SECTIONS - 4}" for a, b in ("ab", "bc", "ca"))
    return [*script, *_BASES, *open_ties(f"{pair} linecode=main length=0.05 units=km" for pair in ends)]


def _main(name: str, start: str, end: str, km: float) -> str:
    return f"New Line.{name} bus1={start} bus2={end} linecode=main length={km:.3f} units=km"


def _lateral(root: str, loads: int, km: float, kw: float, rng: np.random.Generator) -> Iterator[str]:
    phase, above = int(rng.integers(1, 4)), root
    for bus in (f"{root}_{number}" for number in range(loads)):
        length = f"length={km * rng.uniform(0.5, 1.5):.3f} units=km"
        yield f"New Line.{bus} phases=1 bus1={above}.{phase} bus2={bus}.{phase} linecode=lateral {length}"
        yield _load(bus, phase, kw * rng.lognormal(0, 0.4))
        above = bus


def _load(bus: str, phase: int, kw: float) -> str:
    """Phase 0 stands for all three."""
    place = f"phases=1 bus1={bus}.{phase} kv=7.2" if phase else f"phases=3 bus1={bus} kv=12.47"
    return f"New Load.{bus} {place} kw={kw:.1f} kvar={0.35 * kw:.2f}"
