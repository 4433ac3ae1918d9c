"""Whatever a file holds, reading it gives a result or an InputError."""

import gzip
import io
import re
import zipfile
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest

from jaxtopo.errors import InputError
from jaxtopo.io.meters import import_households, import_loads, import_meter_table, import_readings
from jaxtopo.io.options import TableOptions

MARKS = '" , ; | - . : # % ( ) 0 1 99 -1 1e308 1e-320 inf nan 99999999999999999999 24:00 00:00 +25:00 Z'
WORDS = "0001-01-01 9999-12-31 31.02.2025 1/2/3 Jun kWh V L1 (A) time bus phase 200 300 400 é ² ٣"
SCRAPS = [*MARKS.split(), *WORDS.split(), "", " ", "\n", "\r", "\t", "\0", "\ufeff", "\n\n"]
OPTIONS = [{}, {}, {}, {"start": "2025-06-16 02:00"}, {"timezone": "Europe/Berlin"}, {"decimal": "comma"}]


def samples():
    rng, times = np.random.default_rng(0), pd.date_range("2025-06-16", periods=8, freq="3h", name="time")
    wide = pd.DataFrame(rng.normal(230, 0.5, (8, 3)).round(1), times, list("123"))
    long = wide.reset_index().melt("time", var_name="bus", value_name="voltage").assign(kWh=np.arange(24) % 5)
    parts = {"Date": long.time.dt.strftime("%d.%m.%Y"), "Hour": long.time.dt.hour}
    record = ",".join(wide["1"].astype(str))
    nem12 = "".join(
        f"200,1,E1V1,1,{channel},N1,M1,{unit},180,\n300,20250616,{record},V,,,20250618000000,\n400,1,2,S14,,\n"
        for channel, unit in (("E1", "Wh"), ("V1", "V"))
    )
    return [
        wide.to_csv(),
        wide.reset_index(drop=True).to_csv(),
        wide.to_csv(sep=";", decimal=",", date_format="%d %b %Y %I:%M %p"),
        long.to_csv(index=False, date_format="%FT%T+02:00"),
        long.drop(columns="time").assign(**parts, phase="L1").to_csv(index=False),
        long.melt(["time", "bus"], var_name="channel").to_csv(index=False),
        wide.set_axis(times.strftime("%H:%M")).T.assign(date="2025-06-16").to_csv(index_label="meter"),
        f"100,NEM12,202506180000,MDP,RETAIL\n{nem12}900\n",
        "meter,bus,phase\nm1,1,a\nm2,2,ab\nm3,3,\n",
    ], long


TEXTS, FRAME = samples()


def garbled(text, rng):
    pieces = re.findall(r"\w+|\W", text)
    for _ in range(rng.integers(1, 5)):
        at, scrap = int(len(pieces) * rng.random() ** 2), SCRAPS[rng.integers(len(SCRAPS))]
        if rng.random() < 0.25:
            pieces = [scrap if piece == pieces[at] else piece for piece in pieces]
        else:
            pieces[at : at + rng.choice([0, 1, 1, 30])] = [scrap]
    return "".join(pieces)


def damaged(content, rng):
    content = bytearray(content)
    for at in rng.integers(len(content), size=rng.integers(1, 4)):
        content[at] = rng.integers(256)
    return bytes(content[: rng.integers(len(content))] if rng.random() < 0.2 else content)


def workbook(rng):
    FRAME.to_excel(sound := io.BytesIO(), index=False)
    with zipfile.ZipFile(sound) as archive, zipfile.ZipFile(content := io.BytesIO(), "w") as copy:
        victim = rng.choice([name for name in archive.namelist() if name.startswith("xl/w")])
        for name in archive.namelist():
            text = archive.read(name).decode()
            copy.writestr(name, garbled(text, rng) if name == victim else text)
    return damaged(sound.getvalue(), rng) if rng.random() < 0.3 else content.getvalue()


def content_of(rng):
    text = TEXTS[rng.integers(len(TEXTS))]
    match rng.integers(12):
        case 0:
            return damaged(gzip.compress(text.encode(), mtime=0), rng)
        case 1:
            return damaged(text.encode(rng.choice(["utf-8", "utf-16"])), rng)
        case 2:
            return damaged(FRAME.to_parquet(), rng)
        case 3:
            return workbook(rng)
    return garbled(text, rng).encode()


@pytest.mark.parametrize("seed", range(50))
def test_any_file_is_read_or_refused(chain, write, seed):
    rng, grid = np.random.default_rng(seed), chain()
    path, options = write(content_of(rng)), TableOptions(**OPTIONS[rng.integers(len(OPTIONS))])
    with suppress(InputError):
        voltage = import_readings(path, grid, options).voltage_pu
        assert 0 < np.nanmin(voltage) <= np.nanmax(voltage) < 2
    with suppress(InputError):
        assert not np.isinf(import_loads(path, grid, options).p_kw).any()
    with suppress(InputError):
        assert np.isfinite(import_households(path, options).p_kw).all()
    with suppress(InputError):
        assert {meter.bus for meter in import_meter_table(path, grid, options).meters} <= {*grid.bus_names}
