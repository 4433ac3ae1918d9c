"""A number for each distinct row of some columns, kept across the chunks of a table."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Bool, Int

from jaxtopo.io.tables.cells import joined
from jaxtopo.io.tables.table import Table

# Where nearly every row is distinct, looking through all earlier ones would take quadratic time.
_LOOK_BACK = 2**20


class Distinct:
    """Stamps and names repeat, so each is stored and parsed once, and a row keeps only its code."""

    def __init__(self, columns: Sequence[int]) -> None:
        self._columns = columns
        self._keys = pa.chunked_array([], pa.large_string())
        self._parts: list[Table] = []

    def __len__(self) -> int:
        return len(self._keys)

    @property
    def table(self) -> Table:
        """A row for each code, where it first occurred."""
        return replace(self._parts[0], cells=joined([part.cells for part in self._parts]))

    def add(self, chunk: Table) -> tuple[Int[np.ndarray, " rows"], Table]:
        """The code of each row, and the rows that got a new one."""
        local, first, keys = self._within(chunk)
        start = max(len(self) - _LOOK_BACK, 0)
        codes = _positions(keys, self._keys[start:])
        new = np.flatnonzero(codes < 0)
        codes += start
        codes[new] = len(self) + np.arange(len(new))
        fresh = chunk.part(self._columns, first[new])
        if len(new) or not self._parts:
            self._keys = pa.chunked_array([*self._keys.chunks, keys.take(new)])
            self._parts.append(fresh)
        return codes[local], fresh

    def find(self, chunk: Table, among: Bool[np.ndarray, " codes"]) -> Int[np.ndarray, " rows"]:
        """The code of each row that was added before and is `among` those wanted; otherwise -1."""
        local, _, keys = self._within(chunk)
        codes = np.append(np.flatnonzero(among), -1).astype(np.int32)
        return codes[_positions(keys, self._keys.filter(among))][local]

    def _within(
        self, chunk: Table
    ) -> tuple[Int[np.ndarray, " rows"], Int[np.ndarray, " distinct"], pa.Array]:
        """Codes that hold for this chunk alone, and the first row and the text of each."""
        local = np.zeros(len(chunk), np.int64)
        for column in self._columns:
            encoded = chunk.cells.columns[column].combine_chunks().dictionary_encode("encode")
            more = np.asarray(encoded.indices)
            local = pd.factorize(local * np.int64(len(encoded.dictionary)) + more)[0] if local.any() else more
        # Codes are given in order, so a row is the first of its kind where their running maximum rises.
        first = np.flatnonzero(np.diff(np.maximum.accumulate(local), prepend=-1))
        texts = [_as_key(cells) for cells in chunk.part(self._columns, first).cells.columns]
        blanks, separator = pa.nulls(len(first), pa.large_string()), pa.scalar("\x1f", pa.large_string())
        keys = pc.binary_join_element_wise(
            *texts, pa.chunked_array([blanks]), separator, null_handling="replace"
        )
        return local, first, keys.combine_chunks()


def _as_key(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    """Stamps are far quicker to write as their counts than as dates."""
    return (cells.cast(pa.int64()) if pa.types.is_timestamp(cells.type) else cells).cast(pa.large_string())


def _positions(keys: pa.Array, known: pa.ChunkedArray) -> Int[np.ndarray, " keys"]:
    # Hashing a chunk's few keys is cheaper than hashing all the known ones again.
    found = np.asarray(pc.fill_null(pc.index_in(known, keys), -1))
    positions = np.full(len(keys) + 1, -1, np.int32)
    positions[found] = np.arange(len(known))
    return positions[:-1]
