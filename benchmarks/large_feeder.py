"""A made-up medium-voltage grid of any size, whose loops and switches stay the same as it grows."""

import numpy as np

import jaxtopo as jt

FEEDERS, SECTIONS, TIES = 8, 5, 15
_TRUNK_SHARE = 0.3
_TRUNK_OHM = 1.5 + 1.5j
_TOTAL_KW = 16_000


def large_feeder(buses: int, seed: int = 0) -> jt.Grid:
    """Eight trunks from one source, with random laterals, 40 closed switches and 15 open ties."""
    rng = np.random.default_rng(seed)
    per_section = round(_TRUNK_SHARE * buses / (FEEDERS * SECTIONS))
    length = per_section * SECTIONS
    step = _TRUNK_OHM / length
    lines = []

    def join(start: int, end: int, z: complex, **flags: bool) -> None:
        lines.append(jt.Line(f"{start}-{end}", str(start), str(end), z.real, z.imag, **flags))  # type: ignore[arg-type]

    for bus in range(1, 1 + FEEDERS * length):
        place = (bus - 1) % length
        join(bus - 1 if place else 0, bus, step * rng.uniform(0.5, 1.5), switch=place % per_section == 0)
    for bus in range(1 + FEEDERS * length, buses):
        # A lateral starts on a trunk, or goes on from the bus before.
        fresh = bus == 1 + FEEDERS * length or rng.random() < 0.3
        join(int(rng.integers(1, 1 + FEEDERS * length)) if fresh else bus - 1, bus, (4 + 2j) * abs(step))
    for tie in range(TIES):
        feeder, depth = tie % FEEDERS, length - 1 if tie < FEEDERS else length // 2
        join(
            1 + feeder * length + depth,
            1 + (feeder + 1) % FEEDERS * length + depth,
            0.1 + 0.1j,
            switch=True,
            closed=False,
        )
    load = _TOTAL_KW / (buses - 1)
    return jt.Grid(
        [jt.Bus(str(bus), 20.0, source=bus == 0, load_kw=load * (bus > 0)) for bus in range(buses)], lines
    )
