"""The corrected grid as a folder of tables."""

import re
from itertools import compress
from pathlib import Path

import numpy as np
import pandas as pd

from jaxtopo.errors import InputError
from jaxtopo.grid import Grid
from jaxtopo.io.editing import Edited
from jaxtopo.io.grids import grid_tables, import_grid
from jaxtopo.io.grids.imported import Origin
from jaxtopo.io.grids.tables.copies import TABLES, copy_of
from jaxtopo.io.grids.tables.reader import line_columns
from jaxtopo.io.grids.tables.wirings import WIRING_COLUMNS
from jaxtopo.io.options import TableOptions
from jaxtopo.io.output import Receipt, csv_bytes, has_columns, require_apart
from jaxtopo.io.tables import Source, read_table

FILES = ("factors.csv", *TABLES)
COLUMNS = ("name", "from_bus", "to_bus", "factor", "low", "high", "r_ohm", "x_ohm", "status")


def require_folder(folder: Path, inputs: tuple[Path, ...]) -> None:
    """Raise unless the three files may be written there."""
    require_apart([folder, *(folder / name for name in FILES)] if folder.is_dir() else [], inputs)
    _receipt(folder).require(FILES)


def save(folder: Path, lines: pd.DataFrame, corrected: Grid, origin: Origin) -> None:
    """Write all three files, or none."""
    require_folder(folder, origin.paths)
    if origin.kind == "tables" and _states_all_ohms(origin):
        buses, own_lines, _, options = origin.source
        tables = [copy_of(buses), _stretched(own_lines, lines, options).content(FILES[2])]
    else:
        tables = [csv_bytes(table) for table in grid_tables(corrected)]
    _receipt(folder).write(dict(zip(FILES, (csv_bytes(lines), *tables), strict=True)))


def _states_all_ohms(origin: Origin) -> bool:
    """If not, some come from cable types or guesses, and have no cell to correct."""
    _, own_lines, _, options = origin.source
    columns = line_columns(own_lines, options)
    blank = np.isnan(np.add(columns.numbers("r_ohm", np.nan), columns.numbers("x_ohm", np.nan)))
    return all(compress(columns.text("r_matrix_ohm"), blank))


def _stretched(source: Source, lines: pd.DataFrame, options: TableOptions) -> Edited:
    """The user's table of lines, with the ohms of each row times its factor."""
    columns, factors = line_columns(source, options), dict(zip(lines["name"], lines["factor"], strict=True))
    table, names = columns.table, columns.unique_names("line")
    if set(names) != set(factors):
        raise InputError(f"{columns.name} has other lines now than when it was read; calibrate again")
    keys = [key for key in WIRING_COLUMNS if key.endswith("_ohm") and columns.has(key)]
    texts = (text for column in range(len(table.columns)) for text in table.text(column))
    commas = options.decimal == "comma" or (
        options.decimal is None and any(re.fullmatch(r"0,\d+|\d+,(\d\d?|\d{4,})", text) for text in texts)
    )
    changes = {}
    for key in keys:
        cells = columns.text(key)
        numbers = None if "matrix" in key else columns.numbers(key, np.nan)
        for row, (name, old) in enumerate(zip(names, cells, strict=True)):
            if (factor := factors[name]) != 1 and numbers is None and old:
                changes[row, columns.header(key)] = _each_number(old, factor)
            elif factor != 1 and numbers and abs(numbers[row]) > 0:
                changes[row, columns.header(key)] = _spelled(factor * numbers[row], commas)
    return Edited(source, table, options, [columns.header(key) for key in ("line", *keys)], changes)


def _each_number(matrix: str, factor: float) -> str:
    """Between numbers with a decimal point, a comma only parts them."""
    commas = "." not in matrix and bool(re.search(r"\d,\d", matrix))
    number = r"\d+(,\d+)?" if commas else r"(\d+\.?\d*|\.\d+)"
    return re.sub(
        rf"{number}([eE][-+]?\d+)?",
        lambda found: _spelled(factor * float(found[0].replace(",", ".")), commas),
        matrix,
    )


def _spelled(number: float, commas: bool) -> str:
    text = np.format_float_positional(number, 10, fractional=False, trim="-")
    # 1,234 could be a thousand and more, and 1,2340 cannot.
    return re.sub(r"(,\d{3})$", r"\g<1>0", text.replace(".", ",")) if commas else text


def _receipt(folder: Path) -> Receipt:
    return Receipt(folder, "calibration", _agrees_with_factors)


def _agrees_with_factors(path: Path) -> bool:
    """Without a receipt, a table must have the ohms of the factors, and only `grid_tables`' columns."""
    factors = path.with_name(FILES[0])
    if not (path.name in FILES and factors.is_file() and has_columns(COLUMNS)(factors)):
        return False
    if path == factors:
        return True
    try:
        grid, table = import_grid(path.parent).grid, read_table(factors)
        stated = dict(zip(table.text(0), table.numbers(COLUMNS.index("r_ohm")), strict=True))
    except InputError:
        return False
    agree = np.allclose([stated.get(name, np.nan) for name in grid.line_names], grid.line_values("r_ohm"))
    return agree and has_columns(grid_tables(grid)[FILES.index(path.name) - 1].columns)(path)
