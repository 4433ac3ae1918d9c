"""What the reader of each file format hands on."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
from jaxtyping import Int


@dataclass(frozen=True)
class Cells:
    """Headers, a chunk of the columns below them, and the number by which a user would find each row.

    `titles` is the text above the header.
    """

    headers: list[str]
    columns: list[pa.ChunkedArray]
    rows: Int[np.ndarray, " rows"]
    delimiter: str | None = None
    titles: str = ""


def joined(chunks: Sequence[Cells]) -> Cells:
    """The chunks as one. A column whose chunks differ in type becomes text."""
    if len(chunks) == 1:
        return chunks[0]
    columns = []
    for parts in zip(*(chunk.columns for chunk in chunks), strict=True):
        kind = parts[0].type if len({part.type for part in parts}) == 1 else pa.large_string()
        columns.append(pa.chunked_array([piece for part in parts for piece in part.cast(kind).chunks], kind))
    return replace(chunks[0], columns=columns, rows=np.concatenate([chunk.rows for chunk in chunks]))


def chunk_rows(width: int) -> int:
    """The rows in a chunk: a few megabytes' worth, yet enough that the calls for each column are cheap."""
    return max(2**19 // max(width, 1), 2**11)


def is_text(column: pa.ChunkedArray | pa.Array) -> bool:
    """Whether `column` holds strings."""
    return bool(pa.types.is_string(column.type) or pa.types.is_large_string(column.type))
