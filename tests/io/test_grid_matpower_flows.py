"""MATPOWER cases, judged by the power flow of PYPOWER, its port to Python."""

import numpy as np
import pytest

from jaxtopo.io.grids import import_grid
from tests.flows import voltages

pypower = pytest.importorskip("pypower.api")
pytestmark = pytest.mark.usefixtures("quick_compiles")

BUSES = 9


def random_case(seed):
    """A meshed case on several voltages, with taps, shifts, shunts, open branches and an isolated bus.

    Its first two buses are sources. The next are of type 3 and 2 with no generator running, then of type 2
    and 1 with one. All seeds give as many buses, lines and loads, so that the power flow is compiled once.
    """
    rng, n = np.random.default_rng(seed), BUSES
    numbers, kinds = rng.permutation(40)[: n + 1] + 1, [3, 3, 3, 2, 2, *[1] * (n - 5), 4]
    bus = np.zeros((n + 1, 13))
    bus[:, [0, 1, 7, 9]] = np.c_[numbers, kinds, np.ones(n + 1), rng.choice([20, 20, 10, 0], n + 1)]
    bus[:, 2:6], bus[:2, 8] = rng.uniform([-0.2, 0, 0, -0.3], [1, 0.3, 0.05, 0.3], (n + 1, 4)), rng.random(2)
    at, status = [0, 0, 1, 1, 2, 3, 4, 5, n], [1, 0, 1, 1, 0, -1, 1, 1, 1]
    gen = np.zeros((len(at), 21))
    gen[:, [0, 1, 5, 7]] = np.c_[numbers[at], rng.random(len(at)), rng.uniform(1, 1.04, len(at)), status]
    gen[3, 5], gen[:, 3:5] = gen[2, 5], [9, -9]
    pairs = [(rng.integers(i), i) for i in range(1, n + 1)] + [rng.permutation(n)[:2] for _ in range(3)]
    branch = np.zeros((len(pairs), 13))
    branch[:, :2] = rng.permuted(numbers[np.array(pairs)], axis=1)
    branch[:, 2:5] = rng.uniform(0.002, 0.02, (len(pairs), 3))
    branch[:, 8] = rng.choice([0, 0, 0.975, 1.02], len(pairs))
    branch[:, 9] = rng.choice([0, 0, 2, -1], len(pairs))
    branch[:, 10] = [*[1] * n, 0, *rng.integers(2, size=2)]
    return {"version": "2", "baseMVA": rng.choice([10.0, 30.0]), "bus": bus, "gen": gen, "branch": branch}


@pytest.mark.parametrize("seed", range(16))
def test_random_cases_have_pypowers_states_and_voltages(write, seed):
    case = random_case(seed)
    matrices = (
        f"mpc.{key} = [{';'.join(' '.join(map(repr, row)) for row in np.atleast_2d(case[key]).tolist())}];"
        for key in ("baseMVA", "bus", "gen", "branch")
    )
    grid = import_grid(write("\n".join(matrices), "case.m")).grid
    ours = voltages(grid, case["bus"][:BUSES, 0].astype(int))[:, 0]
    # A generator that is set to the voltage which it has without reactive power gives none.
    case["gen"][6, 5] = abs(ours[4])
    solved, success = pypower.runpf(case, pypower.ppoption(VERBOSE=0, OUT_ALL=0, PF_TOL=1e-11))
    assert success
    assert abs(solved["gen"][6, 2]) < 1e-5
    carrying = np.flatnonzero(solved["branch"][:, 13]) + 1
    assert [line.name for line in grid.lines if line.closed] == [f"branch:{row}" for row in carrying]
    magnitudes, degrees = solved["bus"][:BUSES, [7, 8]].T
    np.testing.assert_allclose(ours, magnitudes * np.exp(1j * np.radians(degrees)), atol=1e-8, rtol=0)
