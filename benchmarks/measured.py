"""`verify` on the measured voltages of Keele's campus, day by day and with any line in doubt."""

from functools import partial

import pandas as pd

import jaxtopo as jt
from benchmarks.harness import Rows, Selection, timed
from benchmarks.trials.homes import required

_VISITS = ("may", "july")
_FEWEST_READINGS = 100


def measure(settings: Selection) -> Rows:
    jt.start_up()
    folder = required("measured/keele")
    for visit in settings.chosen(_VISITS, settings.size(_VISITS, quick=_VISITS[:1])):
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
