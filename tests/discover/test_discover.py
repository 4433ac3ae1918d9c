import json

import numpy as np
import pandas as pd
import pytest

import jaxtopo as jt
from jaxtopo.cli import main
from jaxtopo.fleet import discovering
from tests.browser import opened_page
from tests.discover import world

HERE = {"workers": 1, "timeout": None}


def groups(meters, key="name"):
    return {frozenset(own[key]) for _, own in meters.groupby(["transformer", "phase"])}


@pytest.fixture(scope="module")
def found():
    return jt.discover(world.long("no").drop(columns="q_kvar"), **HERE)


def test_two_transformers_their_phases_and_every_branch_are_found(found):
    assert groups(found.meters) == groups(world.truth("no"), "meter")
    assert [one.meters for one in found.transformers] == [18, 18]
    assert found.meters["probability"].min() > 0.9
    assert world.stated(found) == {*world.branches("n"), *world.branches("o")}


def test_the_ohms_are_the_true_ones_within_their_intervals(found):
    true, meters = pd.concat(map(world.loop_ohms, "no")), found.meters.set_index("name")
    assert (meters["loop_ohm"] / true - 1).abs().median() < 0.05
    assert true.between(meters["loop_low_ohm"][true.index], meters["loop_high_ohm"][true.index]).mean() > 0.8
    ohms = world.branches("n") | world.branches("o")
    for row in found.forks.query("probability > 0.95").itertuples():
        assert row.r_low_ohm < ohms[frozenset(row.meters)] < row.r_high_ohm < 2 * row.r_ohm


def test_kvar_give_the_reactance_and_the_order_of_the_phases():
    result = jt.discover(world.long(), **HERE)
    lines = [line for line in result.grid.lines if line.name in set(result.forks["name"])]
    assert np.median([line.x_ohm / line.r_ohm for line in lines]) == pytest.approx(world.X_OVER_R, abs=0.1)
    assert "".join(result.meters["phase"][:3]) in "abcab"


def test_voltages_alone_give_the_tree_and_only_proportions():
    result = jt.discover(world.wide(), **HERE)
    assert world.stated(result, 0.5) >= set(world.branches("n")) >= world.stated(result)
    assert {row["r_ohm"] for row in result.to_dict()["branches"]} == {None}
    assert "only proportions" in result.warnings[0]
    assert {line.spread for line in result.grid.lines} == {1}


def test_unmetered_customers_make_no_false_branch():
    table, gone = world.long(times=2016).drop(columns="q_kvar"), {"n1x", "n2y", "n4z", "n6x"}
    result = jt.discover(table[~table["meter"].isin(gone)], **HERE)
    assert world.stated(result, 0.5) == {fed - gone for fed in world.branches("n")}


def test_late_and_skewed_clocks_change_no_branch():
    table = world.wide()
    table["n4x"] = table["n4x"].shift(1)
    for name, share in (("n2y", 0.2), ("n3z", 0.15)):
        table[name] += share * table[name].diff().fillna(0)
    result = jt.discover(table, **HERE)
    assert groups(result.meters) == groups(world.truth(), "meter")
    assert set(world.branches("n")) >= world.stated(result) != set()
    assert any("1 reading late" in note and "n4x" in note for note in result.warnings)


def test_what_the_meter_table_knows_names_transformers_and_phases():
    truth = world.truth("no")
    known = truth[["meter", "transformer", "phase"]][truth["bus"].isin([2, 5])].replace(
        {"n": "Mill", "o": "T1"}
    )
    known.loc[known["meter"] == "n5x", "phase"] = "b"
    result = jt.discover(world.wide("no"), meter_table=known, **HERE)
    meters = result.meters.set_index("name").loc[truth["meter"]]
    assert meters["phase"].tolist() == truth["phase"].tolist()
    assert meters["transformer"].tolist() == ["Mill"] * 18 + ["T1"] * 18
    assert any('another phase than stated: "n5x"' in note for note in result.warnings)


def test_a_three_phase_meter_has_one_bus_and_its_channels_order_is_written():
    table = world.long().drop(columns="q_kvar").assign(phase="")
    for name, label in {"n4x": "L1", "n4y": "L3", "n4z": "L2"}.items():
        table.loc[table["meter"] == name, ["meter", "phase"]] = "shop", label
    known = world.truth()[["meter", "phase"]][:9]
    result = jt.discover(table, meter_table=known, **HERE)
    assert result.meters[result.meters["name"].str.startswith("shop")]["bus"].nunique() == 1
    assert result.meter_table.set_index("meter").loc["shop"].tolist() == ["at shop", "abc", "acb"]
    read = jt.read_readings
    with pytest.warns(UserWarning, match="Read"):
        data = read(result.grid, table, meter_table=result.meter_table)
    assert {one.name: one.phase for one in data.meters} == dict(result.meters[["name", "phase"]].to_numpy())


@pytest.mark.parametrize("layout", ["units", "stems", "steps", "files"])
def test_every_layout_names_the_same_meters(layout, tmp_path, monkeypatch):
    table, seen = world.long().drop(columns="q_kvar"), []
    monkeypatch.setattr(discovering, "find_streets", lambda data, *_: seen.append(data) or [])
    both = table.pivot(index="time", columns="meter")
    if layout == "files":
        for meter, own in table.groupby("meter"):
            (tmp_path / f"meter={meter}").mkdir()
            own.drop(columns="meter").to_parquet(tmp_path / f"meter={meter}/0.parquet")
    else:
        words = (
            {"voltage_v": " (V)", "p_kw": " (kW)"}
            if layout == "units"
            else {"voltage_v": "_v", "p_kw": "_p_kw"}
        )
        both.columns = [meter + words[kind] for kind, meter in both.columns]
        (both.reset_index(drop=True) if layout == "steps" else both).to_csv(tmp_path / "wide.csv")
    jt.discover(tmp_path if layout == "files" else tmp_path / "wide.csv", **HERE)
    assert [meter.name for meter in seen[0].meters] == world.truth()["meter"].tolist()
    np.testing.assert_allclose(seen[0].p_kw, table["p_kw"].to_numpy().reshape(-1, 18))


@pytest.mark.parametrize("kind", ["constant", "few", "noise", "walks", "source", "one"])
@pytest.mark.parametrize("count", [2, 12])
def test_readings_that_tell_nothing_give_no_sure_answer(kind, count):
    rng = np.random.default_rng(count)
    noise = rng.standard_normal((800, count))
    values = {
        "constant": 0 * noise,
        "few": world.wide().iloc[:12, 1 : count + 1].to_numpy() - 230,
        "noise": 0.3 * noise,
        "walks": 0.1 * noise.cumsum(axis=0),
        "source": 0.1 * noise + 0.2 * rng.standard_normal((800, 1)).cumsum(axis=0),
        "one": noise[:, :1],
    }[kind]
    result = jt.discover(pd.DataFrame(230 + values).add_prefix("m"), **HERE)
    assert not world.stated(result, 0.5)
    assert result.meters["probability"].max() < 0.95
    assert any("Nothing can be told" in note or "in doubt" in note for note in result.warnings)


def test_bad_tables_are_refused_with_their_cause():
    for table, cause in (
        (pd.DataFrame({"serie": ["n1x"]}), 'no column "meter"'),
        (pd.DataFrame({"meter": ["n1x", "n1x"]}), "listed twice"),
        (pd.DataFrame({"meter": ["n1x"], "phase": ["q"]}), "is no phase"),
        (
            pd.DataFrame({"meter": ["n1x", "n1y"], "transformer": "t", "network": ["p", "q"]}),
            "several networks",
        ),
    ):
        with pytest.raises(jt.InputError, match=cause):
            jt.discover(world.wide(), meter_table=table, **HERE)


def test_a_tree_that_fails_leaves_its_groups_and_the_other_trees(monkeypatch):
    whole = discovering.find_tree
    monkeypatch.setattr(
        discovering, "find_tree", lambda one, *rest: whole(one, *rest) if "n1x" in one.meters else 1 / 0
    )
    result = jt.discover(world.wide("no"), **HERE)
    assert [one.status for one in result.transformers] == ["ok", "failed"]
    assert groups(result.meters) == groups(world.truth("no"), "meter")
    assert len(result.meter_table) == 18


def test_the_command_writes_a_grid_that_verify_confirms_and_goes_on(tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    world.long("no").drop(columns="q_kvar").to_parquet("week.parquet")
    world.wide("no", 288, 1).to_csv("next.csv", index=False)
    words = ["discover", "week.parquet", "--out", "found", "--json"]
    assert main(words) == 0
    first = json.loads(capfd.readouterr().out)
    assert {"name", "transformer", "phase", "probability"} <= first["meters"][0].keys()
    assert {"meters", "r_ohm", "probability"} <= first["branches"][0].keys()

    monkeypatch.setattr(discovering, "_outcome", None)
    assert main(words) == 0
    assert json.loads(capfd.readouterr().out) == first

    checked = jt.verify("found", "next.csv", meter_table="found/meters.csv", check="phases", **HERE)
    assert [one.fit for one in checked.networks] == ["good", "good"]
    assert checked.meters["verdict"].value_counts()["confirmed"] >= 34
    assert "differs" not in {*checked.lines["verdict"], *checked.meters["verdict"]}

    (tmp_path / "found/lines.csv").write_text("edited")
    assert main(words) == 2
    assert (tmp_path / "found/lines.csv").read_text() == "edited"


def test_the_report_draws_each_tree_on_the_map_and_keeps_names_as_text(tmp_path):
    truth, hostile = world.truth("no"), "<img src=x onerror=alert(1)>"
    places = np.array([world.PLACES[bus] for bus in truth["bus"]]) + (np.arange(36) % 3)[:, None]
    table = truth[["meter", "transformer"]].replace({"n": hostile}).assign(x=places[:, 0], y=places[:, 1])
    result = jt.discover(world.wide("no"), meter_table=table, **HERE)
    assert world.stated(result) <= {*world.branches("n"), *world.branches("o")}
    assert result.grid.buses[result.grid.bus_index("at n4x")].position == (80, 20)
    result.to_html(tmp_path / "found.html")
    with opened_page(tmp_path / "found.html") as page:
        page.get_by_role("link", name=hostile).click()
        page.locator("#map .main-svg").first.wait_for()
        assert "Meters are where the table has them" in page.locator("#network").inner_text()
        page.locator("#search input").fill("n4x")
        page.locator("#search button").first.click()
        assert page.locator("#search output").inner_text() == "meter n4x"
