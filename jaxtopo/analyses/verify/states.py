"""The states that a corrected grid gives its lines."""

from collections.abc import Sequence
from itertools import compress

import numpy as np
import pandas as pd

from jaxtopo.errors import some
from jaxtopo.grid import Grid
from jaxtopo.grid.graph import energized


def corrected_states(
    grid: Grid, verdicts: pd.DataFrame, one_open: Sequence[tuple[str, ...]]
) -> tuple[dict[str, bool], list[str]]:
    """Those that change, and what is unsure of them. In each of `one_open`, the likeliest line is first."""
    found, guessed = verdicts["closed"].to_numpy()[: grid.n_lines], [lines[0] for lines in one_open]
    decided = verdicts["verdict"].isin(["differs", "found"]).to_numpy()[: grid.n_lines]
    changed = decided | np.isin(grid.line_names, guessed)
    closed, doubts = np.where(changed, found & decided, grid.recorded), []
    if guessed:
        doubts.append(f"where one of several lines is open, the likeliest was opened: {some(guessed, 20)}")
    cut_off = energized(grid.source, grid.ends[grid.recorded]) & ~energized(grid.source, grid.ends[closed])
    if cut_off.any() or closed.sum() > max(found.sum(), grid.recorded.sum()):
        doubts.append(
            "only one half of a moved open point is sure, so a loop is closed or an area has no supply. "
            f"The other half is likely among {some(compress(grid.line_names, found != closed), 20)}"
        )
    return dict(compress(zip(grid.line_names, closed.tolist(), strict=True), changed)), doubts
