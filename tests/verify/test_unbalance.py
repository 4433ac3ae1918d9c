"""Voltages from OpenDSS's unbalanced power flow, read on whichever phase each bus has."""

import numpy as np
import pandas as pd
import pytest

import jaxtopo as jt

dss = pytest.importorskip("opendssdirect")

BUSES = 14
_HEAD = """clear
new circuit.ring basekv=12.47 bus1=b0 mvasc3=1e6 mvasc1=1e6
new linecode.overhead nphases=3 r1=0.3 x1=0.4 r0=0.7 x0=1.6 c1=0 c0=0 units=km
"""


def script(open_line):
    ring = [
        f"new line.l{i} bus1=b{i} bus2=b{(i + 1) % (BUSES + 1)} linecode=overhead length=1 units=km"
        + (" enabled=no" if i == open_line else "")
        for i in range(BUSES + 1)
    ]
    loads = [
        f"new load.d{i}_{phase} bus1=b{i}.{phase} phases=1 kv=7.2 kw=100 pf=0.95 vminpu=0.5"
        for i in range(1, BUSES + 1)
        for phase in (1, 2, 3)
    ]
    return _HEAD + "\n".join([*ring, *loads, "set voltagebases=[12.47]", "calcvoltagebases"])


def readings(open_line, *, balanced, named):
    rng, engine = np.random.default_rng(0), dss.NewContext()
    engine.Text.Commands(script(open_line))
    phases = rng.integers(3, size=BUSES)
    nodes, rows = [f"b{bus + 1}.{phase + 1}" for bus, phase in enumerate(phases)], []
    for _ in range(49):
        kw = np.broadcast_to(rng.gamma(6, 15, (BUSES, 1 if balanced else 3)), (BUSES, 3))
        for (bus, phase), value in np.ndenumerate(kw):
            engine.Text.Command(f"load.d{bus + 1}_{phase + 1}.kw={value}")
        engine.Solution.Solve()
        voltage = dict(zip(engine.Circuit.AllNodeNames(), engine.Circuit.AllBusMagPu(), strict=True))
        rows.append({(node if named else node[:-2]): voltage[node] for node in nodes})
    return (pd.DataFrame(rows) + 1e-4 * rng.standard_normal((49, BUSES))).reset_index(names="step")


@pytest.mark.parametrize(("balanced", "named"), [(True, True), (False, True), (True, False), (False, False)])
def test_unbalance_gives_the_right_answer_or_none(balanced, named, tmp_path):
    (tmp_path / "ring.dss").write_text(script(open_line=7))
    result = jt.verify(tmp_path / "ring.dss", readings(4, balanced=balanced, named=named), topology="radial")
    verdicts = result.lines.set_index("name").verdict
    differing = set(verdicts.index[verdicts == "differs"])
    assert differing <= {"line:l4", "line:l7"} and "confirmed" not in set(verdicts[["line:l4", "line:l7"]])
    if balanced or named:
        assert (result.fit, differing) == ("good", {"line:l4", "line:l7"})
