import jaxtopo as jt
from jaxtopo.io.output import write_csv
from tests import street


def test_simulate_replaces_its_case_until_that_is_changed_or_read(run, tmp_path, quick_compiles):
    (grid := tmp_path / "grid").mkdir()
    for name, table in zip(("buses", "lines"), jt.grid_tables(street.GRID), strict=True):
        write_csv(table, grid / f"{name}.csv")
    command = "simulate --meters paper --samples 6 --out", tmp_path / "case", "--feeder"
    assert [run(*command, grid, "--seed", seed)[0] for seed in (0, 1)] == [0, 0]
    assert "one of the inputs" in run(*command, tmp_path / "case")[2]
    (tmp_path / "case/readings.csv").write_text("mine")
    assert "changed since" in run(*command, grid)[2]
    assert (tmp_path / "case/readings.csv").read_text() == "mine"
