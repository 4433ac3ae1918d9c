"""All that the results of a sweep depend on, as JSON, to tell whether two sweeps are the same."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax

from jaxtopo.scoring.methods import Method
from jaxtopo.simulation import Scenario
from jaxtopo.support.digests import Names, digest, plain


def describe(
    scenario: Scenario,
    methods: Mapping[str, str | Method],
    samples: Sequence[int],
    seed: int,
    names: Names | None = None,
) -> dict[str, Any]:
    """The settings. Built-in methods go by name; the grid, the homes and other estimators by a digest."""
    # What older folders lack is left out while it has its default, so that those still match.
    newer = {
        "phases": scenario.phases > 1 and scenario.phases,
        "own_loads": scenario.own_loads,
        "topologies": scenario.topologies is not None and digest(scenario.topologies, names),
        "faults": bool(scenario.faults) and digest(scenario.faults, names),
    }
    return {key: value for key, value in newer.items() if value} | {
        "grid": digest(scenario.grid),
        "households": digest((scenario.households.p_kw, scenario.households.pv_pu)),
        "period_minutes": scenario.households.step_minutes,
        "meters": plain(scenario.meters)[1],
        "extra_lines": int(scenario.extra_lines),
        "pv_share": float(scenario.pv_share),
        "metered_share": float(scenario.metered_share),
        "switches_only": bool(scenario.switches_only),
        "methods": [
            [name, how if isinstance(how, str) else digest(how, names)] for name, how in methods.items()
        ],
        "samples": list(samples),
        "seed": seed,
    }


def exactly(scenario: Scenario, methods: Mapping[str, str | Method]) -> str | None:
    """All that the programs of a sweep depend on, to the last bit. None if users' code is part of them."""
    grid = scenario.grid
    parts = scenario, grid, scenario.meters, scenario.households, *scenario.faults, *grid.buses, *grid.lines
    ours = all(type(part).__module__.startswith("jaxtopo.") for part in parts)
    named = all(isinstance(how, str) for how in methods.values())
    if not (ours and named and scenario.topologies is None):
        return None
    leaves, structure = jax.tree.flatten(scenario)
    return repr((structure, [*map(jax.typeof, leaves)], grid.buses, grid.lines, methods))
