"""`track` on days of voltages from OpenDSS and pandapower, with wrong lengths and meters as installed."""

import tempfile
from collections import Counter
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import jaxtopo as jt
from benchmarks.harness import SEED, Rows, Selection, timed
from benchmarks.metering import STEP_MINUTES, Export
from benchmarks.switching_cases import Case33Histories, History, OpenDSSHistories
from experiments._inputs import public_data

# In readings: how far off a time may be, and how late an event may be known.
_DATED, _KNOWN = 2, 12
PLANS: dict[str, tuple[OpenDSSHistories | Case33Histories, Export, int]] = {
    "ieee123": (OpenDSSHistories("ieee123", 2, 8), Export(), 13),
    "ieee123-quiet": (OpenDSSHistories("ieee123", 30, 0), Export(), 3),
    "ieee123-half": (OpenDSSHistories("ieee123", 2, 8), Export(share=0.5), 4),
    "ieee123-means": (OpenDSSHistories("ieee123", 2, 8), Export(interval_means=True), 4),
    "case33bw": (Case33Histories(4, 4), Export(), 8),
    "case33bw-field": (Case33Histories(4, 4), Export(installed=False), 8),
    "case33bw-quiet": (Case33Histories(30, 0), Export(), 3),
}


def measure(settings: Selection, seed: int = SEED) -> Rows:
    jt.start_up()
    usual = [name for name in PLANS if public_data("opendss") or name.startswith("case33bw")]
    for row in settings.chosen(PLANS, settings.size(usual, quick=["case33bw"])):
        (cases, export, runs), totals, delays, seconds = PLANS[row], Counter[str](), list[int](), []
        runs = settings.runs or settings.size(runs, quick=1)
        with tempfile.TemporaryDirectory() as folder:
            for run in range(runs):
                history = cases.draw(seed, run, Path(folder), export)
                grid, readings, table, _ = history.trial
                call = partial(
                    jt.track, grid, meter_table=table, switches_only=isinstance(cases, OpenDSSHistories)
                )
                result, elapsed = timed(partial(call, readings))
                totals.update(scored(result, history, delays))
                seconds.append(elapsed)
            # The same readings cut to a tenth, which shows how the time grows.
            tenth = (
                timed(partial(call, readings[: len(readings) // 10]))[1] if not cases.transfers else np.nan
            )
        delay = np.median(delays) if delays else np.nan
        growth = {"seconds": seconds[-1], "over_a_tenth": seconds[-1] / tenth}
        yield {"row": row, "days": runs * cases.days, **totals, "median_delay": delay, **growth}


def scored(result: jt.Tracking, history: History, delays: list[int]) -> dict[str, int]:
    """An event belongs to the last transfer before it was known, and is false if that has another already."""
    first, step = history.trial.readings["time"][0], pd.Timedelta(minutes=STEP_MINUTES)
    rows, told = [transfer.row for transfer in history.transfers], set[int]()
    counts = dict.fromkeys(("transfers", "told", "named", "on_target", "surely_misnamed", "false"), 0)
    for event in result.events.itertuples():
        time, known = ((pd.Timestamp(stamp) - first) // step for stamp in (event.time, event.known_at))
        if (index := int(np.searchsorted(rows, known, side="right")) - 1) < 0 or index in told:
            counts["false"] += 1
            continue
        told.add(index)
        row, opened, closed = history.transfers[index]
        named = (event.opened, event.closed) == ([opened], [closed])
        counts["named"] += named
        counts["on_target"] += named and abs(time - row) <= _DATED and known - row <= _KNOWN
        counts["surely_misnamed"] += not named and event.probability >= 0.95
        delays.append(known - row)
    return counts | {"transfers": len(rows), "told": len(told)}
