"""Wrong phases and misfiled meters, on voltages from OpenDSS with lengths that the records have wrong."""

import json
from functools import cache

import numpy as np
import pandas as pd
import pytest

import jaxtopo as jt
from tests.browser import opened_page

dss = pytest.importorskip("opendssdirect")

RING, TIMES = 9, 97
# Each bus of a ring has a load on every phase. A lateral of two buses leaves b3 on phase b.
METERS = pd.DataFrame(
    [(f"m{bus}{phase}", f"b{bus}", phase) for bus in range(1, RING + 1) for phase in "abc"]
    + [("mx", "x", "b"), ("my", "y", "b")],
    columns=["meter", "bus", "phase"],
).set_index("meter")


def script(open_line, lateral="b", lengths=None, above_y="x"):
    lengths, node = iter(np.ones(99) if lengths is None else lengths), " abc".index
    ends = [(f"l{i}", f"b{i}", f"b{(i + 1) % (RING + 1)}", 3) for i in range(RING + 1)]
    ends += [
        (f"to_{b}", f"{a}.{node(lateral)}", f"{b}.{node(lateral)}", 1)
        for a, b in (("b3", "x"), (above_y, "y"))
    ]
    return "\n".join(
        [
            "clear",
            "new circuit.ring basekv=12.47 bus1=b0 mvasc3=1e6 mvasc1=1e6",
            *(
                f"new line.{name} bus1={a} bus2={b} phases={phases} r1=0.3 x1=0.4 r0=0.7 x0=1.6 c1=0 c0=0 "
                f"length={next(lengths)} enabled={name != f'l{open_line}'}"
                for name, a, b, phases in ends
            ),
            *(
                f"new load.{name} bus1={bus}.{node(lateral if bus in 'xy' else phase)} phases=1 kv=7.2 "
                "kw=100 pf=0.95 vminpu=0.5"
                for name, bus, phase in METERS.itertuples()
            ),
            "set voltagebases=[12.47]",
            "calcvoltagebases",
        ]
    )


@cache
def readings(seed=0, above_y="x"):
    """With l6 open, where the records have l4, and a source that moves."""
    rng, engine, rows = np.random.default_rng(seed), dss.NewContext(), []
    engine.Text.Commands(script(6, lengths=rng.lognormal(0, 0.2, 99), above_y=above_y))
    nodes = METERS.bus + "." + METERS.phase.map(" abc".index).astype(str)
    for _ in range(TIMES):
        for name in METERS.index:
            engine.Text.Command(f"load.{name}.kw={rng.gamma(4, 22)}")
        engine.Solution.Solve()
        rows.append(
            nodes.map(dict(zip(engine.Circuit.AllNodeNames(), engine.Circuit.AllBusMagPu(), strict=True)))
        )
    table = pd.DataFrame(rows).reset_index(drop=True) + 1e-4 * rng.standard_normal((TIMES, len(METERS)))
    table = table.add(2e-3 * rng.standard_normal(TIMES), axis=0)
    return table.rename_axis(index="step", columns=None).reset_index()


def differing(lines):
    return set(lines.name[lines.verdict == "differs"])


def test_mistakes_of_every_kind_are_found_with_a_transfer_and_corrected(run, tmp_path):
    (tmp_path / "grid.dss").write_text(script(4, lateral="c"))
    recorded, table = METERS.copy(), readings().copy()
    recorded.loc[["mx", "my"], "phase"] = "c"
    recorded.loc[["m8a", "m8b"], "phase"] = "b", "a"
    recorded.loc["m5c", "phase"] = ""
    recorded.loc[["m2a", "m6a"], "bus"] = "b6", "b2"
    table["m4c"] = readings(seed=1)["m4c"]
    recorded.to_csv(tmp_path / "meters.csv")
    table.to_csv(tmp_path / "readings.csv", index=False)
    files, out = (tmp_path / "grid.dss", tmp_path / "readings.csv"), tmp_path / "corrected.csv"
    flags = "--meter-table", tmp_path / "meters.csv", "--corrected", out, "--check", "phases", "connections"

    status, text, _ = run("verify --json --topology radial", *files, *flags)
    answer = json.loads(text)
    meters = pd.DataFrame(answer["meters"]).set_index("name")
    assert (status, answer["fit"]) == (0, "good")
    assert differing(pd.DataFrame(answer["lines"])) == {"line:l4", "line:l6"}
    assert set(meters.index[meters.verdict == "differs"]) == {
        "mx",
        "my",
        "m8a",
        "m8b",
        "m5c",
        "m2a",
        "m6a",
        "m4c",
    }
    assert pd.isna(meters.bus["m4c"])
    true = METERS.drop("m4c")
    assert meters.loc[true.index, ["bus", "phase"]].to_numpy().tolist() == true.to_numpy().tolist()
    assert meters.loc["my", ["branch", "branch_phase"]].to_list() == ["line:to_x", "b"]

    status, text, _ = run("verify --topology radial --report", tmp_path / "page.html", *files, *flags)
    assert "Meters: 8 differ" in text and "not on this grid" in text and 'all behind "line:to_x"' in text
    with opened_page(tmp_path / "page.html") as page:
        assert page.inner_text(".lead").endswith("8 meters of 29 are misfiled.")
        assert 'Meter "m4c" is on none of this grid.' in page.inner_text(".findings")
        charts = " ".join(page.locator("h3").all_text_contents())
        assert '"my" is at bus "y", phase b.' in charts and '"m2a" is at bus "b2", phase a.' in charts

    assert pd.read_csv(out)["meter"].to_list() == METERS.index.to_list()
    again = jt.verify(*files, meter_table=out, topology="radial", check=["phases", "connections"])
    assert again.fit == "good" and differing(again.lines) == {"line:l4", "line:l6"}
    assert set(again.meters.name) == set(true.index) and not differing(again.meters)


def test_without_a_check_a_suspect_is_named_and_the_lines_keep_their_verdicts(tmp_path):
    (tmp_path / "grid.dss").write_text(script(4))
    swapped = readings().rename(columns={"m2a": "m8b", "m8b": "m2a"})
    healthy, result = (
        jt.verify(tmp_path / "grid.dss", table, meter_table=METERS.reset_index(), topology="radial")
        for table in (readings(), swapped)
    )
    assert not any("read like" in note for note in healthy.warnings)
    assert any(
        "2 meters read like another bus" in note and '"m2a", "m8b"' in note for note in result.warnings
    )
    assert (result.fit, result.meters, result.missing_lines) == ("good", None, ())
    assert "meters" not in result.to_dict()
    assert list(result.lines.verdict) == list(healthy.lines.verdict)
    assert differing(result.lines) == {"line:l4", "line:l6"}


def test_a_channel_filed_on_the_phase_of_another_does_not_take_that_one_along(tmp_path):
    (tmp_path / "grid.dss").write_text(script(4))
    recorded = METERS.copy()
    recorded.loc["m7c", "phase"] = "b"
    files = tmp_path / "grid.dss", readings()
    result = jt.verify(*files, meter_table=recorded.reset_index(), topology="radial", check="phases")
    assert result.fit == "good" and differing(result.meters) == {"m7c"}
    assert result.meters.phase.to_list() == METERS.phase.to_list()


def in_other_orders(tmp_path, **orders):
    (tmp_path / "grid.dss").write_text(script(4))
    recorded = METERS.copy()
    for bus, order in orders.items():
        recorded.loc[recorded.bus == bus, "phase"] = list(order)
    files = tmp_path / "grid.dss", readings()
    result = jt.verify(*files, meter_table=recorded.reset_index(), topology="radial", check="phases")
    assert result.fit == "good" and differing(result.lines) == {"line:l4", "line:l6"}
    return result.meters


def test_three_phase_meters_with_their_channels_in_other_orders_are_all_put_right(tmp_path):
    meters = in_other_orders(tmp_path, b5="bca", b6="bca", b9="acb")
    assert meters.phase.to_list() == METERS.phase.to_list() and meters.probability.min() > 0.8
    assert differing(meters) >= set(METERS.index[METERS.bus.isin(["b5", "b6"])])


def test_a_feeder_whose_meters_all_disagree_on_the_order_has_no_verdict_on_it(tmp_path):
    # The source is stiff, so nothing ties the phases of b7, b8 and b9 to those of the other feeder.
    meters = in_other_orders(tmp_path, b7="bca", b9="acb")
    assert ((meters.verdict == "undetermined") == meters.bus.isin(["b7", "b8", "b9"])).all()


def test_a_branch_end_that_reads_like_another_bus_may_be_fed_from_there(tmp_path):
    (tmp_path / "grid.dss").write_text(script(4))
    table = readings(above_y="b8")
    result = jt.verify(tmp_path / "grid.dss", table, meter_table=METERS.reset_index(), topology="radial")
    assert any('"my"' in note for note in result.warnings) or result.missing_lines
    assert result.lines.set_index("name").verdict["line:to_y"] == "undetermined"
    assert differing(result.lines) == {"line:l4", "line:l6"}


def test_impossible_checks_name_their_cause(run, tmp_path):
    with pytest.raises(jt.InputError, match='unknown check "phase"'):
        jt.verify("ieee37", readings(), check="phase")
    status, _, error = run("verify ieee37 r.csv --corrected", tmp_path / "m.csv")
    assert status == 2 and "--corrected needs --check" in error
    (mine := tmp_path / "mine.csv").write_text("meter,bus\nm1,701\n")
    status, _, error = run("verify ieee37 r.csv --check phases --corrected", mine, "--meter-table", mine)
    assert status == 2 and "one of the inputs" in error
    status, _, error = run("verify ieee37 r.csv --check phases --corrected m.csv --csv m.csv")
    assert status == 2 and "one file" in error
