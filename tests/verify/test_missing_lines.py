"""A closed line that the records lack: what it costs, where it is looked for, and the doubt that is left."""

from dataclasses import replace

import jax
import numpy as np
import pytest

import jaxtopo as jt
from jaxtopo.analyses.common.posing import Study
from jaxtopo.analyses.common.solving import Solution, posed
from jaxtopo.analyses.verify.transfers import transfer_costs
from jaxtopo.constants import CONSTANTS
from jaxtopo.inference.weighing import Weighed
from jaxtopo.likelihoods.field.problem import pack
from jaxtopo.physics.linear import Kind
from tests import examples, street


@pytest.mark.parametrize(("phases", "powers"), [(["abc"], False), ("abc", True), (["ab", "c"], False)])
def test_a_transfer_costs_what_the_whole_covariance_with_that_line_does(phases, powers):
    rng, grid = np.random.default_rng(0), street.GRID
    grid = jt.Grid(grid.buses, [replace(line, prior=0.9) for line in grid.lines])
    meters = tuple(jt.Meter(bus + phase, bus, phase) for bus in "acdeghik" for phase in phases)
    voltage, power = 1 + 1e-3 * rng.standard_normal((40, len(meters))), rng.gamma(4, 5, (40, len(meters)))
    readings = jt.Readings(voltage, p_kw=power if powers else None)
    study = Study(grid, jt.LoadSpectrum.from_grid(grid), readings, meters)
    pool = posed(study, study.series())
    network, impedance = pool.layout.network, 0.01 + 0.02j

    def solution(network, opened=None):
        layout = pool.layout._replace(network=network)
        problem = jax.device_get(pack(layout, pool.series, 32))
        problem, b = problem.at(np.cos(np.arange(len(problem.spread))) / 2), problem.rest.copy()
        if opened is not None:
            b[opened], b[len(network.line) - 1] = 0, 1
        return Solution(study, pool._replace(layout=layout), problem, None, Weighed(b[None], *7 * [None]))

    def cost(one):
        squares = (one.residuals * (one.precision @ one.residuals)).sum(axis=(1, 2))
        return (squares - one.problem.window.counts * np.linalg.slogdet(one.precision)[1])[1:].sum() / 2

    node = {grid.bus_names[bus]: node for node, bus in enumerate(network.bus) if bus >= 0}
    for line, *ends in [("l2", "e", "k"), ("l0", "c", "i"), ("l7", "h", "a")]:
        link, ends = network.link[grid.line_index(line)], [node[end] for end in ends]
        longer = network.with_links(np.array([ends]), np.array([impedance]), Kind.SPARE)
        stretched = impedance * solution(longer).variances.stretch[len(network.line)]
        (found,) = transfer_costs(solution(network), np.array([[link, *ends]]), stretched)
        assert abs(found) > 1
        assert found == pytest.approx(cost(solution(longer, link)) - cost(solution(longer)), rel=1e-6)


# The switch l3 is on no loop, and lies between buses that have neither load nor meter.
_LINES = "s-a a-b b-x x-y y-c c-d d-e s-f f-g g-h h-i"


def _radial(more=""):
    grid = examples.grid_of(_LINES + more, opened=[])
    buses = [replace(bus, load_kw=0.0, load_kvar=0.0) if bus.name in "xy" else bus for bus in grid.buses]
    return jt.Grid(buses, [replace(line, switch=line.name in ("l3", "l8")) for line in grid.lines])


def _readings(real, opened):
    return street.export(288, {0: opened}, grid=real, unloaded="xy").drop(columns=["x", "y"])


def test_a_switch_on_no_recorded_loop_can_be_open():
    result = jt.verify(_radial(), _readings(_radial(" e-i"), ["l3"]), switches_only=True)
    assert result.lines.set_index("name").verdict["l3"] != "confirmed"
    assert {*result.missing_lines[0][:2]} & {"e", "i"}


def test_no_line_that_could_be_open_is_surer_than_that_none_is_missing():
    result = jt.verify(_radial(), _readings(_radial(), []), switches_only=True)
    lines = result.lines.set_index("name")
    assert result.fit == "good" and (lines.verdict == "confirmed").all() and not result.missing_lines
    assert (lines.probability.drop(["l3", "l8"]) == 1).all()
    doubt = (1 - lines.probability).sum()
    assert doubt == pytest.approx(CONSTANTS.missing_line * CONSTANTS.unfound, rel=0.1)
