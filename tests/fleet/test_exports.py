"""However the exports are cut into files, a network gets the readings that it would get alone."""

import numpy as np
import pandas as pd
import pytest

import jaxtopo as jt
from jaxtopo.fleet.sorting import spooled
from jaxtopo.io.inputs import Records
from jaxtopo.io.meters.exports import READINGS
from jaxtopo.io.options import INFER
from tests.fleet import streets

pytestmark = pytest.mark.quick

LONG = streets.long().assign(p_kw=lambda table: (9 - 8 * table["voltage_pu"]).round(3))
WIDE = LONG.pivot(index="time", columns="meter", values="voltage_pu").reset_index()
OWN = LONG[LONG["meter"].str.startswith("mo")]


def read(source, loads=False):
    records, notes = Records(streets.GRID, streets.METERS, INFER), []
    group = np.array(["nop".index(name[0]) for name in streets.GRID.bus_names])
    with spooled(records, source, READINGS[loads:], notes, group) as spool:
        table = spool.table(np.flatnonzero(group == 1))
    return (records.loads if loads else records.readings)(table), " ".join([*notes, *table.notes])


def by_time(folder):
    LONG[:900].to_csv(folder / "1.csv", index=False, sep=";", decimal=",")
    LONG[900:].rename(columns={"time": "Timestamp"}).iloc[:, ::-1].to_parquet(folder / "2.parquet")


def partitioned(folder):
    LONG.assign(date=LONG["time"].dt.date).to_parquet(folder, partition_cols=["date", "meter"])
    (folder / "_SUCCESS").write_text("done")


def by_quantity(folder):
    for column in ("voltage_pu", "p_kw"):
        LONG[["time", "meter", column]].to_csv(folder / f"{column}.csv", index=False)


def wide_by_time_and_meter(folder):
    WIDE[:40].to_csv(folder / "1.csv", index=False)
    WIDE[40:].iloc[:, :16].to_csv(folder / "2.csv", index=False)
    WIDE[40:].drop(columns=WIDE.columns[1:16]).to_parquet(folder / "3.parquet")


def time_across(folder):
    WIDE.set_index("time").T.to_csv(folder / "1.csv")


@pytest.mark.parametrize("write", [by_time, partitioned, by_quantity, wide_by_time_and_meter, time_across])
def test_each_form_gives_the_same_readings(write, tmp_path, monkeypatch):
    for name, value in (
        ("exports._BLOCK_BYTES", 1),
        ("exports._BLOCK_COLUMNS", 4),
        ("exports._GROUP_ROWS", 50),
    ):
        monkeypatch.setattr(f"jaxtopo.io.meters.{name}", value)
    monkeypatch.setattr("jaxtopo.io.tables.frames.chunk_rows", lambda width: 600 if width < 9 else 25)
    write(tmp_path)
    (found, notes), alone = read(tmp_path), Records(streets.GRID, streets.METERS, INFER).readings(OWN)
    assert found.meters == alone.meters and "overlap" not in notes and "Left out" not in notes
    np.testing.assert_array_equal(found.times, alone.times)
    np.testing.assert_array_equal(found.voltage_pu, alone.voltage_pu)
    assert (
        found.p_kw is None
        if "wide" in write.__name__ or write is time_across
        else (found.p_kw == alone.p_kw).all()
    )


def test_overlapping_exports_are_named_and_no_power_counts_twice(tmp_path):
    LONG.assign(p_kw=LONG["p_kw"] + 1).to_csv(tmp_path / "draft.csv", index=False)
    LONG.to_parquet(tmp_path / "final.parquet")
    for loads in (False, True):
        found, notes = read(tmp_path / "*", loads)
        assert "draft.csv" in notes and "final.parquet" in notes and "overlap" in notes
        assert np.nansum(found.p_kw) == pytest.approx(OWN["p_kw"].sum())


def test_what_is_left_out_is_named(tmp_path):
    pd.concat([LONG, LONG[:9].assign(meter="stranger")]).to_parquet(tmp_path / "good.parquet")
    (tmp_path / "cut.parquet").write_bytes((tmp_path / "good.parquet").read_bytes()[:999])
    found, notes = read(tmp_path)
    assert len(found.meters) == 11 and "cut.parquet" in notes and '"stranger"' in notes
    for pattern, message in (("c*", "damaged"), ("none*", "no file")):
        with pytest.raises(jt.InputError, match=message):
            read(tmp_path / pattern)


def test_files_that_cannot_be_joined_are_named(tmp_path):
    LONG[:900].to_csv(tmp_path / "long.csv", index=False)
    WIDE[50:].to_csv(tmp_path / "wide.csv", index=False)
    with pytest.raises(jt.InputError, match=r"long\.csv and .*wide\.csv have different columns"):
        read(tmp_path)
