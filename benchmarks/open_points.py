"""`verify` on pandapower's and SimBench's grids, with meters at the load buses and moved open points."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import pandapower.networks as networks
import pandas as pd
import simbench

import jaxtopo as jt
from benchmarks import simbench_cases
from benchmarks.harness import SEED, Rows, homes
from benchmarks.network_cases import Net, Score, household_case, move_open_points, score
from experiments._inputs import Settings

_MOVED = 2

Draw = Callable[[Net, np.random.Generator], tuple[pd.DataFrame, pd.DataFrame | None]]


def measure(settings: Settings) -> Rows:
    jt.start_up()
    return (_trial(*plan) for plan in _plans(settings))


def _plans(settings: Settings) -> Iterator[tuple[str, Net, Draw, int]]:
    pool = np.asarray(homes().p_kw)

    def field(samples: int) -> Draw:
        return lambda net, rng: (household_case(net, pool, samples, jt.Meters.preset("field"), rng), None)

    yield "case33bw", networks.case33bw(), field(48), settings.size(40, quick=2)
    if not settings.quick:
        yield "mv_oberrhein", networks.mv_oberrhein(), field(144), 30
        for code in simbench_cases.GRIDS:
            yield code, simbench.get_simbench_net(code), partial(simbench_cases.month_case, days=30), 3


def _trial(name: str, net: Net, draw: Draw, cases: int) -> dict[str, object]:
    rng, scores = np.random.default_rng(SEED), []
    for _ in range(cases):
        true = move_open_points(net, _MOVED, rng)
        readings, history = draw(true, rng)
        scores.append(score(jt.verify(net, readings, loads=history), net, true))
    return {"grid": name, "cases": cases, **dict(zip(Score._fields, np.sum(scores, axis=0), strict=True))}
