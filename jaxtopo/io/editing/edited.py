"""A table with its changes, as a data frame or as the content of a file."""

import gzip
import tempfile
import zipfile
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from jaxtopo.errors import InputError
from jaxtopo.io.editing.places import Changes, added_headers
from jaxtopo.io.editing.text import edited_text
from jaxtopo.io.options import TableOptions
from jaxtopo.io.output import csv_bytes
from jaxtopo.io.tables import Source, Table, read_table
from jaxtopo.io.tables.text_files import TextFile


@dataclass(frozen=True, eq=False)
class Edited:
    """A user's table, and what is to change in it.

    Attributes:
        source: The file or data frame.
        table: As it was read, with `options`.
        used: The headers of the columns that jaxtopo reads.
        changes: The cells that differ. A header that the table lacks adds a column.
    """

    source: Source
    table: Table
    options: TableOptions
    used: Collection[str]
    changes: Changes

    def frame(self) -> pd.DataFrame:
        """A data frame or a Parquet file keeps its types where the new cells allow. Others give text."""
        if isinstance(self.source, pd.DataFrame) or _is_parquet(self.source):
            own = self.source if isinstance(self.source, pd.DataFrame) else pd.read_parquet(self.source)
            frame, rows = own.reset_index(drop=not any(own.index.names)), (self.table.rows - 1).tolist()
        else:
            frame = pd.DataFrame(dict(enumerate(map(self.table.text, range(len(self.table.columns))))))
            frame, rows = frame.set_axis(self.table.columns, axis=1), list(range(len(frame)))
        labels = {str(label).strip(): label for label in frame.columns}
        for header in dict.fromkeys(header for _, header in self.changes):
            cells = pd.Series("", frame.index, object)
            cells.iloc[rows] = self._column(header)
            if header in labels and frame[labels[header]].dtype.kind in "iu":
                with suppress(ValueError, OverflowError):
                    numbers = cells.astype(frame[labels[header]].dtype)
                    cells = numbers if (numbers.astype(str) == cells).all() else cells
            elif header in labels:
                cells = cells.mask(frame[labels[header]].isna() & (cells == ""), None)
            frame[labels.get(header, header)] = cells
        return frame

    def content(self, name: str) -> bytes:
        """For a file of this name: xlsx or Parquet by its suffix, and else text.

        Text keeps every byte outside the changed cells, and a workbook its other sheets.

        Raises:
            InputError: if the result would not read back as the table with its changes.
        """
        suffix = Path(name).suffix.lower()
        if suffix == ".parquet":
            return self.frame().to_parquet(index=False)
        if suffix == ".xlsx":
            # openpyxl takes a third of a second to import.
            from jaxtopo.io.editing.workbooks import edited_workbook, new_workbook

            if isinstance(self.source, pd.DataFrame) or not _is_workbook(self.source):
                return new_workbook(self.frame())
            parts = self.options.sheet, self.table, self.changes, self.used
            return self._checked(edited_workbook(Path(self.source), *parts))
        if isinstance(self.source, pd.DataFrame) or not (delimiter := self.table.cells.delimiter):
            content = csv_bytes(self.frame())
        else:
            content = self._checked(self._text(Path(self.source), delimiter))
        return gzip.compress(content, mtime=0) if suffix == ".gz" else content

    def _column(self, header: str) -> list[str]:
        table = self.table
        old = table.text(table.columns.index(header)) if header in table.columns else [""] * len(table)
        return [self.changes.get((row, header), text) for row, text in enumerate(old)]

    def _text(self, path: Path, delimiter: str) -> bytes | None:
        (file := TextFile(path, self.table.name, self.options.encoding, [])).survey(1)
        content = file.stream().read()
        # With the order of bytes named, a byte-order mark is one more character, and stays as it is.
        order = "le" if content[:1] == b"\xff" else "be"
        exact = {"ascii": "utf_8", "utf_16": f"utf_16_{order}", "utf_32": f"utf_32_{order}"}
        encoding = exact.get(file.encoding, file.encoding)
        new = edited_text(content.decode(encoding), delimiter, self.table, self.changes)
        return None if new is None else new.encode(encoding, "replace")

    def _checked(self, content: bytes | None) -> bytes:
        """The content, if it reads back as the table with its changes."""
        headers = [*self.used, *added_headers(self.table, self.changes)]
        with tempfile.TemporaryDirectory() as folder, suppress(ValueError):
            (path := Path(folder, "table")).write_bytes(content or b"")
            again = read_table(path, header_words=headers, options=self.options)
            if content and all(again.text(again.columns.index(one)) == self._column(one) for one in headers):
                return content
        raise InputError(
            f"{self.table.name}: its cells cannot be corrected in the form that it has; save it as plain CSV "
            "in UTF-8, and run the command on that"
        )


def _is_parquet(path: str | Path) -> bool:
    with Path(path).open("rb") as file:
        return file.read(4) == b"PAR1"


def _is_workbook(path: str | Path) -> bool:
    return zipfile.is_zipfile(path) and zipfile.Path(path, "xl/workbook.xml").exists()
