import numpy as np
import pandas as pd
import pytest

from jaxtopo.grid import Bus, Grid, Line
from jaxtopo.grid.wiring import Load, Wiring


@pytest.fixture(scope="session")
def chain():
    """Makes a feeder whose buses, "0" to "8" by default, follow one another from the source."""

    def make(kv=12.47, names=tuple("012345678"), aliases=None):
        kvs = np.broadcast_to(kv, len(names))
        buses = [
            Bus(name, kvs[i], source=i == 0, load_kw=50.0 * (i > 0), aliases=(aliases or {}).get(name, ()))
            for i, name in enumerate(names)
        ]
        return Grid(buses, [Line(f"l{i}", names[i - 1], names[i], 0.5, 0.3) for i in range(1, len(names))])

    return make


@pytest.fixture(scope="session")
def phased():
    """A trunk "s", "7", "13" of three phases; "lat" on phase c; and "home" behind a centre tap on that."""
    loads = (Load("a", 9, "s1a"), Load("b", 3, "mill"), Load("c", 3, "mill"), Load("a", 3, "mill"))
    buses = [
        Bus("s", 12.47, source=True),
        Bus("7", 12.47, aliases=("Dam",), loads=(Load("b", 5, "13"), Load("ca", 5, "pump"))),
        Bus("13", 12.47, loads=loads),
        Bus("lat", 12.47),
        Bus("home", 0.208, loads=(Load("a", 2, "house"), Load("b", 2, "house"))),
    ]
    tap = Wiring("c", "ab", ((2, 1), (1, 2)), ratio=((1,), (-1,)))
    lines = [
        Line("l1", "s", "7", 0.5, 0.3),
        Line("l2", "7", "13", 0.5, 0.3),
        Line("l3", "13", "lat", 0.5, 0.3, wiring=Wiring("c", "c", ((0.5,),))),
        Line("t", "lat", "home", 2, 2, transformer=True, wiring=tap),
    ]
    return Grid(buses, lines)


@pytest.fixture(scope="session")
def voltages():
    """Makes a wide per-unit frame for buses "1" to "8" of a chain under a steady source."""

    def make(n=48, start="2025-06-16", freq="15min", seed=0, drop=0.0008, tz=None):
        rng = np.random.default_rng(seed)
        loads = rng.gamma(2, 0.5, (n, 8)) * (1 + 0.5 * np.sin(np.arange(n) / 8))[:, None]
        flows = loads[:, ::-1].cumsum(axis=1)[:, ::-1]
        frame = pd.DataFrame((1 - drop * flows.cumsum(axis=1)).round(6), columns=list("12345678"))
        frame.insert(0, "time", pd.date_range(start, periods=n, freq=freq, tz=tz))
        return frame

    return make


@pytest.fixture
def write(tmp_path):
    """Writes text, bytes or a frame as CSV, and gives the path."""

    def make(content, name="table.csv", encoding="utf-8"):
        if isinstance(content, pd.DataFrame):
            content = content.to_csv(index=False)
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode(encoding))
        return tmp_path / name

    return make
