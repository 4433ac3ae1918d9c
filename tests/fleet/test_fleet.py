"""Many networks in one call, in this process."""

import errno
import json
from contextlib import nullcontext
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import jaxtopo as jt
from jaxtopo.fleet import jobs
from jaxtopo.workers import in_this_process
from tests.browser import opened_page
from tests.fleet import streets


def verify(readings, grid=streets.GRID, **more):
    return jt.verify(grid, readings, **{"meter_table": streets.METERS, "workers": 1, "timeout": None} | more)


@pytest.fixture(scope="module")
def whole():
    return verify(streets.long())


@pytest.fixture
def worked(monkeypatch):
    """The names of the networks that are verified."""
    names, real = [], jobs._outcome
    monkeypatch.setattr(jobs, "_outcome", lambda job: (names.append(job.name), real(job))[1])
    return names


def test_the_answers_are_those_of_each_network_alone(whole):
    for name in streets.OPENED:
        meters = streets.METERS[streets.METERS["bus"].str.startswith(name)]
        alone = jt.verify(streets.copy(name), streets.wide(name), meter_table=meters)
        own = whole.lines[whole.lines["name"].str.startswith(name)].reset_index(drop=True)
        pd.testing.assert_frame_equal(own, alone.lines, atol=1e-5)
        assert alone.networks == (jt.Network(f"{name}s", 11, "good", "ok"),)
    assert [one[:4] for one in whole.networks] == [(f"{name}s", 11, "good", "ok") for name in streets.OPENED]


def test_findings_are_ranked_by_the_customers_that_they_move(whole):
    work = whole.worklist
    assert dict(zip(work["name"], work["customers"], strict=True)) == {"ol2": 3, "ol9": 3, "pl7": 2, "pl9": 2}
    assert work["network"].to_list() == ["os", "os", "ps", "ps"]
    assert work["expected_false"].iloc[-1] == pytest.approx(4 - work["probability"].sum(), abs=1e-3)


def test_one_vmap_gives_the_same(whole, monkeypatch, quick_compiles):
    monkeypatch.setattr("jaxtopo.fleet.running.batch_size", lambda: 4)
    pd.testing.assert_frame_equal(verify(streets.long()).lines, whole.lines, atol=2e-3)


def test_only_what_has_changed_is_done_again(whole, worked, tmp_path):
    table, out = streets.long(), tmp_path / "run"
    verify(table, out=out)
    table[:500].to_parquet(tmp_path / "1.parquet")
    table[500:].to_parquet(tmp_path / "2.parquet")
    again = verify(tmp_path / "*.parquet", out=out)
    assert len(worked) == 3 and again.to_dict() == whole.to_dict()

    table.loc[table["meter"] == "moc", "voltage_pu"] += 1e-4
    lines = [replace(one, r_ohm=1.1 * one.r_ohm) if one.name == "pl3" else one for one in streets.GRID.lines]
    verify(table, jt.Grid(streets.GRID.buses, lines), out=out)
    assert sorted(worked[3:]) == ["os", "ps"]
    verify(table, out=out, switches_only=True)
    assert len(worked) == 8


def test_a_full_disk_is_named_and_finished_networks_stay(worked, tmp_path, monkeypatch):
    def sync(_):
        if len(worked) > 1:
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch, pytest.raises(jt.InputError, match=r"networks.*No space left"):
        patch.setattr("os.fsync", sync)
        verify(streets.long(), out=tmp_path)
    verify(streets.long(), out=tmp_path)
    assert worked.count(worked[0]) == 1


def test_trouble_stays_in_its_network_and_is_named(whole):
    table = streets.long()
    table = table[
        ~table["meter"].str.startswith("mp") & (~table["meter"].str.startswith("mn") | (table.index < 99))
    ]
    meters = pd.concat([streets.METERS, pd.DataFrame({"meter": ["lost"], "bus": ["nowhere"]})])
    result = verify(table, streets.joined([streets.GRID, streets.copy("q")]), meter_table=meters)
    assert [one.status for one in result.networks] == ["bad input", "ok", "no readings", "no meters"]
    assert all(
        word in " ".join(result.warnings) for word in ('"ns"', "only 3 times", '"ps"', '"qs"', '"lost"')
    )
    good = result.lines["name"].str.startswith("o")
    pd.testing.assert_frame_equal(result.lines[good], whole.lines[good[: len(whole.lines)]])
    assert set(result.lines["verdict"][~good]) == {"undetermined"}
    with pytest.raises(jt.InputError, match=r"no network could be verified.*only 3 times"):
        verify(streets.long()[:99])


def test_a_report_names_files_without_their_folders(tmp_path):
    streets.long("o").to_csv(tmp_path / "good.csv", index=False)
    streets.long("n")[:33].to_csv(tmp_path / "short.csv", index=False)
    (tmp_path / "empty.csv").touch()
    verify(tmp_path / "*.csv").to_html(tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text()
    assert "short.csv" in page and "empty.csv" in page and str(tmp_path) not in page


def test_a_meter_is_found_on_another_network():
    meters = streets.METERS.assign(bus=streets.METERS["bus"].replace({"ok": "nd"}))
    result = verify(streets.long("no"), meter_table=meters, check="connections")
    assert result.meters.query("verdict == 'differs'")[["name", "bus"]].values.tolist() == [["mok", "ok"]]
    pd.testing.assert_frame_equal(result.meter_table, streets.METERS, check_dtype=False)


def test_the_command_writes_findings_and_a_grid_in_which_nothing_differs(run, tmp_path, monkeypatch):
    monkeypatch.setattr("jaxtopo.fleet.running.Effort.crew", lambda _: nullcontext(in_this_process()))
    monkeypatch.chdir(tmp_path)
    streets.write(tmp_path)
    status, shown, told = run("verify . exports --meter-table meters.csv --out . --corrected-grid new")
    assert (
        status == 0 and "3 networks: 3 good fit. 4 findings" in shown and "network 3 of 3, 4 findings" in told
    )
    points = json.loads((tmp_path / "findings.geojson").read_text())["features"]
    assert [one["properties"]["name"] for one in points] == pd.read_csv("findings.csv")["name"].to_list()
    assert points[0]["geometry"]["coordinates"][1] == ord("o")
    answer = json.loads(run("verify new exports/* --meter-table meters.csv --json")[1])
    assert len(answer["networks"]) == 3 and "differs" not in {line["verdict"] for line in answer["lines"]}

    (tmp_path / "findings.csv").write_text("the crew's notes")
    status, _, told = run("verify . exports --meter-table meters.csv --out .")
    assert status == 2 and "findings.csv" in told


def test_one_network_takes_a_folder_of_exports_too(tmp_path):
    table, meters = streets.wide("o"), streets.METERS[streets.METERS["bus"].str.startswith("o")]
    table[:50].to_csv(tmp_path / "1.csv", index=False)
    table[50:].to_csv(tmp_path / "2.csv", index=False)
    parts, alone = (jt.verify(streets.copy("o"), one, meter_table=meters) for one in (tmp_path, table))
    np.testing.assert_allclose(parts.lines["probability"], alone.lines["probability"])


def test_a_report_of_a_thousand_networks_sorts_searches_and_opens_them(whole, tmp_path):
    hostile = '</script><img src=x onerror=alert(1)>"'
    more = tuple(jt.Network(f"{hostile}{i}", i, "good", "ok") for i in range(997))
    many = replace(whole, networks=whole.networks + more, sections=(whole.sections * 334)[:1000])
    many.to_html(path := tmp_path / "page.html")
    assert path.stat().st_size < 20e6
    with opened_page(path) as page:
        names = page.locator("#networks tbody tr:visible td:first-child")
        assert names.count() == 1000 and names.first.inner_text() == "os"
        page.dblclick("#networks th:has-text('Meters')")
        assert names.first.inner_text() == f"{hostile}996"
        for words, name in (("pl7", "ps"), ("ol2", "os")):
            page.fill("#filter", words)
            assert names.all_inner_texts() == [name]
            names.first.locator("a").click()
            page.locator(f"#map .textpoint:has-text('{words}')").wait_for()
            assert f'"{words}" is open' in page.inner_text("#network .findings")
        page.locator("#network .annotation-text:has-text('Meter mo')").first.wait_for()
        assert page.locator("main img").count() == 0
