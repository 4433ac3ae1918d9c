"""The content of a text file as UTF-8, whatever its compression and encoding."""

import codecs
import gzip
import zlib
from pathlib import Path

import pyarrow as pa

from jaxtopo.errors import InputError
from jaxtopo.io import limits

_CHUNK = 2**24
_MARKS = (
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)


def utf8_content(path: Path, name: str, encoding: str | None, notes: list[str]) -> pa.Buffer:
    """The text of `path` without a byte-order mark. A mark outranks `encoding`."""
    with pa.memory_map(str(path)) as file:
        content = file.read_buffer()
    if content[:2].to_pybytes() == b"\x1f\x8b":
        content = _unpacked(path, name)
    else:
        _check_size(name, content[:_CHUNK].to_pybytes(), content.size)
    head = content[:4096].to_pybytes()
    for mark, marked in _MARKS:
        if head.startswith(mark):
            content, encoding = content[len(mark) :], marked
            break
    if encoding is None and b"\0" in head:
        even, odd = head[0::2].count(0), head[1::2].count(0)
        if abs(even - odd) < len(head) / 4:
            raise InputError(
                f"{name}: it has NUL bytes, so it is not a text file; save it as CSV, Parquet or xlsx"
            )
        encoding = "utf-16-be" if even > odd else "utf-16-le"
    if encoding in (None, "utf-8") and _is_utf8(content):
        return content
    try:
        text = codecs.decode(memoryview(content), encoding or "cp1252")
    except UnicodeError as error:
        raise InputError(
            f"{name}: the text is not {encoding or 'UTF-8 or Windows-1252'} at byte "
            f"{getattr(error, 'start', 0):,}; give its code page with --encoding, or save it as UTF-8"
        ) from None
    if encoding is None:
        notes.append(
            "Read the text as Windows-1252, as it is not UTF-8; if names look wrong, give --encoding."
        )
    return pa.py_buffer(text.encode(errors="replace"))


def _check_size(name: str, sample: bytes, size: float) -> None:
    limits.check_bytes(name, size)
    lines = max(sample.count(b"\n"), sample.count(b"\r"))
    if len(sample) == _CHUNK and not lines:
        raise InputError(f"{name}: this is not a table, as it has a line of more than {_CHUNK:,} bytes")
    # Rows elsewhere may be longer than these, so the estimate gets the benefit of the doubt.
    limits.check_shape(name, size / len(sample) * lines / 2, 1)


def _is_utf8(content: pa.Buffer) -> bool:
    decoder = codecs.getincrementaldecoder("utf-8")()
    try:
        for start in range(0, content.size, _CHUNK):
            decoder.decode(content[start : start + _CHUNK].to_pybytes())
        decoder.decode(b"", final=True)
    except UnicodeDecodeError:
        return False
    return True


def _unpacked(path: Path, name: str) -> pa.Buffer:
    content, packed_size = bytearray(), path.stat().st_size
    try:
        with path.open("rb") as packed, gzip.open(packed) as file:
            while chunk := file.read(_CHUNK):
                content += chunk
                # gzip records its size only modulo 4 GiB, so the ratio so far has to foretell it.
                _check_size(name, chunk, len(content) * packed_size / packed.tell())
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise InputError(f"{name}: the gzip file is damaged ({error}); copy or export it again") from None
    return pa.py_buffer(content)
