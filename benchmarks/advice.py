"""Line errors with meters at a quarter of the loads: by `advise`, at random, and by rule of thumb."""

import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pandapower.networks as networks
from jaxtyping import Array, Bool, Int

import jaxtopo as jt
from benchmarks.harness import SEED, Rows, Selection, homes
from benchmarks.metering import Export, exported
from benchmarks.network_cases import Case33Cases

_READINGS = 96


class Plan(NamedTuple):
    """A row. Its voltages are `foreign` if pandapower gives them."""

    grid: str
    meters: str
    foreign: bool = False
    switches_only: bool = False
    runs: int = 16


PLANS = {
    "case33bw": Plan("case33bw", "installed"),
    "case33bw-field": Plan("case33bw", "field"),
    "case33bw-pandapower": Plan("case33bw", "installed", foreign=True),
    "ieee123": Plan("ieee123", "installed"),
    "ieee123-field": Plan("ieee123", "field"),
    "ieee123-switches": Plan("ieee123", "installed", switches_only=True, runs=40),
}


def measure(settings: Selection, seed: int = SEED) -> Rows:
    jt.start_up()
    for row in settings.chosen(PLANS, settings.size(list(PLANS), quick=["case33bw"])):
        name, meters, foreign, switches_only, runs = PLANS[row]
        runs = settings.runs or settings.size(runs, quick=1)
        grid = jt.read_grid(networks.case33bw()).single_phase() if name == "case33bw" else jt.feeder(name)
        loads = [bus.name for bus in grid.buses if bus.load_kw and not bus.source]
        count = round(len(loads) / 4)
        advice = jt.advise(grid, count=count, samples=_READINGS, meters=meters, switches_only=switches_only)
        errors = _by_pandapower(seed) if foreign else _by_sweep(grid, meters, seed, switches_only)
        totals = np.zeros(3)
        for run in range(runs):
            drawn = np.random.default_rng([seed, run, 3]).choice(loads, count, replace=False).tolist()
            choices = advice.meters["bus"].to_list(), drawn, rule_of_thumb(grid, loads, count)
            totals += [errors(run, buses) for buses in choices]
        found = dict(zip(("advised", "random", "rule"), totals / runs, strict=True))
        predicted = advice.meters["expected_errors"].iloc[-1]
        yield {"row": row, "meters": count, "runs": runs, "predicted": predicted, **found}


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


def _by_sweep(
    grid: jt.Grid, meters: str, seed: int, switches_only: bool
) -> Callable[[int, Sequence[str]], int]:
    """`posterior` on uniformly random trees, as `jaxtopo sweep --own-loads` runs it."""
    scenario = jt.Scenario(
        grid, meters=meters, households=homes(), own_loads=True, phases=1, switches_only=switches_only
    )
    method = jt.PosteriorMethod(
        prior=jt.BernoulliPrior(np.where(grid.switch, 0.5, 1)) if switches_only else None
    )

    @eqx.filter_jit
    def errors(run: Int[Array, ""], read: Bool[Array, " buses"]) -> Int[Array, ""]:
        case = scenario.case(jax.random.fold_in(jax.random.key(seed), run), _READINGS - 1)
        readings = case.readings.map(lambda voltage: jnp.where(read[None], voltage, jnp.nan))
        found = method(eqx.tree_at(lambda old: old.readings, case, readings))
        return jnp.sum(found.b != case.truth)

    return lambda run, buses: int(errors(jnp.asarray(run), jnp.asarray(np.isin(grid.bus_names, buses))))


def _by_pandapower(seed: int) -> Callable[[int, Sequence[str]], int]:
    """`verify`, where two open points have moved and the lengths are 30% off."""

    def errors(run: int, buses: Sequence[str]) -> int:
        with tempfile.TemporaryDirectory() as folder:
            trial = exported(Case33Cases(_READINGS).solve(seed, run, Path(folder)), Export(), seed, run)
            lines = jt.verify(trial.grid, trial.readings[["time", *buses]], topology="radial").lines
        return int((lines["closed"] != lines["name"].map(trial.truth)).sum())

    return errors
