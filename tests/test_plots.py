import dataclasses
import itertools
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest
from matplotlib.text import Text

import jaxtopo as jt
from jaxtopo.reports.plots import require_writable
from jaxtopo.reports.plots.layout import lay_out
from jaxtopo.scoring.totals import Bin

GRID = jt.feeder("ieee37")


def flipped(*lines):
    return GRID.recorded ^ np.isin(np.arange(GRID.n_lines), lines)


def unplaced(grid, keep=0):
    buses = [bus if i < keep else dataclasses.replace(bus, position=None) for i, bus in enumerate(grid.buses)]
    return jt.Grid(buses, grid.lines)


def labels(figure):
    return [text for text in figure.axes[0].texts if text.get_bbox_patch()]


def result(method, samples, mean):
    blank = dict.fromkeys((field.name for field in dataclasses.fields(jt.SweepResult)), 0)
    given = {"mean_line_errors": mean, "mean_line_errors_interval": (mean / 2, mean + 0.2)}
    return jt.SweepResult(**blank | given | {"method": method, "samples": samples})


def test_what_differs_is_labelled_and_told_apart_without_colour():
    tie, unsure, misfit = np.flatnonzero(~GRID.recorded)[0], np.arange(40) == 7, np.arange(36) == 9
    b = flipped(3, tie)
    figure = jt.plot_topology(
        GRID, b, probability=np.where(unsure, 0.6, b), undetermined=unsure, misfit=misfit
    )
    names = GRID.line_names
    assert {label.get_text() for label in labels(figure)} == {
        f"{names[3]}: <1% closed",
        f"{names[tie]}: >99% closed",
        f"{names[7]}: 60% closed",
        f"bus {GRID.bus_names[9]}",
    }
    drawn = {lines.get_label(): len(lines.get_segments()) for lines in figure.axes[0].collections}
    assert drawn == {
        "closed": 33,
        "open": 4,
        "closed, but open in the records": 1,
        "open, but closed in the records": 1,
        "undetermined": 1,
    }
    handles = figure.axes[0].get_legend().legend_handles
    assert len({(handle.get_marker(), handle.get_linestyle()) for handle in handles}) == 7


def test_labels_of_neighbouring_lines_do_not_overlap():
    figure = jt.plot_topology(GRID, flipped(*range(12)))
    figure.draw_without_rendering()
    boxes = [Text.get_window_extent(label) for label in labels(figure)]
    assert len(boxes) == 12
    assert not any(one.overlaps(other) for one, other in itertools.combinations(boxes, 2))


def test_labels_that_are_left_out_are_counted():
    figure = jt.plot_topology(GRID, np.zeros(40), np.ones(40))
    assert figure.axes[0].get_legend().get_title().get_text().startswith(f"{40 - len(labels(figure))} more")


def test_labels_go_to_differences_then_misfits_then_the_most_doubtful():
    unsure, chance = np.arange(40) < 34, np.linspace(1, 0.5, 40)
    figure = jt.plot_topology(
        GRID, flipped(38, 39), probability=chance, undetermined=unsure, misfit=np.arange(36) >= 33
    )
    assert [label.get_text().rsplit(": ", 1)[0] for label in labels(figure)] == [
        *GRID.line_names[38:],
        *(f"bus {name}" for name in GRID.bus_names[33:]),
        *GRID.line_names[33:14:-1],
    ]


def test_an_undetermined_line_never_looks_certain():
    figure = jt.plot_topology(GRID, flipped(1), probability=flipped(1), undetermined=np.arange(40) < 2)
    assert [label.get_text() for label in labels(figure)] == [
        f"{name}: undetermined" for name in GRID.line_names[:2]
    ]


def test_coordinates_keep_their_shape():
    places, _ = lay_out(GRID, GRID.recorded)
    given = np.array([bus.position for bus in GRID.buses])
    np.testing.assert_allclose(places * np.ptp(given, axis=0).max(), given - given.min(axis=0), atol=1e-9)


@pytest.mark.parametrize("keep", [0, 100])
def test_without_all_coordinates_no_closed_lines_cross(keep):
    grid = unplaced(jt.feeder("ieee123"), keep)
    places, _ = lay_out(grid, grid.recorded)
    assert len(np.unique(places, axis=0)) == grid.n_buses
    start, end = (places @ (1, 1j))[grid.ends[grid.recorded]].T
    sides = [((point[None] - start[:, None]) * (end - start).conj()[:, None]).imag for point in (start, end)]
    straddles = sides[0] * sides[1] < -1e-15
    assert not (straddles & straddles.T).any()


def test_a_chain_of_5000_buses_is_laid_out_even_if_all_lines_are_open():
    buses = [jt.Bus(str(i), 20, source=i == 0, position=(0, 0)) for i in range(5000)]
    grid = jt.Grid(buses, [jt.Line(str(i), str(i), str(i + 1), 1, 1) for i in range(4999)])
    places, _ = lay_out(grid, np.zeros(4999, bool))
    np.testing.assert_allclose(places[:, 0], np.linspace(0, 1, 5000))


@pytest.mark.parametrize("keep", [0, 36])
def test_parallel_lines_are_drawn_apart(keep):
    line = GRID.lines[4]
    twins = [dataclasses.replace(line, name="twin"), jt.Line("back", line.to_bus, line.from_bus, 1, 1)]
    grid = unplaced(jt.Grid(GRID.buses, [*GRID.lines, *twins]), keep)
    _, curves = lay_out(grid, grid.recorded)
    for one, other in itertools.combinations(curves[[4, 40, 41], curves.shape[1] // 2], 2):
        assert np.linalg.norm(one - other) > 0.015


def test_names_are_never_read_as_mathematics(tmp_path):
    name = "_$\\nope{$\x1b"
    grid = jt.Grid([jt.Bus("a", 1, source=True), jt.Bus(name, 1)], [jt.Line(name, "a", name, 1, 1)])
    the_map = jt.plot_topology(
        grid, [0], reference_name=name, misfit=[0, 1], title=name, path=tmp_path / "a.svg"
    )
    curves = jt.plot_errors([result(name, 6, 1)], title=name, path=tmp_path / "b.pdf")
    assert labels(the_map)[0].get_text() == "_$\\nope{$\\x1b"
    assert curves.axes[0].get_legend().get_texts()[0].get_text() == "_$\\nope{$\\x1b"
    assert (tmp_path / "b.pdf").read_bytes().startswith(b"%PDF")


def test_errors_are_drawn_in_order_of_samples_with_intervals_and_room_for_zero():
    ax = jt.plot_errors([result("a", 50, 0), result("b", 12, 8), result("a", 12, 1)]).axes[0]
    assert [list(line.get_ydata()) for line in ax.lines] == [[1, 0], [8]]
    np.testing.assert_allclose(np.array(ax.collections[0].get_segments())[:, :, 1], [[0.5, 1.2], [0, 0.2]])
    assert ax.get_ylim()[0] == 0 < 8.2 < ax.get_ylim()[1]


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"b": np.ones(3)}, r"b must have shape \(40,\)"),
        ({"b": np.full(40, 0.5)}, "zeros and ones"),
        ({"misfit": np.ones(40)}, "misfit"),
        ({"probability": np.full(40, np.nan)}, "NaN"),
        ({"path": "map.txt"}, r"\.png"),
    ],
)
def test_bad_input_names_its_cause(given, message):
    with pytest.raises(jt.InputError, match=message):
        jt.plot_topology(GRID, **{"b": GRID.recorded} | given)


def test_trying_a_path_leaves_the_old_file_and_nothing_else(tmp_path):
    (tmp_path / "map.png").write_text("old")
    require_writable(tmp_path / "new" / "map.png")
    with pytest.raises(jt.InputError, match="did not write it"):
        require_writable(tmp_path / "map.png")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_plotting_needs_no_pyplot_and_changes_no_setting(tmp_path):
    script = """
import sys, matplotlib, jaxtopo as jt
before = dict(dict.items(matplotlib.rcParams))
grid = jt.feeder("ieee37")
jt.plot_topology(grid, grid.recorded, path=sys.argv[1])
assert "matplotlib.pyplot" not in sys.modules and dict(dict.items(matplotlib.rcParams)) == before
"""
    subprocess.run([sys.executable, "-c", script, tmp_path / "map.png"], check=True)


def test_calibration_has_room_when_only_some_methods_judge_meters(tmp_path):
    lines, meters = (Bin(kind, 0.9, 0.95, 100, 7.0, 12, (0.07, 0.2)) for kind in ("lines", "meters"))
    results = [
        SimpleNamespace(method="lines only", calibration=(lines,)),
        SimpleNamespace(method="both", calibration=(lines, meters)),
    ]
    figure = jt.plot_calibration(results, path=tmp_path / "calibration.png")
    assert [ax.get_position().width > 0.3 for ax in figure.axes] == [True, True]
    assert figure.axes[1].lines[-1].get_xydata().tolist() == [[0.07, 0.12]]
