"""The likelihood in three phases: against dense nodal analysis, and against OpenDSS's own power flow."""

from dataclasses import replace

import equinox as eqx
import jax
import numpy as np
import pytest

import jaxtopo as jt
from jaxtopo.grid.reduction import reduced
from jaxtopo.io.grids import import_grid
from tests import phase_oracle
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
_PLACES = "a.a b.ab c.abc c. d.c e.b e.b f.a f.bc g.ab g.a h.ca h.c s.b d.ca"
METERS = [jt.Meter(f"m{i}", *place.split(".")) for i, place in enumerate(_PLACES.split())]
NO_LOADS = jax.tree.map(np.zeros_like, jt.LoadSpectrum.from_grid(GRID))


@pytest.fixture(autouse=True)
def true_clocks(monkeypatch):
    monkeypatch.setattr("jaxtopo.likelihoods.field.window.align_clocks", lambda values, _: values)


@eqx.filter_jit
def terms(likelihood, variances, b):
    return likelihood.terms(likelihood.core(variances), b)


def topology(opened):
    return 1.0 * ~np.isin(np.arange(GRID.n_lines), opened)


@pytest.mark.parametrize(
    ("form", "topologies"),
    [
        (jt.RadialFieldLikelihood, [(4, 8, 10), (1, 8, 10), (0, 4, 10), (3, 8, 5), (1, 0, 10)]),
        (jt.FieldLikelihood, [(4, 8, 10), (8, 10), (4, 10), (10,), (4, 8)]),
    ],
)
def test_the_elimination_is_the_gaussian_of_nodal_analysis(form, topologies):
    rng = np.random.default_rng(0)
    voltage = 0.98 + 0.002 * rng.standard_normal((9, len(METERS)))
    voltage[:, -1] = np.nan
    p, q = rng.gamma(4, 5, (2, *voltage.shape))
    likelihood = form(GRID, NO_LOADS, jt.Readings(voltage, p_kw=p, q_kvar=q), meters=METERS)
    variances = dense.random_variances(GRID, likelihood, len(METERS))
    found, expected = [], []
    for b in map(topology, topologies):
        state = jt.Grid(
            GRID.buses, [replace(one, closed=bool(on)) for one, on in zip(GRID.lines, b, strict=True)]
        )
        expected.append(dense.cost(dense.ThreePhases(state), METERS, voltage, np.hstack([p, q]), variances))
        found.append(
            terms(likelihood, variances, b).sum() + 0.5 * np.log(2 * np.pi) * np.isfinite(voltage).sum()
        )
    assert np.ptp(expected) > 10
    np.testing.assert_allclose(found[:-1], expected[:-1], rtol=1e-6)
    # Around a loop through one phase, the weak links that stand for the other two carry a little.
    np.testing.assert_allclose(found[-1], expected[-1], atol=0.2 if form is jt.FieldLikelihood else 1e-4)

    stranded = terms(likelihood, variances, topology((1, 2, 8))).sum()
    assert np.isfinite(stranded) and stranded > terms(likelihood, variances, topology((1, 10, 8))).sum() + 20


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

    def unexplained(power):
        readings = jt.Readings(np.array(voltage), p_kw=power[0], q_kvar=power[1])
        loads = jax.tree.map(np.zeros_like, jt.LoadSpectrum.from_grid(grid))
        likelihood = jt.RadialFieldLikelihood(grid, loads, readings, meters=meters)
        random = dense.random_variances(grid, likelihood, len(meters))
        noise = np.ones(random.noise.shape)
        noise[0] = 1e20
        exact = jax.tree.map(np.zeros_like, random)._replace(
            noise=noise, loading=random.loading, stretch=random.stretch
        )
        return np.sqrt(terms(likelihood, exact, 1.0 * grid.recorded)[1])

    assert unexplained(power) < 0.02 * unexplained(0 * power)


def test_a_meter_on_a_phase_that_its_bus_lacks_is_refused():
    readings = jt.Readings(np.ones((9, 1)))
    with pytest.raises(jt.InputError, match='meter "m" is on phase a, but bus "e" has only b'):
        jt.FieldLikelihood(GRID, None, readings, meters=[jt.Meter("m", "e", "a")])
    with pytest.raises(jt.InputError, match="a column for each meter"):
        jt.FieldLikelihood(GRID, None, readings, meters=METERS)


def test_a_reduced_grid_has_the_same_voltages():
    needed = np.isin(GRID.bus_names, ["c", "g"])
    buses = [
        replace(bus, load_kw=90.0 * keep, loads=[jt.Load("ab", 1)])
        for bus, keep in zip(GRID.buses, needed, strict=True)
    ]
    radial = jt.Grid(buses[:-1], [one for one in GRID.lines if one.closed])
    smaller, kept, _ = reduced(radial, needed[:-1], np.ones(radial.n_lines, bool))
    assert set(smaller.bus_names) == set(np.array(radial.bus_names)[kept]) == set("sabcg")
    before, after = map(phase_oracle.power_flow, (radial, smaller))
    assert abs(before["g", "a"]) < 0.99
    np.testing.assert_allclose(list(after.values()), [before[node] for node in after], atol=1e-9)
