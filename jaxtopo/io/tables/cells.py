"""What the reader of each file format hands on."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from jaxtyping import Int


@dataclass(frozen=True)
class Cells:
    """Headers, the columns below them, and the number by which a user would find each row."""

    headers: list[str]
    columns: list[pa.ChunkedArray]
    rows: Int[np.ndarray, " rows"]


def is_text(column: pa.ChunkedArray | pa.Array) -> bool:
    """Whether `column` holds strings."""
    return bool(pa.types.is_string(column.type) or pa.types.is_large_string(column.type))
