"""Whatever a script or a pair of tables holds, it gives a grid or an `InputError`."""

import random
import re
from contextlib import suppress

import pytest

from jaxtopo.errors import InputError
from jaxtopo.io.grids import grid_tables, import_grid
from tests.opendss_models import Island, script_of

pytest.importorskip("opendssdirect")

ODD = [
    *(
        "",
        "0",
        "-1",
        "1",
        "2",
        "3",
        "4",
        "7",
        "1e308",
        "1e-320",
        "nan",
        "inf",
        "9" * 30,
        "abc",
        "ca",
        "yes",
        "no",
    ),
    *(
        "[",
        "]",
        "(1 0 /)",
        "{}",
        "[]",
        "null",
        '"',
        "'",
        "|",
        "=",
        ".",
        ",",
        "\n",
        "\0",
        "é",
        "@x",
        "x" * 140_000,
    ),
]
NUMBER, NODE = r"(?<=[=\[ ,])-?[\d.]+", r"(?<=\d\.)\d\b"
NUMBERS = ["0", "0", "-1", "1", "2", "4", "1e-30", "1e30", "1e300", "1e-300", "1e999"]
COMMANDS = [
    "Open {} 1 1",
    "Open {} 2",
    "Disable {}",
    "Edit {} phases=2",
    "Edit {} phases=1",
    "Remove {}",
    "Solve",
]


def mutated(text, rng):
    """With a few words or numbers replaced, by odd ones or by others of its own."""
    pattern, odd = rng.choice(
        [(r"\w+", ODD), (r"[^\s=,]+", ODD), (NUMBER, NUMBERS), (NUMBER, NUMBERS), (NODE, "012345")]
    )
    for _ in range(rng.randint(1, 3)):
        word, other = rng.choices(list(re.finditer(pattern, text)), k=2)
        text = (
            text[: word.start()] + (rng.choice(odd) if rng.random() < 0.9 else other[0]) + text[word.end() :]
        )
    return text


def mutated_script(seed):
    rng, island = random.Random(seed), Island(seed)
    names = [line.split()[1] for line in island.script]
    island.script = [mutated("\n".join(island.script), rng)]
    island.script += [rng.choice(COMMANDS).format(name) for name in rng.sample(names, rng.randrange(3))]
    return script_of([island])


def outcome(source):
    with suppress(InputError):
        return import_grid(source).grid.n_lines > 0
    return False


def test_scripts(tmp_path):
    outcomes = set()
    for seed in range(12):
        (tmp_path / "master.dss").write_text(mutated_script(seed), encoding="utf-8")
        outcomes.add(outcome(tmp_path / "master.dss"))
    assert outcomes == {True, False}


def test_tables(tmp_path):
    (tmp_path / "master.dss").write_text(script_of([Island(0)]))
    tables, outcomes = (
        [each.to_csv(index=False) for each in grid_tables(import_grid(tmp_path / "master.dss").grid)],
        set(),
    )
    for seed in range(40):
        for i, name in enumerate(("buses.csv", "lines.csv")):
            text = mutated(tables[i], random.Random(seed)) if i == seed % 2 else tables[i]
            (tmp_path / name).write_text(text, encoding="utf-8")
        outcomes.add(outcome(tmp_path))
    assert outcomes == {True, False}
