"""IEEE 123 as OpenDSS solves it, with meters as installed. It runs long enough to be worth optimizing."""

import json

import pytest

pytest.importorskip("opendssdirect")


def test_the_worked_case_in_three_phases(data, run):
    case, grid = data / "cases/ieee123-installed", data / "data/opendss/ieee123/IEEE123Switches.dss"
    status, out, _ = run(
        "verify --switches-only --json", grid, case / "readings.csv", "--meter-table", case / "meters.csv"
    )
    answer = json.loads(out)
    verdicts = {line["name"]: line["verdict"] for line in answer["lines"] if line["verdict"] != "confirmed"}
    assert (status, answer["fit"]) == (0, "good")
    assert verdicts == {"line:sw3": "differs", "line:sw7": "differs", "line:sw6": "undetermined"}
