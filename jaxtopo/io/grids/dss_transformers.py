"""OpenDSS transformers in the single-phase equivalent."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

from jaxtopo.errors import InputError
from jaxtopo.io.grids.dss_phases import PHASES, Branch
from jaxtopo.io.grids.imported import Notes
from jaxtopo.io.grids.star import star_legs


def transformer_branches(
    template: Branch,
    terminals: Sequence[tuple[str, list[int]]],
    phases: int,
    rated_kv: Sequence[float],
    kva: float,
    r_percent: Sequence[float],
    x_percent: Sequence[float],
    notes: Notes,
) -> Iterator[Branch]:
    """The candidates for one transformer, with the name and state of `template`.

    `r_percent` is by winding and `x_percent` by pair of windings, all on the first winding's `kva`.
    """
    if len(terminals) > 3:
        raise InputError("it has more than three windings; model it as several transformers")
    if min(kva, *rated_kv) <= 0:
        raise InputError("its kV and kVA must be positive")
    buses = [bus for bus, _ in terminals]
    live = [[node for node in nodes[: max(phases, 2)] if node in PHASES] for _, nodes in terminals]
    # A single-phase winding is rated at the voltage across it, and any other at the line-to-line voltage.
    kv = [
        rated * (math.sqrt(3) if phases == 1 and len(nodes) < 2 else 1)
        for rated, nodes in zip(rated_kv, live, strict=True)
    ]
    across = phases == 1 and len(live[0]) == 2
    template = replace(template, phases=frozenset([tuple(sorted(live[0]))] if across else live[0] or PHASES))
    z12, *others = (
        complex(r_percent[i] + r_percent[j], x) / 100 * kv[0] ** 2 * 1000 / kva
        for (i, j), x in zip(((0, 1), (0, 2), (1, 2)), x_percent, strict=False)
    )

    if len(set(buses)) == 3:
        name = template.name
        notes.add("Three-winding transformers become three candidates around a new bus", name)
        for i, ohms in enumerate(star_legs(z12, *others)):
            ends = (name, buses[i]) if i else (buses[0], name)
            yield replace(template, name=f"{name}:{i + 1}", ends=ends, ohms=ohms, ratio=kv[i] / kv[0])
        return
    far = 2 if buses[1] == buses[0] else 1
    ohms = others[0] if far == 2 else z12
    if others and buses[1] == buses[2]:
        # Each half of a centre-tapped secondary carries half the power: Z1 + (Z2 + Z3) / 4 in the star.
        ohms = (z12 + others[0]) / 2 - others[1] / 4
    yield replace(template, ends=(buses[0], buses[far]), ohms=ohms, ratio=kv[far] / kv[0])
