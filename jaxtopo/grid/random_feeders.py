"""Made-up feeders, for priors that are to hold on grids that they never saw."""

import numpy as np
from jaxtyping import Float, Int

from jaxtopo.errors import InputError
from jaxtopo.grid.elements import Line
from jaxtopo.grid.model import Grid
from jaxtopo.grid.parts import loaded, segment
from jaxtopo.grid.wiring import PHASES, Load

_KV, _KW, _KVAR_PER_KW = 4.16, 2000.0, 0.4
_SPAN_FEET = 300, 700
_TRUNK_CONFIGURATIONS, _LATERAL_CONFIGURATIONS = ("1", "602", "723"), {"a": "9", "b": "10", "c": "11"}
_LATERAL_SHARE = 0.25
# The chance that a new bus goes on from the last, and how far its line then turns, in radians.
_ONWARD, _TURN = 0.7, 0.5
# A tie closes a loop of this many lines or more, where there is such a one.
_SHORTEST_LOOP = 5


def random_feeder(seed: int, *, buses: int = 24, ties: int = 3) -> Grid:
    """A three-phase feeder at 4.16 kV, with open ties, single-phase laterals and 2 MW of load.

    Its lines are those of the IEEE feeders, and every bus but the source has one load, on one phase.
    Feeders with the same `buses` and `ties` have arrays of the same shapes.

    Args:
        seed: The same seed gives the same feeder.
        buses: Their number, with the source. A quarter are on laterals.
        ties: The open lines, each of which makes a loop. They join buses that lie near each other.
    """
    trunk = buses - int(_LATERAL_SHARE * buses)
    if buses < 4 or seed < 0:
        raise InputError(
            f"a random feeder needs 4 buses or more and a seed of 0 or more, not {buses}, {seed}"
        )
    most = (trunk - 1) * (trunk - 2) // 2
    if not 0 <= ties <= most:
        raise InputError(f"a feeder of {buses} buses can have 0 to {most} ties, not {ties}")
    rng = np.random.default_rng(seed)
    parent, position = _tree(rng, buses, trunk)
    phase = rng.permutation(np.resize(list(PHASES), buses)).tolist()
    kw = np.append(0, rng.lognormal(0, 0.7, buses - 1))
    kw *= _KW / kw.sum()

    def line(near: int, far: int, *, tie: bool) -> Line:
        own = str(rng.choice(_TRUNK_CONFIGURATIONS)) if far < trunk else _LATERAL_CONFIGURATIONS[phase[far]]
        feet = max(float(np.hypot(*position[near] - position[far])), _SPAN_FEET[0])
        return segment(f"{near}-{far}", (str(near), str(far)), own, feet, switch=tie, closed=not tie)

    lines = [line(parent[bus], bus, tie=False) for bus in range(1, buses)]
    lines += [line(*pair, tie=True) for pair in _ties(parent[:trunk], position, ties)]
    loads = [
        [Load(own, size, kvar=_KVAR_PER_KW * size)] for own, size in zip(phase, kw.tolist(), strict=True)
    ]
    return Grid(
        (
            loaded(str(bus), _KV, loads[bus] if bus else [], source=not bus, position=position[bus].tolist())
            for bus in range(buses)
        ),
        lines,
    )


def _tree(
    rng: np.random.Generator, buses: int, trunk: int
) -> tuple[Int[np.ndarray, " buses"], Float[np.ndarray, "buses 2"]]:
    """Each bus's parent, which comes before it, and its position in feet."""
    parent, heading, position = np.zeros(buses, int), np.zeros(buses), np.zeros((buses, 2))
    for bus in range(1, buses):
        onward = bus < trunk and rng.random() < _ONWARD
        parent[bus] = bus - 1 if onward else rng.integers(min(bus, trunk))
        heading[bus] = heading[parent[bus]] + rng.normal(0 if onward else rng.choice([-1.2, 1.2]), _TURN)
        step = np.array([np.cos(heading[bus]), np.sin(heading[bus])])
        position[bus] = position[parent[bus]] + rng.uniform(*_SPAN_FEET) * step
    return parent, position


def _ties(
    parent: Int[np.ndarray, " trunk"], position: Float[np.ndarray, "buses 2"], count: int
) -> list[tuple[int, int]]:
    """Each in turn is the shortest for the lines that its ends are apart, the earlier ties counted."""
    hops = np.zeros((len(parent), len(parent)))
    for bus in range(1, len(parent)):
        hops[bus, :bus] = hops[:bus, bus] = hops[parent[bus], :bus] + 1
    feet = np.linalg.norm(position[: len(parent), None] - position[None, : len(parent)], axis=2)
    found = []
    for _ in range(count):
        worth = np.where(hops > 1, hops / (feet + _SPAN_FEET[1]) + (hops >= _SHORTEST_LOOP - 1), 0)
        near, far = divmod(int(np.triu(worth).argmax()), len(parent))
        through = hops[:, near, None] + 1 + hops[far]
        hops = np.minimum(hops, np.minimum(through, through.T))
        found.append((near, far))
    return found
