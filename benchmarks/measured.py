"""The measured voltages of Keele's campus: `verify` day by day with any line in doubt, and `discover`."""

from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import jaxtopo as jt
from benchmarks.harness import Rows, Selection, timed
from benchmarks.trials.homes import required
from jaxtopo.constants import DECISIVE
from jaxtopo.io.grids import import_grid

_VISITS = ("may", "july")
_FEWEST_READINGS = 100


def measure(settings: Selection) -> Rows:
    jt.start_up()
    folder = required("measured/keele")
    rows = settings.chosen([*_VISITS, "discover"], settings.size([*_VISITS, "discover"], quick=_VISITS[:1]))
    if "discover" in rows:
        yield from map(partial(_discovered, folder), _VISITS)
    for visit in (one for one in _VISITS if one in rows):
        readings, earlier = pd.read_csv(folder / f"readings-{visit}.csv"), None
        for day, own in readings.groupby(readings["time"].str[:10]):
            if len(own) < _FEWEST_READINGS:
                continue
            call = partial(
                jt.verify, folder / "model/master_dsse.dss", own, meter_table=folder / "meters.csv"
            )
            result, seconds = timed(call)
            sure = result.lines.query("verdict != 'undetermined'").set_index("name")["closed"]
            flips = 0 if earlier is None else int((sure.astype(int) - earlier).abs().sum())
            earlier, counts = sure.astype(int), result.lines["verdict"].value_counts().to_dict()
            yield {"day": day, "fit": result.fit, **counts, "flips": flips, "seconds": seconds}


def _discovered(folder: Path, visit: str) -> dict[str, object]:
    """With no grid and no meter table, against the branches of the model as it is recorded."""
    result, seconds = timed(partial(jt.discover, folder / f"readings-{visit}.csv", workers=1, timeout=None))
    grid, table = import_grid(folder / "model/master_dsse.dss").grid, pd.read_csv(folder / "meters.csv")
    table = table[table["meter"].isin(result.meters.dropna(subset="bus")["name"])]
    beyond = grid.graph.holds(np.array([*map(grid.bus_index, table["bus"])]))
    recorded = {frozenset(table["meter"][fed]) for fed in beyond if 3 < fed.sum() < len(table)}
    stated = {frozenset(row.meters): row.probability for row in result.forks.itertuples()}
    sure = {fed for fed, probability in stated.items() if probability >= DECISIVE}
    return {
        "day": f"discover, {visit}",
        "transformers": len(result.transformers),
        "recorded": len(recorded),
        "stated": len(stated),
        "as_recorded": len(recorded & stated.keys()),
        "sure": len(sure),
        "sure_as_recorded": len(recorded & sure),
        "seconds": seconds,
    }
