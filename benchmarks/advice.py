"""Line errors with meters at a quarter of the loads: by `advise`, at random, and by rule of thumb."""

import tempfile
from collections.abc import Callable, Sequence
from functools import cache
from pathlib import Path
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pandapower.networks as networks
import pandas as pd
from jaxtyping import Array, Bool, Int

import jaxtopo as jt
from benchmarks.harness import SEED, Rows, Selection, homes
from benchmarks.metering import Export, Trial, exported
from benchmarks.network_cases import Case33Cases
from benchmarks.opendss_cases import OpenDSSCases
from experiments._inputs import public_data
from jaxtopo.io.grids import import_grid

_READINGS = 96


class Plan(NamedTuple):
    """A row: a sweep on the grid of this name, or `verify` on cases that another tool solved."""

    cases: str | Case33Cases | OpenDSSCases
    meters: str
    switches_only: bool = False
    runs: int = 16


class _Bench(NamedTuple):
    """The records, every meter that could be read, and the line errors of a run with some of those."""

    grid: jt.Grid
    table: pd.DataFrame
    errors: Callable[[int, Sequence[str]], int]


PLANS = {
    "case33bw": Plan("case33bw", "installed"),
    "case33bw-field": Plan("case33bw", "field"),
    "case33bw-pandapower": Plan(Case33Cases(_READINGS), "installed", runs=24),
    "case33bw-pandapower-field": Plan(Case33Cases(_READINGS), "field", runs=24),
    "ieee123": Plan("ieee123", "installed"),
    "ieee123-field": Plan("ieee123", "field"),
    "ieee123-switches": Plan("ieee123", "installed", switches_only=True, runs=40),
    "ieee123-opendss": Plan(OpenDSSCases("ieee123", _READINGS), "installed", switches_only=True, runs=24),
}


def measure(settings: Selection, seed: int = SEED) -> Rows:
    jt.start_up()
    usual = settings.size(list(PLANS), quick=["case33bw"])
    if not public_data("opendss"):
        usual = [name for name in usual if not isinstance(PLANS[name].cases, OpenDSSCases)]
    for row in settings.chosen(PLANS, usual):
        plan = PLANS[row]
        with tempfile.TemporaryDirectory() as folder:
            runs = settings.runs or settings.size(plan.runs, quick=1)
            yield {"row": row, **_row(plan, runs, seed, Path(folder))}


def _row(plan: Plan, runs: int, seed: int, folder: Path) -> dict[str, object]:
    cases = plan.cases
    grid, table, errors = (
        _by_sweep(cases, plan, seed) if isinstance(cases, str) else _by_verify(cases, plan, seed, folder)
    )
    count = round(len(table) / 4)
    advice = jt.advise(
        grid,
        count=count,
        meter_table=table,
        samples=_READINGS,
        meters=plan.meters,
        switches_only=plan.switches_only,
    )
    buses = rule_of_thumb(grid, table.bus.to_list(), count)
    by_rule = table.set_index("bus").loc[buses].meter.to_list()[:count]
    made = []
    for run in range(runs):
        drawn = np.random.default_rng([seed, run, 3]).choice(table.meter, count, replace=False).tolist()
        made.append([errors(run, names) for names in (advice.meters["name"].to_list(), drawn, by_rule)])
    found = dict(zip(("advised", "random", "rule"), np.mean(made, axis=0), strict=True))
    return {"meters": count, "runs": runs, "predicted": advice.meters["expected_errors"].iloc[-1], **found}


def rule_of_thumb(grid: jt.Grid, loads: Sequence[str], count: int) -> list[str]:
    """The nearest load on both sides of each switch, the open ones first, then the furthest feeder ends."""
    switches = sorted(
        (line for line in grid.lines if line.switch or not line.closed), key=lambda line: line.closed
    )
    sides, tree = (nx.empty_graph(grid.bus_names) for _ in range(2))
    sides.add_edges_from((line.from_bus, line.to_bus) for line in grid.lines if line not in switches)
    tree.add_edges_from((line.from_bus, line.to_bus) for line in grid.lines if line.closed)
    depth = nx.multi_source_dijkstra_path_length(tree, {bus.name for bus in grid.buses if bus.source})
    beside = (
        next((bus for bus in nx.bfs_tree(sides, end) if bus in loads), None)
        for line in switches
        for end in (line.from_bus, line.to_bus)
    )
    ends = sorted((bus for bus in loads if tree.degree[bus] == 1), key=lambda bus: -depth[bus])
    return [bus for bus in dict.fromkeys([*beside, *ends]) if bus][:count]


def _by_sweep(name: str, plan: Plan, seed: int) -> _Bench:
    """`posterior` on uniformly random trees, as `jaxtopo sweep --own-loads` runs it."""
    grid = jt.read_grid(networks.case33bw()).single_phase() if name == "case33bw" else jt.feeder(name)
    loads = [bus.name for bus in grid.buses if bus.load_kw and not bus.source]
    scenario = jt.Scenario(
        grid,
        meters=plan.meters,
        households=homes(),
        own_loads=True,
        phases=1,
        switches_only=plan.switches_only,
    )
    method = jt.PosteriorMethod(
        prior=jt.BernoulliPrior(np.where(grid.switch, 0.5, 1)) if plan.switches_only else None
    )

    @eqx.filter_jit
    def errors(run: Int[Array, ""], read: Bool[Array, " buses"]) -> Int[Array, ""]:
        case = scenario.case(jax.random.fold_in(jax.random.key(seed), run), _READINGS - 1)
        readings = case.readings.map(lambda voltage: jnp.where(read[None], voltage, jnp.nan))
        found = method(eqx.tree_at(lambda old: old.readings, case, readings))
        return jnp.sum(found.b != case.truth)

    return _Bench(
        grid,
        pd.DataFrame({"meter": loads, "bus": loads}),
        lambda run, buses: int(errors(jnp.asarray(run), jnp.asarray(np.isin(grid.bus_names, buses)))),
    )


def _by_verify(cases: Case33Cases | OpenDSSCases, plan: Plan, seed: int, folder: Path) -> _Bench:
    """`verify`, where a few open points have moved and the lengths are off."""

    @cache
    def trial(run: int) -> Trial:
        return exported(
            cases.solve(seed, run, folder), Export(installed=plan.meters == "installed"), seed, run
        )

    grid, table = import_grid(trial(0).grid).grid, trial(0).meter_table

    def errors(run: int, names: Sequence[str]) -> int:
        readings, truth = trial(run).readings[["time", *names]], trial(run).truth
        own = table[table.meter.isin(names)]
        result = jt.verify(
            grid, readings, meter_table=own, topology="radial", switches_only=plan.switches_only
        )
        return int((result.lines.set_index("name").closed[list(truth)] != list(truth.values())).sum())

    return _Bench(grid, table, errors)
