"""The Python blocks of each listed page run in order, as one script, in an empty folder.

Before them run its lines that start with `jaxtopo` and `simulate`, `inspect`, `verify`, `advise` or `score`.
A block that follows the line `<!-- not run -->` is left out. A tutorial must draw its own pictures, and
with JAXTOPO_REDRAW set they replace those in the docs.
"""

import os
import re
import shutil
from pathlib import Path

import pytest
from matplotlib.image import imread

import jaxtopo as jt
from jaxtopo.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [
    "README.md",
    "docs/advise.md",
    "docs/extending.md",
    "docs/calibrate.md",
    "docs/grids.md",
    "docs/many-grids.md",
    "docs/posterior.md",
    "docs/power-flow.md",
    "docs/priors.md",
    "docs/readings.md",
    "docs/sampling.md",
    "docs/score.md",
    "docs/track.md",
    "docs/tutorials/gradients.md",
    "docs/tutorials/prior.md",
    "docs/tutorials/utility.md",
    "docs/verify.md",
]
COMMAND = re.compile(r"^jaxtopo ((?:simulate|inspect|verify|advise|score) (?!GRID|CASES).*)$", re.MULTILINE)
BLOCK = re.compile(r"(?<!<!-- not run -->\n)^```python\n(.*?)^```$", re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize("page", PAGES)
def test_the_code_runs(page, tmp_path, monkeypatch, request):
    monkeypatch.chdir(tmp_path)
    text = (ROOT / page).read_text(encoding="utf-8")
    if "jt.sample(" not in text:  # Chains run many times as long without the optimizer.
        request.getfixturevalue("quick_compiles")
    for module in ("jaxtopo", "jaxtopo.startup"):
        monkeypatch.setattr(f"{module}.start_up", lambda: None)
    for words in COMMAND.findall(text):
        assert main(words.split()) == 0
    blocks, names = list(BLOCK.finditer(text)), {"__name__": "__main__"}
    assert blocks
    for block in blocks:
        # The padding makes a traceback show the page's own lines.
        source = "\n" * text.count("\n", 0, block.start(1)) + block[1]
        exec(compile(source, str(ROOT / page), "exec"), names)
    for picture in re.findall(r"\]\(\.\./figures/(.*?)\)", text):
        assert imread(picture).std() > 0
        if "JAXTOPO_REDRAW" in os.environ:
            shutil.copy(picture, ROOT / "docs/figures")


def test_each_layout_in_the_manual_is_read(tmp_path, monkeypatch):
    monkeypatch.setattr("jaxtopo.io.meters.readings.MIN_READINGS", 1)
    layouts = (ROOT / "docs/readings.md").read_text(encoding="utf-8").split("## The meter table")[0]
    firsts = []
    for table in re.findall(r"```csv\n(.*?)```", layouts, re.DOTALL):
        (tmp_path / "t.csv").write_text(table)
        data = jt.inspect("ieee37", tmp_path / "t.csv").data
        firsts.append(data.voltage_pu[0, 0] * data.bases[0])
    assert firsts == pytest.approx([0.9981, 229.6, 229.6, 229.6, 0.9981])


def test_the_reference_lists_every_public_name():
    reference = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    assert [name for name in jt.__all__ if not re.search(rf"[`.]{name}\b", reference)] == []
    assert all(getattr(jt, name).__doc__ for name in jt.__all__)
