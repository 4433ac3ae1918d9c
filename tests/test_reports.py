"""The reports of `verify` and `calibrate`, and the demo's, in a real browser."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import jaxtopo as jt
from jaxtopo.cli import demo
from jaxtopo.cli.terminal import Report
from tests import street
from tests.browser import opened_page

pytestmark = pytest.mark.usefixtures("quick_compiles")

# Markup of HTML, of Plotly and of JSON.
LINE = '</script><img src=x onerror=alert(1)> <b>&amp; "%{x}"'
METER = "<a href='x'>m</a><br>"
GRID = jt.Grid(
    street.GRID.buses, [replace(line, name=LINE) if line.name == "l2" else line for line in street.GRID.lines]
)


def x_range(page):
    return np.array(page.locator("#map").evaluate("map => map.layout.xaxis.range"))


def find(page, name):
    page.fill("#search input", name)
    page.press("#search input", "Enter")
    return page.inner_text("#search output")


@pytest.fixture(scope="module")
def verified(quick_compiles):
    export = street.export(49, {0: [LINE]}, grid=GRID).rename(columns={"c": METER})
    meters = [jt.Meter(name, "c" if name == METER else name) for name in export.columns[1:]]
    return jt.verify(GRID, export, meter_table=meters, switches_only=True)


def test_the_evidence_is_nearer_to_the_found_state(verified):
    bench = verified.bench
    exhibit = bench.of_lines(bench.state(["l9"]), bench.state([LINE]))
    assert {meter.bus for meter in exhibit.meters} == set("cde")
    recorded, found = np.std(exhibit.readings[None] - exhibit.predicted, axis=(1, 2))
    assert found < recorded


def test_findings_lead_names_stay_text_and_the_map_finds_them(verified, tmp_path):
    verified.to_html(tmp_path / "page.html")
    with opened_page(tmp_path / "page.html") as page:
        assert page.inner_text(".lead").startswith("2 lines differ")
        assert f'"{LINE}" is open and "l9" is closed' in page.inner_text(".findings")
        assert f"Meter {METER} (bus c), pu" in page.locator(".annotation-text").all_text_contents()
        assert "What was assumed" in page.locator("h2").all_text_contents()
        assert page.locator("main img, svg a").count() == 0

        whole = x_range(page)
        assert find(page, "nowhere") == "Nothing has that name."
        assert find(page, "ONERROR") == f"line {LINE}"
        assert page.locator("#map .annotation-text").text_content() == LINE
        assert not np.allclose(x_range(page), whole)
        page.click("text=Show on the map")
        page.locator("#map .annotation-text", has_text="l9").wait_for()
        page.click("text=Whole grid")
        page.locator("#map .annotation-text").first.wait_for(state="detached")
        np.testing.assert_allclose(x_range(page), whole, atol=0.02)


def test_the_map_of_a_large_feeder_is_a_few_paths_and_zooms(data, tmp_path):
    pytest.importorskip("opendssdirect")
    grid = jt.read_grid(data / "data/opendss/ieee8500/Master.dss")
    columns = {
        "name": "name",
        "from_bus": "from_bus",
        "to_bus": "to_bus",
        "recorded": "closed",
        "closed": "closed",
    }
    lines = pd.DataFrame(
        {key: [getattr(line, field) for line in grid.lines] for key, field in columns.items()}
    )
    lines = lines.assign(probability=1.0 * lines["closed"], verdict="confirmed")
    jt.Verification("good", lines, (), (), (), grid).to_html(tmp_path / "page.html")
    assert (tmp_path / "page.html").stat().st_size < 8e6
    with opened_page(tmp_path / "page.html") as page:
        assert page.locator("#map svg *").count() < 500
        whole = np.ptp(x_range(page))
        assert find(page, grid.bus_names[2000]).startswith("bus")
        page.locator("#map .annotation-text").first.wait_for()
        assert (near := np.ptp(x_range(page))) < whole / 5
        page.hover("#map")
        page.mouse.wheel(0, -300)
        page.wait_for_timeout(1000)
        assert np.ptp(x_range(page)) < near


def test_the_report_of_calibrate(tmp_path):
    lengths = np.where(np.array(street.GRID.line_names) == "l6", 2.2, 1.0)
    result = jt.calibrate(street.GRID, street.export(289, lengths=lengths))
    exhibit = result.comparison.exhibit("l6")
    assert {meter.bus for meter in exhibit.meters} <= set("ghik")
    result.to_html(tmp_path / "page.html")
    with opened_page(tmp_path / "page.html") as page:
        assert page.locator(".findings li").first.inner_text().startswith('"l6" has')
        assert "more impedance than recorded" in page.locator("h3").first.inner_text()


def test_the_demo_finds_what_it_says_happened(run, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(demo, "run_sweep", lambda plot: Report({"results": ["of the sweep"]}, []))
    status, out, err = run("demo --json")
    answer = json.loads(out)
    assert (status, answer["results"]) == (0, ["of the sweep"]) and err.startswith("progress")
    (when,) = answer["verify"]["switchings"]
    assert "2025-06-16T09:50:00" <= when <= "2025-06-16T10:10:00"
    differing = [line["name"] for line in answer["verify"]["lines"] if line["verdict"] != "confirmed"]
    assert differing == [demo.OPENED, demo.CLOSED]
    assert sorted(path.name for path in tmp_path.iterdir()) == ["jaxtopo-demo.html", "jaxtopo-demo.png"]
