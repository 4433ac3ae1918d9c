import numpy as np
import pandas as pd
import pytest

import jaxtopo as jt
from jaxtopo.cli import main
from tests.discover import world


@pytest.fixture
def cases(tmp_path):
    (grid := tmp_path / "cases/one/true_grid").mkdir(parents=True)
    buses = pd.DataFrame({"bus": range(7), "kv": 0.4, "source": [1] + [0] * 6})
    lines = pd.DataFrame(
        [(bus, above, bus, ohm, 0.3 * ohm, 4 * ohm, 1.2 * ohm) for bus, (above, ohm) in world.LINES.items()],
        columns=["line", "from_bus", "to_bus", "r_ohm", "x_ohm", "r0_ohm", "x0_ohm"],
    )
    buses.to_csv(grid / "buses.csv", index=False)
    lines.to_csv(grid / "lines.csv", index=False)
    truth = world.truth().assign(service_ohm=world.services("n") + world.TRANSFORMER.real)
    truth.to_csv(grid.parent / "true_meters.csv", index=False)
    world.long().to_parquet(grid.parent / "readings.parquet")
    return tmp_path / "cases"


def test_a_made_up_answer_gets_the_counts_worked_out_by_hand(cases):
    def answer(files):
        assert files.grid is None
        meters = world.truth().rename(columns={"meter": "name"}).assign(probability=0.99)
        meters["phase"] = meters["phase"].map({"a": "c", "b": "a", "c": "b"}).where(meters.index != 0, "a")
        ohms = 1.1 * world.loop_ohms("n").to_numpy()
        meters = meters.assign(loop_ohm=ohms, loop_low_ohm=ohms * np.tile([0.5, 1], 9), loop_high_ohm=ohms)
        true = [{"meters": [*fed], "probability": 0.96} for fed in list(world.branches("n"))[:4]]
        false = [{"meters": ["n1x", "n6x"], "probability": 0.97}, {"meters": ["n1x"], "probability": 1}]
        return {"meters": meters.to_dict("records"), "branches": true + false}

    (result,) = jt.score(cases, {"mine": jt.OnFiles(answer)}).results
    trees = result.trees
    assert (trees.clear_branches, trees.found_branches, trees.sure_branches) == (6, 4, 4)
    assert (trees.stated_branches, trees.false_branches, result.wrong_differs) == (5, 1, 1)
    assert result.log_loss == pytest.approx(-4 * np.log(0.96) - np.log(0.03) - 2 * np.log(1e-6))
    assert (result.wrong_places, result.wrong_phases, result.wrong_meter_verdicts) == (0, 1, 1)
    assert (trees.ohm_error, trees.covered) == pytest.approx((0.1, 0.5))


def test_discover_and_its_baselines_are_scored(cases, tmp_path, capfd):
    methods = ["discover", "correlation-clustering", "chow-liu", "neighbour-joining"]
    scores = jt.score(cases, methods, out=tmp_path / "out")
    assert [one.failed for one in scores.results] == [0] * 4
    assert scores.results[0].trees.sure_branches == 6
    assert {"found_branches", "false_branches"} <= {one.measure for one in scores.differences}
    assert main(["score", str(cases), "--methods", *methods, "--out", str(tmp_path / "out")]) == 0
    assert "6 of 6" in capfd.readouterr().out
    with pytest.raises(jt.InputError, match='unknown method "verify"'):
        jt.score(cases, "verify")
