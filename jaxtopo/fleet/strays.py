"""Meters that may belong to another network than their own.

Likeness only picks the networks to try. The verdict comes from verifying those together with the meter's own.
"""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxtopo.analyses.verify import Verification

# The last steps that are compared, the fewest that two networks must share, and the networks to try.
_STEPS, _FEWEST, _OTHERS = 288, 6, 2


def sketch_of(result: Verification) -> dict[str, Any]:
    """The voltage's steps: of each meter that fits its place badly, and the mean of the others by phase."""
    assert result.bench and result.meters is not None
    meters, times = result.meters, result.bench.times[-_STEPS - 1 :].astype(str)
    voltage = pd.DataFrame(np.asarray(result.bench.study.readings.with_gaps())[-len(times) :], times)
    steps = voltage.set_axis(meters["name"], axis=1).diff()[1:]
    astray = ((meters["bus"] != meters["recorded_bus"]) | (meters["probability"] <= 0.5)).to_numpy()
    means = steps.loc[:, ~astray].T.groupby(meters["phase"].to_numpy()[~astray]).mean().T

    def listed(table: pd.DataFrame) -> dict[str, list[float | None]]:
        return dict(table.round(6).astype(object).where(table.notna(), None).to_dict("list"))

    return {"times": list(steps.index), "phases": listed(means), "meters": listed(steps.loc[:, astray])}


def to_try(sketches: Mapping[int, dict[str, Any]]) -> dict[tuple[int, ...], list[str]]:
    """Sets of networks to verify together, each with the meters in question."""
    phases = {
        network: pd.DataFrame(one["phases"], one["times"], dtype=float) for network, one in sketches.items()
    }
    found = defaultdict(list)
    if not any(one["meters"] for one in sketches.values()):
        return {}
    means = pd.concat(phases, axis=1)
    for home, sketch in sketches.items():
        for meter, steps in sketch["meters"].items():
            apart = means.sub(pd.Series(steps, sketch["times"], dtype=float), axis=0) ** 2
            apart = apart.mean()[apart.count() >= _FEWEST].groupby(level=0).min()
            if nearer := apart[apart < apart.get(home, np.inf)].nsmallest(_OTHERS).index.to_list():
                found[tuple(sorted([home, *nearer]))].append(meter)
    return found
