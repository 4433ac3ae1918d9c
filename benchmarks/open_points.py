"""`verify` on pandapower's and SimBench's grids, with meters at the load buses and moved open points."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandapower.networks as networks
import pandas as pd
import simbench

import jaxtopo as jt
from benchmarks import simbench_cases
from benchmarks.harness import SEED, Rows, Selection, homes
from benchmarks.network_cases import Score, household_case, move_open_points, score
from benchmarks.network_flow import Net

_MOVED = 2

Draw = Callable[[Net, np.random.Generator], tuple[pd.DataFrame, pd.DataFrame | None]]


def measure(settings: Selection) -> Rows:
    jt.start_up()
    known = ("case33bw", "mv_oberrhein", *simbench_cases.GRIDS)
    for name in settings.chosen(known, settings.size(known, quick=known[:1])):
        net, draw, cases = _plan(name)
        yield _trial(name, net, draw, settings.runs or settings.size(cases, quick=2))


def _plan(name: str) -> tuple[Net, Draw, int]:
    if name in simbench_cases.GRIDS:
        return simbench.get_simbench_net(name), partial(simbench_cases.month_case, days=30), 10
    pool = np.asarray(homes().p_kw)

    def field(samples: int) -> Draw:
        return lambda net, rng: (household_case(net, pool, samples, jt.Meters.preset("field"), rng), None)

    if name == "case33bw":
        return networks.case33bw(), field(48), 40
    return networks.mv_oberrhein(), field(144), 30


def _trial(name: str, net: Net, draw: Draw, cases: int) -> dict[str, object]:
    rng, scores = np.random.default_rng(SEED), []
    for _ in range(cases):
        true = move_open_points(net, _MOVED, rng)
        readings, history = draw(true, rng)
        scores.append(score(jt.verify(net, readings, loads=history), net, true))
    return {"grid": name, "cases": cases, **dict(zip(Score._fields, np.sum(scores, axis=0), strict=True))}
