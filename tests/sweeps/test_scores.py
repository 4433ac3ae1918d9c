import numpy as np
import pytest
from scipy import stats

from jaxtopo import InputError
from jaxtopo.scoring.intervals import share_interval
from jaxtopo.scoring.measures import LineRecords
from jaxtopo.sweeps.chunks import Chunk
from jaxtopo.sweeps.results import Tally, mean_interval


@pytest.mark.parametrize(("hits", "runs"), [(0, 1), (0, 50), (17, 50), (50, 50)])
def test_share_interval_is_wilsons(hits, runs):
    expected = stats.binomtest(hits, runs).proportion_ci(method="wilson")
    assert share_interval(hits, runs) == pytest.approx(tuple(expected), abs=1e-12)


@pytest.mark.parametrize("chance", [0.002, 0.02, 0.2, 0.8])
def test_mean_interval_covers_whether_errors_are_rare_or_common(chance):
    errors = 2 * np.random.default_rng(0).binomial(5, chance, (2000, 50))
    _, low, high = np.transpose([mean_interval(np.bincount(row, minlength=41)) for row in errors])
    assert 0.93 < np.mean((low <= 10 * chance) & (10 * chance <= high)) < 0.995


def test_no_converged_run_is_an_error_not_a_nan():
    b, no = np.ones((3, 5), bool), np.zeros(3, bool)
    tally = Tally(0, LineRecords(b[0], b[0]), None, keep_runs=False)
    tally.add(Chunk(b, no, [{"b": b, "ok": ~no}], np.zeros(1), np.zeros(1)))
    with pytest.raises(InputError, match="none of the 3 runs"):
        tally.result("any", 6, ())
