"""Areas whose meters all read 0 V."""

from itertools import compress

import numpy as np
from jaxtyping import Bool

from jaxtopo.errors import some
from jaxtopo.grid import Grid
from jaxtopo.io.meters import MeterData


def cut_off(grid: Grid, data: MeterData) -> tuple[Bool[np.ndarray, "2 lines"], list[str]]:
    """The lines that touch an area with only dead meters: at the end, and all along. And a note."""
    graph, read = grid.graph, np.isfinite(data.voltage_pu).any(axis=0)
    heard = np.isin(grid.bus_names, [meter.bus for meter in compress(data.meters, read)])
    dead = np.isin(grid.bus_names, data.dead_buses)
    tops = [dead[graph.bus] & (graph.count_beyond(live[graph.bus]) == 0) for live in (heard & ~dead, heard)]
    areas = np.array([graph.fed_by(np.isin(np.arange(grid.n_lines), graph.tree_line[top])) for top in tops])
    note = (
        f"All meters at bus {some(compress(grid.bus_names, dead & areas[0]), 20)} read 0 V, as in an outage, "
        "so the lines that feed or touch that area cannot be judged."
    )
    return np.asarray(areas[:, grid.ends].any(axis=2)), [note] if areas.any() else []
