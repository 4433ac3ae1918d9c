"""Writing results without loss: never over an input or somebody else's file, and whole or not at all.

A page, a figure or a table of results tells by its content that jaxtopo wrote it. A table in the user's own
form cannot, so it gets a `Receipt`.
"""

import csv
import hashlib
import json
import os
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

from jaxtopo.errors import InputError
from jaxtopo.io.staging import naming, remove, require_writable, together, whole_file
from jaxtopo.support.text import printable

if TYPE_CHECKING:
    import pandas as pd

__all__ = ["require_writable", "together", "whole_file"]

Recognizer: TypeAlias = Callable[[Path], bool]
"""Tells whether an existing file is an earlier result of the kind that is about to be written."""

FORMULA = r"'*\s*[=+\-@\t\r]"
"""How text starts that gets an apostrophe. Text that looks escaped gets one too, so reading can undo it."""

PAGE_MARK, FIGURE_MARK = "<footer>Written by jaxtopo ", "Drawn by jaxtopo"

_FIGURES = (".png", ".svg", ".pdf", ".jpg", ".jpeg")
# Matplotlib puts a figure's metadata this near to its start, or in a PDF to the table at its end.
_HEAD_BYTES = 1000
_MATPLOTLIB_PDF = b"%PDF-1.4\n%\xac\xdc \xab\xba"


def require_replaceable(path: str | Path, ours: Recognizer) -> None:
    """Raise unless the file can be written, and is new, empty or `ours`."""
    require_writable(path)
    with naming(path):
        if Path(path).exists() and Path(path).stat().st_size and not ours(Path(path)):
            raise InputError(
                f"{path} exists, and jaxtopo did not write it as such a result, or it was changed since. "
                "It is left as it is; choose another name, or delete it"
            )


def require_apart(outputs: Iterable[Path], inputs: Iterable[str | Path]) -> None:
    """Raise if one of the outputs is an input or another output, under whatever name."""
    read, written = {_identity(one) for one in inputs if Path(one).exists()}, set()
    for output in outputs:
        if (identity := _identity(output)) in read:
            raise InputError(f"{output}: that is one of the inputs; write the result somewhere else")
        if identity in written:
            raise InputError(f"{output}: two results cannot go to one file")
        written.add(identity)


def paths_of(grid: object, *tables: object) -> tuple[Path, ...]:
    """The files and folders among the inputs of an analysis, for `require_apart`."""
    paths = [Path(one).absolute() for one in (grid, *tables) if isinstance(one, str | os.PathLike)]
    if isinstance(grid, str | os.PathLike):
        folder = paths[0].parent if paths[0].name.lower() in ("buses.csv", "lines.csv") else paths[0]
        paths += [folder, folder / "buses.csv", folder / "lines.csv"]
    return tuple(paths)


@contextmanager
def own_file(path: str | Path, ours: Recognizer) -> Iterator[Path]:
    """`whole_file`, unless that would replace a file that is not `ours`."""
    require_replaceable(path, ours)
    with whole_file(path) as temporary:
        yield temporary


class Receipt:
    """A hidden file that lists some files of a folder with their SHA-256, as `sha256sum` does.

    Args:
        folder: Where the files are.
        kind: What they are, which names the receipt.
        unlisted: Tells those of a version that wrote no receipt. It is asked only if there is none.
    """

    def __init__(self, folder: Path, kind: str, unlisted: Recognizer = lambda _: False) -> None:
        self._folder, self._path, self._unlisted = folder, folder / f".jaxtopo-{kind}", unlisted

    def lists(self, path: Path) -> bool:
        """Whether a file is still byte for byte what was written."""
        if not self._path.is_file():
            return self._unlisted(path)
        with path.open("rb") as file:
            line = _entry(hashlib.file_digest(file, "sha256").hexdigest(), path.name)
        return line in self._path.read_bytes()

    def require(self, names: Iterable[str]) -> None:
        """Raise what `write` would, before time goes into the content."""
        if self._folder.exists() and not self._folder.is_dir():
            raise InputError(f"{self._folder}: that is a file; name a folder")
        with naming(self._folder):
            # A grid's tables are found however their names are capitalized.
            present = {path.name.lower(): path for path in self._folder.glob("*")}
        for name in names:
            require_replaceable(present.get(name, self._folder / name), self.lists)

    def write(self, files: Mapping[str, bytes], stale: Iterable[str] = ()) -> None:
        """Write all the files or none. Of the `stale` ones, those that are listed go."""
        self.require(files)
        with together(), naming(self._folder):
            for path in (self._folder / name for name in stale if name not in files):
                if path.is_file() and self.lists(path):
                    remove(path)
            entries = (_entry(hashlib.sha256(content).hexdigest(), name) for name, content in files.items())
            for name, content in {self._path.name: b"".join(entries), **files}.items():
                with whole_file(self._folder / name) as temporary:
                    temporary.write_bytes(content)


def is_page(path: Path) -> bool:
    """Whether this is a report."""
    return _head(path).startswith(b"<!DOCTYPE html>") and PAGE_MARK.encode() in path.read_bytes()


def is_figure(path: Path) -> bool:
    """Whether this is a figure of ours, and not a document that shows one."""
    head = _head(path)
    return FIGURE_MARK.encode() in (path.read_bytes() if head.startswith(_MATPLOTLIB_PDF) else head)


def has_columns(columns: Iterable[object]) -> Recognizer:
    """Tells a table that `write_csv` wrote with just these columns."""
    headers = [str(defused(label)) for label in columns]

    def ours(path: Path) -> bool:
        with path.open(encoding="utf-8", errors="replace", newline="") as file:
            return next(csv.reader([file.readline(csv.field_size_limit()).replace("\0", " ")])) == headers

    return ours


def require_figure_name(path: str | Path) -> None:
    """Raise unless the suffix is that of a figure."""
    if Path(path).suffix.lower() not in _FIGURES:
        raise InputError(f"{path}: the name of a figure must end in one of {', '.join(_FIGURES)}")


def write_json(path: Path, content: Mapping[str, object], indent: int | None = 1) -> None:
    """Write an object with `whole_file`, into a folder that the caller knows to be ours."""
    with whole_file(path) as temporary:
        temporary.write_text(json.dumps(content, indent=indent, allow_nan=False) + "\n", encoding="utf-8")


def read_json(path: Path) -> Any:
    """What `write_json` wrote, or None if it is missing or damaged."""
    try:
        return json.loads(path.read_bytes())
    except (OSError, ValueError):
        return None


def claim_folder(header: Path, kind: str, version: int, content: str, command: str) -> None:
    """Write the header of a folder of answers, or raise unless it is there. `content` is where those go."""
    if not header.exists():
        if (header.parent / content).exists():
            raise InputError(
                printable(f'{header.parent}: it holds "{content}" but no {header.name}; choose another')
            )
        write_json(header, {"format": kind, "version": version})
    match read_json(header):
        case {"format": name, "version": int(found)} if name == kind:
            if found > version:
                raise InputError(printable(f"{header}: it is from a newer jaxtopo; upgrade to read it"))
        case _:
            raise InputError(
                printable(f"{header}: it is damaged, or not from {command}; choose another folder")
            )


def write_csv(frame: "pd.DataFrame", path: str | Path, *, float_format: str | None = None) -> None:
    """Write `csv_bytes` of a table of results. It replaces only a table with the same columns."""
    with own_file(path, has_columns(frame.columns)) as temporary:
        temporary.write_bytes(csv_bytes(frame, float_format=float_format))


def csv_bytes(frame: "pd.DataFrame", *, float_format: str | None = None) -> bytes:
    """`frame` without its index, with an apostrophe before text that a spreadsheet would run."""
    safe = frame.set_axis([defused(label) for label in frame.columns], axis=1)
    texts = list(safe.columns)
    for position, dtype in enumerate(safe.dtypes):
        if dtype.kind not in "biufmM":
            column = safe.iloc[:, position].astype(object).map(defused)
            safe.isetitem(position, column)
            texts.extend(column.unique())
    # The csv module leaves these bare, yet spreadsheets may start a new cell after them.
    splits = any(isinstance(text, str) and re.search("[;\t\r]", text) for text in texts)
    quoting = csv.QUOTE_NONNUMERIC if splits else csv.QUOTE_MINIMAL
    text = safe.to_csv(index=False, float_format=float_format, lineterminator="\n", quoting=quoting)
    return text.encode(errors="backslashreplace")


def defused(cell: object) -> object:
    """A cell with an apostrophe before it, if a spreadsheet would take it for a formula."""
    return f"'{cell}" if isinstance(cell, str) and re.match(FORMULA, cell) else cell


def _identity(path: str | Path) -> object:
    if not Path(path).exists():
        return os.path.realpath(path)
    status = Path(path).stat()
    return status.st_dev, status.st_ino


def _entry(digest: str, name: str) -> bytes:
    return os.fsencode(f"{digest}  {name}\n")


def _head(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(_HEAD_BYTES)
