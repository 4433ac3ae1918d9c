"""The sources of a pandapower net."""

import math
from collections import defaultdict

import numpy as np

from jaxtopo.errors import InputError, some
from jaxtopo.grid import Supply
from jaxtopo.grid.devices import Matrix
from jaxtopo.io.grids.draft import Draft
from jaxtopo.io.grids.rows import Row, Tables, rows
from jaxtopo.io.grids.sequences import parallel
from jaxtopo.io.grids.wirings import tidy_matrix

_VOLTAGE_FACTOR = 1.1
"""The c of IEC 60909, which pandapower takes the short-circuit power to include."""


def add_sources(draft: Draft, net: Tables) -> None:
    """Hold the voltage of each bus that has an `ext_grid` or a slack `gen` in service."""
    held = defaultdict(list)
    for row in (*rows(net, "ext_grid"), *(row for row in rows(net, "gen") if row.flag("slack"))):
        if row.in_service:
            held[row.bus("bus", draft.kv)].append(row)
        else:
            draft.notes.add("Sources that are out of service supply nothing", row.name)
    if not held:
        raise InputError("the net has no source: put an ext_grid, or a gen with slack=True, in service")
    for bus, sources in held.items():
        grids = [row for row in sources if row.table == "ext_grid"]
        magnitudes = [row.positive("vm_pu", 1) for row in sources]
        angles = [row.number("va_degree", 0) for row in grids] or [0.0]
        if not (np.allclose(magnitudes, magnitudes[0]) and np.allclose(angles, angles[0])):
            names = some(row.name for row in sources)
            raise InputError(f"{names} hold bus {bus} at different voltages; keep one of them in service")
        ohms = _impedance(grids, draft.kv[bus])
        supply = Supply(voltage_pu=magnitudes[0], angle_degrees=angles[0], impedance_ohm=ohms)
        draft.add_source(sources[0].name, bus, supply)


def _impedance(grids: list[Row], kv: float) -> Matrix | None:
    """As in `runpp_3ph`, which holds the positive sequence and lets the other two give way."""
    finite = (
        row.cells.get("s_sc_max_mva") != math.inf and row.number("s_sc_max_mva", 0) > 0 for row in grids
    )
    if not (grids and all(finite)):
        return None
    negative, zero = [], []
    for row in grids:
        angle = complex(row.number("rx_max", 0.1), 1)
        negative.append(ohms := _VOLTAGE_FACTOR * kv**2 / row.number("s_sc_max_mva") * angle / abs(angle))
        zero.append(row.number("x0x_max", 1) * ohms.imag * complex(row.number("r0x0_max", angle.real), 1))
    turns = np.exp(2j * np.pi / 3 * np.subtract.outer(np.arange(3), np.arange(3)))
    return tidy_matrix((parallel(zero) + parallel(negative) * turns) / 3)
