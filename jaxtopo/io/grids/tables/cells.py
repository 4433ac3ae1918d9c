"""Cells of the two-table form that hold more than one value: lists, matrices and loads."""

import csv
import io
import math
import re
from collections.abc import Iterable, Mapping, Sequence

import numpy as np
from jaxtyping import Float

from jaxtopo.errors import InputError
from jaxtopo.grid import Load
from jaxtopo.io.phases import read_phases

# What is written between rows and between loads is neither | nor ;, as a file with either on most of its
# lines would be taken for one that it delimits.
_ROWS, _LOADS = " / ", "+"
_LOAD = re.compile(
    r"(?P<phase>[^\s:=(]+) (?:[\s:=]+ (?P<kw>[\d.,]+(?:e[-+]?\d+)?) \s*(?:kw)?)? \s*(?:\((?P<name>.*)\))?",
    re.IGNORECASE | re.VERBOSE | re.DOTALL,
)


def join(items: Iterable[str], between: str = "|") -> str:
    """One cell for several texts."""
    text = io.StringIO()
    csv.writer(text, delimiter=between).writerow(items)
    return text.getvalue().removesuffix("\r\n")


def split(text: str, between: str = "|") -> tuple[str, ...]:
    """The texts that `join` put in one cell."""
    rows = csv.reader(io.StringIO(text, newline=""), delimiter=between, skipinitialspace=True)
    return tuple(item.strip() for row in rows for item in row if item.strip())


def matrix_text(matrix: Float[np.ndarray, "rows columns"], *, symmetric: bool = False) -> str:
    """A matrix as `1 2 / 3 4`. Of one that may be `symmetric`, and is, the lower triangle will do."""
    rows = matrix.tolist()
    if symmetric and np.array_equal(matrix, matrix.T):
        rows = [row[: i + 1] for i, row in enumerate(rows)]
    return _ROWS.join(" ".join(map(_number_text, row)) for row in rows)


def read_matrix(
    key: str, text: str, shape: tuple[int, int], *, symmetric: bool = False
) -> Float[np.ndarray, "rows columns"]:
    """The matrix in a cell of the column `key`."""
    between = r"[\s,]+" if "." in text else r",?\s+"
    rows = [
        [_number(key, word) for word in re.split(between, row.strip(" ,\r"))]
        for row in re.split(r"[/|;\n]", text.strip("[]() /|;"))
    ]
    widths = [len(row) for row in rows]
    if symmetric and widths == list(range(1, shape[0] + 1)):
        rows = [[rows[max(i, j)][min(i, j)] for j in range(shape[0])] for i in range(shape[0])]
    elif widths != [shape[1]] * shape[0]:
        example = matrix_text(np.eye(*shape), symmetric=symmetric)
        raise InputError(
            f'{key} must be {shape[0]} by {shape[1]} for these phases; write it like "{example}"'
        )
    return np.array(rows)


def loads_text(loads: Sequence[Load]) -> str:
    """Loads as `a 40 kW (mill)+bc 5 kW`."""
    texts = (f"{load.phase} {_number_text(load.kw)} kW ({load.name})".removesuffix(" ()") for load in loads)
    return join(texts, _LOADS)


def load_spellings(cells: Iterable[str]) -> dict[str, str | None]:
    """The connection that each spelling of a phase stands for, in a column of loads."""
    parts = (_LOAD.fullmatch(part) for cell in cells for part in split(cell, _LOADS))
    return read_phases(part["phase"] for part in parts if part)


def read_loads(key: str, text: str, spellings: Mapping[str, str | None], total_kw: float) -> tuple[Load, ...]:
    """The loads in a cell of the column `key`. If they have no sizes, they share `total_kw` equally."""
    texts = split(text, _LOADS)
    parts = [part for part in map(_LOAD.fullmatch, texts) if part and spellings[part["phase"]]]
    if len(parts) < len(texts) or len({part["kw"] is None for part in parts}) > 1:
        raise InputError(f'{key} is "{text}"; write a phase such as "a", or each with its kW: "a 40+bc 5"')
    return tuple(
        Load(
            spellings[part["phase"]] or "",
            _number(key, part["kw"]) if part["kw"] else total_kw / len(parts),
            part["name"] or "",
        )
        for part in parts
    )


def _number_text(value: float) -> str:
    return repr(float(value)).removesuffix(".0")


def _number(key: str, word: str) -> float:
    try:
        if math.isfinite(value := float(word.replace(",", ".").replace("\N{MINUS SIGN}", "-"))):
            return value
    except ValueError:
        pass
    raise InputError(f'{key} holds "{word}", which is not a number; put spaces between numbers')
