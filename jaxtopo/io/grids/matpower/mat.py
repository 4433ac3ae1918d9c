"""The variables of a `.mat` file."""

import io
import math
import struct
import warnings
import zlib
from pathlib import Path
from typing import Any

from scipy.io import loadmat

from jaxtopo.errors import InputError
from jaxtopo.io.grids.isolation import Crash, isolated
from jaxtopo.io.grids.matpower.limits import MAX_BYTES, MAX_PARTS, Budget, check

_CURE = "save it with MATPOWER's savecase, or with -v7"
_HEADER_BYTES = 128
_BYTE_ORDERS = {b"\x00\x01IM": "<", b"\x01\x00MI": ">"}
_ARRAY, _COMPRESSED = 14, 15
_CONTAINERS, _SPARSE, _OPAQUE = (1, 2, 3), 5, 17


def read_variables(path: Path) -> dict[str, Any]:
    """By name, with structs as dicts. SciPy's reader crashes on some damaged files, so it runs apart."""
    content = path.read_bytes()
    try:
        if order := _BYTE_ORDERS.get(content[_HEADER_BYTES - 4 : _HEADER_BYTES]):
            content = _unpacked(content, order)
            _check_sizes(content, order)
        return isolated(_load, content)
    except (Crash, struct.error, zlib.error):
        raise InputError(f"SciPy cannot read it, as it is damaged; {_CURE}") from None


def _load(content: bytes) -> dict[str, Any]:
    try:
        # It only warns of a variable that it cannot read.
        with warnings.catch_warnings(action="error"):
            variables = loadmat(io.BytesIO(content), simplify_cells=True)
    except MemoryError:
        raise
    except Exception as error:  # SciPy has no error class of its own for this
        raise InputError(f"SciPy cannot read it ({str(error)[:200]}); {_CURE}") from None
    return {name: value for name, value in variables.items() if not name.startswith("__")}


def _unpacked(content: bytes, order: str) -> bytes:
    parts, position, total = [content[:_HEADER_BYTES]], _HEADER_BYTES, 0
    while position < len(content):
        kind, size = struct.unpack_from(f"{order}2I", content, position)
        part = content[position : position + 8 + size]
        parts.append(
            zlib.decompressobj().decompress(part[8:], MAX_BYTES + 1) if kind == _COMPRESSED else part
        )
        position, total = position + 8 + size, total + len(parts[-1])
        check(total, MAX_BYTES, "bytes unpacked")
        check(len(parts), MAX_PARTS, "arrays")
    return b"".join(parts)


def _check_sizes(content: bytes, order: str) -> None:
    """SciPy makes each array as large as its header says, before it reads an entry."""
    position, parts, budget = _HEADER_BYTES, 0, Budget()
    while position + 8 <= len(content):
        kind, size = struct.unpack_from(f"{order}2I", content, position)
        if kind == _ARRAY and size:
            flags, _, _, length = struct.unpack_from(f"{order}4I", content, position + 16)
            if flags & 0xFF not in (_SPARSE, _OPAQUE):
                entries = math.prod(
                    struct.unpack_from(f"{order}{min(length // 4, 32)}I", content, position + 32)
                )
                parts += entries if flags & 0xFF in _CONTAINERS else 0
                budget.spend(entries)
        # An array is a run of elements, each padded to 8 bytes. A small one is all within its first 8.
        position += 8 if kind == _ARRAY or kind >> 16 else 8 + size + -size % 8
        parts += kind == _ARRAY
        check(parts, MAX_PARTS, "arrays and cells")
