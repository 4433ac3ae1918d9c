"""Writing files whole or not at all."""

import csv
import os
import re
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING

from jaxtopo.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

FORMULA = r"'*\s*[=+\-@\t\r]"
"""How text starts that gets an apostrophe. Text that looks escaped gets one too, so reading can undo it."""

_FIGURES = (".png", ".svg", ".pdf", ".jpg", ".jpeg")


@contextmanager
def whole_file(path: str | Path) -> Iterator[Path]:
    """Give a temporary path with the same suffix, which replaces `path` if the block ends without error.

    Missing folders are made. A symbolic link is written through, and an old file keeps its permissions.

    Raises:
        InputError: if the file cannot be written.
    """
    try:
        target = Path(os.path.realpath(path))
        if Path(path).exists() and not target.is_file():
            raise InputError(f"{path}: cannot write it, as it is a folder or a device; name a file")
        target.parent.mkdir(parents=True, exist_ok=True)
        temporary = target.with_name(f".jaxtopo-{secrets.token_hex(6)}{Path(path).suffix}")
        # Unlike tempfile, this leaves the permissions to the umask.
        temporary.touch(exist_ok=False)
        try:
            yield temporary
            with temporary.open("rb+") as file:
                os.fsync(file.fileno())
            if target.exists():
                shutil.copymode(target, temporary)
            temporary.replace(target)
        finally:
            with suppress(OSError):
                temporary.unlink()
    except OSError as error:
        cause = "a part of the path is a file" if isinstance(error, FileExistsError) else error.strerror
        raise InputError(f"{path}: cannot write it: {cause or error}; choose another place") from error


def require_writable(path: str | Path) -> None:
    """Raise what `whole_file` would, before time goes into the content. An old file is left alone."""
    with suppress(_Abandon), whole_file(path):
        raise _Abandon


class _Abandon(Exception):
    pass


def require_figure_name(path: str | Path) -> None:
    """Raise unless the suffix is that of a figure."""
    if Path(path).suffix.lower() not in _FIGURES:
        raise InputError(f"{path}: the name of a figure must end in one of {', '.join(_FIGURES)}")


def write_csv(frame: "pd.DataFrame", path: str | Path, *, float_format: str | None = None) -> None:
    """Write `frame` without its index, with an apostrophe before text that a spreadsheet would run."""
    safe = frame.set_axis([_defused(label) for label in frame.columns], axis=1)
    texts = list(safe.columns)
    for position, dtype in enumerate(safe.dtypes):
        if dtype.kind not in "biufmM":
            column = safe.iloc[:, position].astype(object).map(_defused)
            safe.isetitem(position, column)
            texts.extend(column.unique())
    # The csv module leaves these bare, yet spreadsheets may start a new cell after them.
    splits = any(isinstance(text, str) and re.search("[;\t\r]", text) for text in texts)
    with whole_file(path) as temporary:
        safe.to_csv(
            temporary,
            index=False,
            float_format=float_format,
            lineterminator="\n",
            quoting=csv.QUOTE_NONNUMERIC if splits else csv.QUOTE_MINIMAL,
            errors="backslashreplace",
        )


def _defused(cell: object) -> object:
    return f"'{cell}" if isinstance(cell, str) and re.match(FORMULA, cell) else cell
