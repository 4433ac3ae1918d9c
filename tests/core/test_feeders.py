"""The bundled three-phase feeders, the random ones, and the single-phase equivalent of a run."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxtopo as jt
from jaxtopo.io.grids import import_grid
from tests import examples

pytestmark = pytest.mark.usefixtures("quick_compiles")

SCRIPTS = {"13": "ieee13/IEEE13Nodeckt.dss", "37": "ieee37/ieee37.dss", "123": "ieee123/IEEE123Switches.dss"}


@pytest.mark.parametrize(
    ("name", "kw", "trees"), [("13", 3466, 20), ("37", 2457, 14_484), ("123", 3490, 524_778)]
)
def test_the_totals_are_the_published_ones_and_the_tables_lose_nothing(name, kw, trees):
    grid = jt.feeder(f"ieee{name}-3ph")
    assert grid.bus_values("load_kw").sum() == kw and grid.count_trees() == trees and grid.unbalanced
    again = jt.read_grid(jt.grid_tables(grid))
    assert (again.bus_phases, again.line_names) == (grid.bus_phases, grid.line_names)
    assert len(again.tap_changers) == len(grid.tap_changers)


@pytest.mark.parametrize("name", ["37", "123"])
def test_three_phase_lines_have_the_single_phase_feeders_impedance(name):
    plain, grid = jt.feeder(f"ieee{name}"), jt.feeder(f"ieee{name}-3ph")
    own = [line for line in grid.lines if not line.regulator and line.wiring.to_phases == "abc"]
    theirs = [plain.lines[plain.line_index(line.name)] for line in own]
    assert len(own) >= 40
    assert_allclose(
        *([(one.r_ohm, one.x_ohm, one.closed) for one in lines] for lines in (own, theirs)), rtol=2e-3
    )


@pytest.mark.parametrize("name", SCRIPTS)
def test_the_regulated_voltages_are_those_of_opendss(name, data, dss):
    path, grid = data / "data/opendss" / SCRIPTS[name], jt.feeder(f"ieee{name}-3ph")
    theirs = import_grid(path).grid
    dss.Text.Commands(f'clear\nredirect "{path}"\nset controlmode=off')
    # The same taps, and no substation transformer, which the published results leave out.
    for (_, ours), (_, changer) in zip(
        *(sorted(one.tap_changers, key=_place(one)) for one in (grid, theirs)), strict=True
    ):
        dss.RegControls.Name(changer.name)
        dss.Text.Command(
            f"Transformer.{dss.RegControls.Transformer()}.taps=[1 {ours.tap}] xhl=0.001 %loadloss=0.001"
        )
    dss.Text.Commands("Transformer.subxf.xhl=0.001 %rs=[0.0001 0.0001]\n" * (name == "37") + "solve")
    found = np.asarray(jt.three_phase_flow(grid, grid.recorded).voltage_pu[0])
    for bus, load in grid.loads:
        dss.Circuit.SetActiveBus(bus)
        volts = dict(zip(dss.Bus.Nodes(), np.array(dss.Bus.PuVoltage()).view(complex), strict=True))
        phases = [*map("abc".index, load.phase)]
        ours, expected = found[grid.bus_index(bus), phases], [volts[phase + 1] for phase in phases]
        across = (abs(np.subtract.reduce(one)) / (2 * len(one) - 1) ** 0.5 for one in (ours, expected))
        # Here the switches of IEEE 123 have some impedance.
        assert_allclose(*across, atol=0.011 if name == "123" else 0.002)


def _place(grid):
    return lambda pair: (grid.lines[grid.line_index(pair[0])].from_bus, pair[1].phase)


@pytest.mark.parametrize(("buses", "ties"), [(4, 0), (4, 1), (9, 15), (24, 3), (100, 8)])
def test_random_feeders_are_radial_as_recorded_and_bring_each_load_its_phase(buses, ties):
    for seed in range(5):
        grid = jt.random_feeder(seed, buses=buses, ties=ties)
        assert (grid.n_buses, grid.n_loops, grid.recorded.sum()) == (buses, ties, buses - 1)
        assert len({*map(frozenset, grid.ends.tolist())}) == grid.n_lines
        assert set(grid.graph.chords) == set(np.flatnonzero(~grid.recorded))
        assert all(load.phase in grid.bus_phases[grid.bus_index(bus)] for bus, load in grid.loads)
        assert (
            grid
            == jt.random_feeder(seed, buses=buses, ties=ties)
            != jt.random_feeder(9, buses=buses, ties=ties)
        )
        flow = jt.three_phase_flow(grid, grid.recorded)
        assert flow.converged.all() and np.abs(flow.voltage_pu)[flow.voltage_pu != 0].min() > 0.8


@pytest.mark.parametrize("options", [{"buses": 3}, {"ties": -1}, {"buses": 4, "ties": 2}])
def test_impossible_random_feeders_are_refused(options):
    with pytest.raises(jt.InputError, match="feeder"):
        jt.random_feeder(0, **options)


def test_a_bus_of_the_equivalent_reads_the_mean_of_its_phases_or_what_lies_between_its_neighbours():
    grid = examples.grid_of("s-a a-b b-c")
    meters = tuple(jt.Meter(f"{bus}{phase}", bus, phase) for bus in "ac" for phase in "abc")
    voltage = np.array([[0.99, 0.98, 0.97, 0.96, 0.93, 0.9]] * 2)
    rest = {"load_statistics": None, "load_spectrum": None, "key": None, "truth": None, "converged": True}
    case = jt.Case(grid, 0, jt.Readings(voltage), noise_variance=np.zeros(6), meters=meters, **rest)
    _, near, far = np.hypot(*grid.impedance_pu)
    found = case.single_phase().readings.voltage_pu[0, [*map(grid.bus_index, "abc")]]
    assert_allclose(found, [0.98, 0.98 - 0.05 * near / (near + far), 0.93])


def test_the_papers_methods_beat_a_guess_in_three_phases_where_every_phase_has_a_meter():
    loads, small = tuple(jt.Load(phase, 30) for phase in "abc"), examples.SMALL
    grid = jt.Grid([jt.Bus(**vars(bus) | {"loads": loads}) for bus in small.buses], small.lines)
    names = ["random", "inverse-covariance", "simplified", "detailed", "map"]
    guess, *others = jt.sweep(jt.Scenario(grid, phases=3), names, runs=8, samples=50)
    assert all(one.mean_line_errors < guess.mean_line_errors / 2 and not one.failed_runs for one in others)
