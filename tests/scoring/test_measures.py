"""The measures against scikit-learn and against cases worked by hand."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn import metrics
from sklearn.calibration import calibration_curve

from jaxtopo.scoring.measures import LineRecords, MeterRecords, line_counts, meter_counts
from jaxtopo.scoring.totals import Measures, Totals, differences


def totals_of(truth, probability, recorded=None, movable=None, ok=None):
    truth, probability = np.asarray(truth, bool), np.asarray(probability, float)
    every = np.ones(truth.shape[1], bool)
    records = LineRecords(*(every if one is None else np.array(one, bool) for one in (recorded, movable)))
    ok = np.ones(len(truth), bool) if ok is None else np.array(ok)
    totals = Totals()
    totals.add(np.arange(len(truth)), line_counts(records, truth, probability > 0.5, probability, ok))
    return totals


def measures(*arguments, **options):
    return Measures(**totals_of(*arguments, **options).measures())


@pytest.mark.parametrize("seed", range(3))
def test_losses_and_errors_are_scikit_learns(seed):
    rng = np.random.default_rng(seed)
    probability = rng.uniform(0.001, 0.999, (40, 7))
    truth = rng.random(probability.shape) < 0.7
    found, flat = measures(truth, probability), (truth.ravel(), probability.ravel())
    assert found.log_loss == pytest.approx(7 * metrics.log_loss(*flat))
    assert found.brier == pytest.approx(7 * metrics.brier_score_loss(*flat))
    assert found.mean_line_errors == pytest.approx(7 * metrics.hamming_loss(truth, probability > 0.5))


def test_the_table_of_calibration_is_scikit_learns():
    rng = np.random.default_rng(0)
    probability = rng.uniform(0.7, 0.9, (50, 4))
    truth = rng.random(probability.shape) < 0.6
    (right,), (stated,) = calibration_curve(truth.ravel(), probability.ravel(), n_bins=1)
    (row,) = measures(truth, probability).calibration
    assert (row.kind, row.low, row.high, row.count) == ("lines", 0.7, 0.9, 200)
    assert_allclose([row.wrong / 200, row.expected / 200], [1 - right, 1 - stated])


def test_verdicts_are_counted_by_kind():
    found = measures(
        truth=[[1, 0, 1, 1, 0, 1, 0, 1]],
        probability=[[1.0, 0.05, 0.01, 0.99, 0.99, 0.9, 1.0, 0.5]],
        movable=[0, 1, 1, 1, 1, 1, 0, 1],
    )
    assert (found.verdicts, found.wrong_verdicts, found.undetermined, found.misled) == (6, 3, 2, 1)
    assert (found.differs, found.wrong_differs) == (2, 1)
    # The first line could not be open and is not counted. The seventh could not either, yet it is.
    assert (found.confirmed, found.wrong_confirmed) == (3, 2)
    assert found.log_loss == pytest.approx(-np.log([1, 0.95, 0.01, 0.99, 0.01, 0.9, 1e-6, 0.5]).sum())
    assert found.log_loss_interval is None


def test_a_method_that_knows_the_truth_scores_zero():
    truth = np.random.default_rng(0).random((9, 5)) < 0.5
    found = measures(truth, truth)
    assert (found.log_loss, found.brier, found.mean_line_errors, found.wrong_verdicts) == (0, 0, 0, 0)
    assert (found.verdicts, found.undetermined) == (45, 0)


def test_a_failed_case_is_a_coin_on_every_line_and_no_verdict():
    found = measures([[1, 0, 1]], [[np.nan, 0, 1]], ok=[False])
    assert (found.log_loss, found.brier) == pytest.approx((3 * np.log(2), 0.75))
    assert (found.mean_line_errors, found.undetermined, found.calibration) == (3, 3, ())


@pytest.mark.parametrize("together", [False, True])
def test_a_calibrated_coin_falls_within_its_interval_even_if_a_cases_lines_err_together(together):
    rng, inside = np.random.default_rng(1), []
    for _ in range(150):
        truth = np.broadcast_to(rng.random((30, 1 if together else 12)) < 0.8, (30, 12))
        low, high = measures(truth, np.full(truth.shape, 0.8)).calibration[0].interval
        inside.append(low <= 0.2 <= high)
    assert 0.9 < np.mean(inside) < 1


def test_a_paired_difference_has_students_interval_however_unlike_the_cases_are():
    rng = np.random.default_rng(2)
    first = rng.uniform(0.5, 8, (60, 1))
    second = first + rng.normal(0.1, 0.1, first.shape)
    totals = {name: totals_of(first > 0, np.exp(-loss)) for name, loss in (("a", first), ("b", second))}
    found = differences(totals)[0]
    assert (found.method, found.against, found.measure) == ("b", "a", "log_loss")
    assert found.mean == pytest.approx((second - first).mean())
    assert_allclose(
        found.interval, stats.ttest_rel(second[:, 0], first[:, 0]).confidence_interval(), atol=4e-3
    )


def test_cases_may_be_added_in_any_parts_and_order():
    rng = np.random.default_rng(3)
    probability, every = rng.random((150, 3)), np.ones(3, bool)
    truth, totals = rng.random(probability.shape) < probability, Totals()
    for part in np.array_split(rng.permutation(150), 7):
        answer = probability[part] > 0.5, probability[part], part >= 0
        totals.add(part, line_counts(LineRecords(every, every), truth[part], *answer))
    assert Measures(**totals.measures()) == measures(truth, probability)


def on_meters(recorded, truth, answer, probability, site=(0, 1, 2, 2)):
    records, chance = MeterRecords(np.array(recorded), np.array(site)), np.array([probability], float)
    counts = meter_counts(records, np.array([truth]), np.array([answer]), chance, np.ones(chance.shape, bool))
    return {key: value.item() for key, value in counts.items()}


def test_meters_are_counted_by_site_and_phase():
    found = on_meters(
        recorded=[(1, 0), (1, 0), (1, 0), (2, 1), (1, 2), (0, 0)],
        truth=[(1, 0), (1, 1), (1, 1), (3, 1), (-1, -1), (1, 0)],
        answer=[(1, 0), (1, 1), (1, 0), (2, 1), (-1, -1), (0, 0)],
        probability=[0.99, 0.96, 0.99, 0.9, 0.97, np.nan],
    )
    counts = (
        "meter_verdicts",
        "wrong_meter_verdicts",
        "undetermined_meters",
        "misfiled_meters",
        "found_meters",
    )
    assert [found[key] for key in counts] == [4, 1, 2, 4, 2]
    assert (found["wrong_phases"], found["wrong_places"]) == (1, 1)
    home, away, same, other = 5 / 8, 1 / 8, 4 / 7, 1 / 14
    chances = [0.99, 0.96, 0.01 * home * other / (1 - home * same), 0.9, 0.97, away * same]
    assert found["meter_log_loss"] == pytest.approx(-np.log(chances).sum())


@pytest.mark.parametrize("recorded", [(1, 0), (2, -1)])
@pytest.mark.parametrize("probability", [0.0, 0.7, np.nan])
def test_an_answer_on_a_meter_is_a_whole_distribution(recorded, probability):
    truths = itertools.product((-1, 0, 1, 2), range(7))
    losses = [on_meters([recorded], [truth], [(2, 1)], [probability])["meter_log_loss"] for truth in truths]
    assert np.exp(-np.array(losses)).sum() == pytest.approx(1, abs=2e-6)
