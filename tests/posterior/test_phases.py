"""The likelihood in three phases: against dense nodal analysis, and against OpenDSS's own power flow."""

from dataclasses import replace

import jax
import numpy as np
import pytest

import jaxtopo as jt
from jaxtopo.io.grids import import_grid
from jaxtopo.physics.linear import linearized
from tests.posterior import dense

pytestmark = pytest.mark.usefixtures("quick_compiles")


def line(name, ends, start="abc", end=None, ratio=None, closed=True):
    size, rng = len(end or start), np.random.default_rng(int(name[1:]))
    mutual = rng.uniform(0.1, 0.2, (size, size)) * (0.5 + 1j)
    ohms = mutual + mutual.T + np.diag(rng.uniform(0.3, 0.6, size) * (1 + 1j))
    wiring = jt.Wiring(start, end or start, ohms, ratio=ratio)
    return jt.Line(name, *ends, 0.4, 0.5, closed=closed, switch=not closed, wiring=wiring)


DELTA_WYE = (np.eye(3) - np.roll(np.eye(3), 1, axis=1)) / np.sqrt(3)
GRID = jt.Grid(
    [jt.Bus(name, 4.16, source=name in "st") for name in "sabcdefght"],
    [
        line("l0", "sa"),
        line("l1", "ba"),
        line("l2", "bc"),
        line("l3", "ad"),
        line("l4", "dc", closed=False),
        line("l5", "be", "b"),
        line("l6", "df", ratio=DELTA_WYE),
        line("l7", "eg", "b", "ab", [[1], [-1]]),
        line("l8", "tb", closed=False),
        line("l9", "ch", "ca"),
        line("l10", "de", "b", closed=False),
    ],
)
_PLACES = "a.a b.ab c.abc c. d.c e.b f.a f.b f.bc g.ab g.a h.ca h.c s.b d.ca"
METERS = [jt.Meter(f"m{i:02}", *place.split(".")) for i, place in enumerate(_PLACES.split())]
NO_LOADS = jax.tree.map(np.zeros_like, jt.LoadSpectrum.from_grid(GRID))


def topology(opened):
    return 1.0 * ~np.isin(np.arange(GRID.n_lines), opened)


@pytest.mark.parametrize(
    ("loops", "topologies"),
    [
        (0, [(4, 8, 10), (1, 8, 10), (0, 4, 10), (3, 8, 5), (1, 0, 10)]),
        (3, [(4, 8, 10), (8, 10), (4, 10), (10,), (4, 8)]),
    ],
)
def test_both_evaluators_give_the_gaussian_of_nodal_analysis(loops, topologies):
    voltage = 0.98 + 0.002 * np.random.default_rng(0).standard_normal((9, len(METERS)))
    voltage[:, -1] = np.nan
    layout, problems = dense.both_ways(GRID, NO_LOADS, jt.Readings(voltage), METERS, loops)
    model, premises = dense.random_model(problems[0], len(METERS), 3), layout.customers.premises
    assert len(set(premises)) < len(premises)
    states = np.array([*map(topology, topologies), topology((1, 2, 8)), topology((1, 10, 8))])
    grids = (
        jt.Grid(GRID.buses, [replace(one, closed=bool(on)) for one, on in zip(GRID.lines, b, strict=True)])
        for b in states[:-2]
    )
    expected = [dense.cost(dense.ThreePhases(grid), METERS, premises, *model) for grid in grids]
    assert np.ptp(expected) > 10
    for problem in problems:
        *found, stranded, supplied = dense.costs(problem, dense.cut_to(model, problem), states)
        np.testing.assert_allclose(found[:-1], expected[:-1], rtol=1e-6)
        # Around a loop through one phase, the weak links that stand for the other two carry a little.
        np.testing.assert_allclose(found[-1], expected[-1], atol=0.2 if loops else 1e-4)
        assert np.isfinite(stranded) and stranded > supplied + 10


@pytest.mark.parametrize(
    "script", ["ieee13/IEEE13Nodeckt.dss", "ieee37/ieee37.dss", "ieee123/IEEE123Switches.dss"]
)
def test_the_sensitivities_are_finite_differences_of_opendss(data, script):
    dss = pytest.importorskip("opendssdirect").NewContext()
    dss.Basic.AllowChangeDir(False)
    path = data / "data/opendss" / script
    imported = import_grid(path)
    grid = imported.grid
    lines = [
        text
        for text in path.read_text().splitlines()
        if not text.lower().lstrip().startswith(("show", "plot"))
    ]
    dss.Basic.DataPath(str(path.parent))
    dss.Text.Commands("\n".join(lines))
    dss.Text.Commands("BatchEdit Load..* enabled=no\nBatchEdit Capacitor..* enabled=no\nVsource.source.pu=1")
    dss.Text.Commands("BatchEdit Transformer..* wdg=2 tap=1\nSet controlmode=off tolerance=1e-9")
    places = {(bus, one.phase[:2]) for bus in grid.buses for one in bus.loads}
    meters = [
        jt.Meter(f"m{i}", *place) for i, place in enumerate(sorted((bus.name, at) for bus, at in places))
    ]
    nodes = [[f"{meter.bus}.{'abc'.index(phase) + 1}" for phase in meter.phase] for meter in meters]
    bases = np.array([imported.volts[meter.bus] * np.sqrt(2 * len(meter.phase) - 1) for meter in meters])
    for meter, at, base in zip(meters, nodes, bases, strict=True):
        where = ".".join([meter.bus, *(node[-1] for node in at)])
        dss.Text.Command(f"New Load.{meter.name} bus1={where} phases=1 kv={base / 1000} vminpu=0.5 vmaxpu=2")

    power = np.random.default_rng(0).uniform(-2, 2, (2, 9, len(meters)))
    voltage = []
    for kw, kvar in power.swapaxes(0, 1):
        for meter, p, q in zip(meters, kw, kvar, strict=True):
            dss.Text.Command(f"Edit Load.{meter.name} kw={p} kvar={q}")
        dss.Text.Command("solve")
        volts = dict(
            zip(dss.Circuit.AllNodeNames(), np.array(dss.Circuit.AllBusVolts()).view(complex), strict=True)
        )
        voltage.append([abs(volts[at[0]] - sum(volts[node] for node in at[1:])) for at in nodes] / bases)

    loads = jax.tree.map(np.zeros_like, jt.LoadSpectrum.from_grid(grid))
    problem = jax.device_get(
        jt.RadialFieldLikelihood(grid, loads, jt.Readings(np.array(voltage)), meters=meters).problem
    )
    variances = problem.variances()
    exact = variances._replace(service=0 * variances.service, ratio=0 * variances.ratio)
    response, count = problem.evaluator.response(problem.rest, problem.scale, 0)(exact), len(meters)
    drop = (
        response.active[:count, :count] @ power[0].T + response.reactive[:count, :count] @ power[1].T
    ) / 1000
    squared = np.array(voltage).T ** 2
    assert np.linalg.norm(np.diff(squared + drop)) < 0.02 * np.linalg.norm(np.diff(squared))


def test_a_meter_on_a_phase_that_its_bus_lacks_is_refused():
    readings = jt.Readings(np.ones((9, 1)))
    with pytest.raises(jt.InputError, match='meter "m" is on phase a, but bus "e" has only b'):
        jt.FieldLikelihood(GRID, None, readings, meters=[jt.Meter("m", "e", "a")])
    with pytest.raises(jt.InputError, match="a column for each meter"):
        jt.FieldLikelihood(GRID, None, readings, meters=METERS)


def test_a_reduced_grid_has_the_same_sensitivities():
    radial = jt.Grid(GRID.buses[:-1], [one for one in GRID.lines if one.closed])
    whole, needed = linearized(radial, 3), [radial.bus_index(name) for name in "cg"]
    smaller, anchor, onward = whole.reduced(np.isin(np.arange(len(whole.bus)), needed), ~whole.on_tree)
    assert {radial.bus_names[bus] for bus in smaller.bus if bus >= 0} == set("sbcg")

    def impedances(network, buses):
        paths = network.paths[buses]
        return np.einsum("apkq,kqr,bskr->apbs", paths, network.impedance[:, :2].sum(axis=1), paths.conj())

    np.testing.assert_allclose(impedances(smaller, anchor[needed]), impedances(whole, needed), atol=1e-12)
    # Behind the delta winding, a phase reads the difference of two.
    assert smaller.bus[anchor[radial.bus_index("f")]] == radial.bus_index("s")
    np.testing.assert_allclose(
        np.sort(np.abs(onward[radial.bus_index("f"), 0])), [0, *2 * [3**-0.5]], atol=1e-9
    )
