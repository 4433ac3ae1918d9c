"""Which buses are verified together, and what a network borrows from the others."""

import networkx as nx
import numpy as np
import pytest

import jaxtopo as jt
from jaxtopo.fleet.parts import Parts
from jaxtopo.fleet.splitting import split
from jaxtopo.priors import default_probabilities
from tests.fleet import streets

pytestmark = pytest.mark.quick


def utility(rng, transformers=5, ties=6):
    """A medium-voltage ring, transformers with random feeders, and ties anywhere at low voltage."""
    buses = [jt.Bus(f"mv{i}", 20, source=i == 0) for i in range(transformers + 1)]
    lines = [
        jt.Line(f"ring{i}", f"mv{i}", f"mv{(i + 1) % len(buses)}", 1, 1, closed=i != 2)
        for i in range(len(buses))
    ]
    low = []
    for i in range(1, transformers + 1):
        buses.append(jt.Bus(f"t{i}", 0.4))
        lines.append(jt.Line(f"T{i}", f"mv{i}", f"t{i}", 1, 9, transformer=True))
        for feeder in range(rng.integers(1, 5)):
            names = [f"t{i}f{feeder}b{j}" for j in range(rng.integers(5, 30))]
            buses += [jt.Bus(name, 0.4, load_kw=rng.uniform(1, 2)) for name in names]
            above = [f"t{i}", *(names[rng.integers(j)] for j in range(1, len(names)))]
            lines += [jt.Line(f"l{name}", up, name, 0.1, 0.1) for up, name in zip(above, names, strict=True)]
            low += names
    for tie in range(ties):
        first = rng.integers(len(low) - 30)
        lines.append(
            jt.Line(f"tie{tie}", low[first], low[first + rng.integers(1, 30)], 0.1, 0.1, closed=False)
        )
    return jt.Grid(buses, lines)


def split_of(grid):
    return split(grid, default_probabilities(grid.lines), 1 * (grid.bus_values("load_kw") > 0))


@pytest.mark.parametrize("seed", range(25))
def test_no_loop_is_cut_and_no_load_is_lost(seed):
    grid = utility(np.random.default_rng(seed), ties=seed % 7)
    found = split_of(grid)
    assert len(set(found.names)) == len(found.names) > 1
    assert (found.bus_owner >= 0).all() and (found.line_owner >= 0).all()
    graph = nx.Graph((one.from_bus, one.to_bus, {"line": i}) for i, one in enumerate(grid.lines))
    for block in nx.biconnected_component_edges(graph):
        assert len({found.line_owner[graph.edges[ends]["line"]] for ends in block}) == 1

    recorded, parts = (
        nx.bfs_tree(nx.Graph((a.from_bus, a.to_bus) for a in grid.lines if a.closed), "mv0"),
        Parts(found),
    )
    kw = dict(zip(grid.bus_names, grid.bus_values("load_kw"), strict=True))
    for network in range(len(found.names)):
        part = parts.of([network]).grid
        own = {grid.line_names[line] for line in found.lines_of[network]}
        assert own <= set(part.line_names)
        assert all(line.prior == 1 for line in part.lines if line.name not in own)
        tops = [
            b for a, b in recorded.edges if {a, b} <= {*part.bus_names} and part.source[part.bus_index(a)]
        ]
        beyond = sum(kw[bus] for top in tops for bus in {top, *nx.descendants(recorded, top)})
        assert part.bus_values("load_kw").sum() == pytest.approx(beyond)


def test_the_ring_reads_a_few_meters_behind_each_transformer():
    found = split_of(grid := utility(np.random.default_rng(0), ties=0))
    read = np.array(grid.bus_names)[Parts(found).of([found.bus_owner[0]]).read]
    behind = [name[:2] for name in read if "f" in name]
    assert sorted(behind) == sorted(4 * ["t1", "t2", "t3", "t4", "t5"])


def test_networks_that_share_no_bus_are_apart_and_a_single_feeder_is_whole():
    assert split_of(streets.GRID).names == ("ns", "os", "ps")
    assert [len(split_of(jt.feeder(name)).names) for name in ("ieee37", "ieee123")] == [1, 1]
    assert len(split_of(utility(np.random.default_rng(1), transformers=1, ties=0)).names) == 1


@pytest.mark.parametrize(("prior", "count"), [(0.0, 3), (None, 2)])
def test_a_tie_joins_two_networks_unless_it_is_surely_open(prior, count):
    tie = jt.Line("tie", "ne", "oe", 1, 1, closed=False, prior=prior)
    assert len(split_of(jt.Grid(streets.GRID.buses, (*streets.GRID.lines, tie))).names) == count


def test_service_transformers_are_no_networks(data):
    pytest.importorskip("opendssdirect")
    with pytest.warns(UserWarning):
        assert len(split_of(jt.read_grid(data / "data/opendss/ckt5/Master_ckt5.dss")).names) == 1


def test_transformers_without_recorded_streets_stay_together():
    buses = [jt.Bus("mv", 20, source=True), *(jt.Bus(f"t{i}", 0.4) for i in range(12))]
    grid = jt.Grid(buses, [jt.Line(bus.name, "mv", bus.name, 1, 3) for bus in buses[1:]])
    assert split(grid, default_probabilities(grid.lines), 20 * ~grid.source).names == ("mv",)
