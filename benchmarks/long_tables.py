"""Peak memory of reading a long meter export, for each row, and time over that of pyarrow's bare read."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet

import jaxtopo as jt
from benchmarks.harness import SEED, Rows, Selection, isolated, peak_gb, timed
from jaxtopo.io.meters import import_readings

# The format, the meters, the times, whether there are powers too, and where the window starts.
_CASES = {
    "parquet": ("parquet", 1000, 20_000, False, None),
    "csv": ("csv", 1000, 20_000, False, None),
    "powers": ("parquet", 1000, 20_000, True, None),
    "window": ("csv", 1000, 20_000, False, "2025-07-21"),
    "year": ("parquet", 5000, 35_040, False, None),
}
_TIMES_A_PIECE = 200


def measure(settings: Selection) -> Rows:
    for name in settings.chosen(_CASES, list(_CASES)[:-1]):
        form, meters, times, powers, start = _CASES[name]
        meters = settings.size(meters, quick=10)
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / f"readings.{form}"
            isolated(_write, path, meters, times, powers)
            (before, seconds), peak = isolated(_read, path, meters, start)
            bare, _ = isolated(_scan, path)
        yield {
            "row": name,
            "rows": meters * times,
            "peak_gb": peak,
            "bytes_a_row": 1e9 * (peak - before) / (meters * times),
            "seconds": seconds,
            "over_pyarrow": seconds / bare,
        }


def _write(path: Path, meters: int, times: int, powers: bool) -> None:
    pieces = _pieces(meters, times, powers)
    first = next(pieces)
    writer = pyarrow.csv.CSVWriter if path.suffix == ".csv" else pyarrow.parquet.ParquetWriter
    with writer(path, first.schema) as file:
        file.write_table(first)
        for piece in pieces:
            file.write_table(piece)


def _pieces(meters: int, times: int, powers: bool) -> Iterator[pa.Table]:
    rng, names = np.random.default_rng(SEED), pa.array([f"b{i}" for i in range(1, meters + 1)])
    stamps = pd.date_range("2025-01-01", periods=times, freq="15min", unit="s").to_numpy()
    for start in range(0, times, _TIMES_A_PIECE):
        time = np.repeat(stamps[start : start + _TIMES_A_PIECE], meters)
        columns = {"time": time, "bus": names.take(np.arange(len(time)) % meters)}
        columns["voltage"] = rng.normal(230, 0.5, len(time)).round(1)
        for header in ("p_kw", "q_kvar") if powers else ():
            columns[header] = rng.gamma(2, 0.5, len(time)).round(3)
        yield pa.table(columns)


def _read(path: Path, meters: int, start: str | None) -> tuple[float, float]:
    buses = [jt.Bus(f"b{i}", 0.4, source=i == 0, load_kw=1) for i in range(meters + 1)]
    grid = jt.Grid(buses, [jt.Line(f"l{i}", f"b{i // 2}", f"b{i + 1}", 0.01, 0.01) for i in range(meters)])
    before = peak_gb()
    return before, timed(lambda: len(import_readings(path, grid, jt.TableOptions(start=start)).times))[1]


def _scan(path: Path) -> float:
    """The seconds that pyarrow takes on one thread, keeping nothing."""
    pa.set_cpu_count(1)
    is_text = path.suffix == ".csv"
    batches = pyarrow.csv.open_csv(path) if is_text else pyarrow.parquet.ParquetFile(path).iter_batches()
    return timed(lambda: sum(map(len, batches)))[1]
