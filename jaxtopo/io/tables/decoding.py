"""The text of a file, piece by piece, whatever its compression and encoding."""

import codecs
import gzip
import zlib
from collections.abc import Iterator
from itertools import chain
from pathlib import Path

from jaxtopo.errors import InputError
from jaxtopo.io import limits

_BLOCK = 2**20
_MARKS = (
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)

# A quarter of a gigabyte takes under a second to count, and foretells the rest of a file to about a tenth.
_FAIR_SAMPLE, _TRUST = 2**28, 0.9
_FIRST_LOOK = 2**25
_GZIP = b"\x1f\x8b"


def text_pieces(path: Path, name: str, encoding: str | None, notes: list[str]) -> Iterator[str]:
    """The text of `path` without a byte-order mark. A mark outranks `encoding`."""
    blocks = (block for block, _ in _blocks(path, name))
    first = next(blocks, b"")
    mark, encoding = next((entry for entry in _MARKS if first.startswith(entry[0])), (b"", encoding))
    if encoding is None and b"\0" in (head := first[:4096]):
        even, odd = head[0::2].count(0), head[1::2].count(0)
        if abs(even - odd) < len(head) / 4:
            raise InputError(
                f"{name}: it has NUL bytes, so it is not a text file; save it as CSV, Parquet or xlsx"
            )
        encoding = "utf-16-be" if even > odd else "utf-16-le"
    decoder, done = codecs.getincrementaldecoder(encoding or "utf-8")(), len(mark)
    for block in chain([first[len(mark) :]], blocks, [b""]):
        try:
            try:
                text = decoder.decode(block, final=not block)
            except UnicodeDecodeError as error:
                if encoding or error.encoding != "utf-8":
                    raise
                notes.append(
                    "Read the text as Windows-1252, as it is not UTF-8; if names look wrong, give --encoding."
                )
                decoder = codecs.getincrementaldecoder("cp1252")()
                text = decoder.decode(error.object)
        except UnicodeError as error:
            raise InputError(
                f"{name}: the text is not {encoding or 'UTF-8 or Windows-1252'} at byte "
                f"{done + getattr(error, 'start', 0):,}; give its code page with --encoding, "
                "or save it as UTF-8"
            ) from None
        done += len(block)
        yield text


def refuse_if_large(path: Path, name: str, width: int) -> None:
    """Count lines, which is far quicker than parsing them, for as long as the file may be too large."""
    size = lines = 0
    with path.open("rb") as file:
        is_packed = file.read(2) == _GZIP
    for block, share in _blocks(path, name):
        size, lines = size + len(block), lines + (block.count(b"\n") or block.count(b"\r"))
        try:
            # gzip records its size only modulo 4 GiB, so the ratio so far has to foretell it.
            limits.check_bytes(name, size / share)
            limits.check_shape(name, lines / share, width)
        except InputError:
            if share == 1 or size >= _FAIR_SAMPLE:
                limits.check_bytes(name, size * max(_TRUST / share, 1))
                limits.check_shape(name, lines * max(_TRUST / share, 1), width)
        else:
            # The start of a gzip file may be packed far less tightly than the rest.
            if size >= _FIRST_LOOK and not is_packed:
                return


def _blocks(path: Path, name: str) -> Iterator[tuple[bytes, float]]:
    """Unpacked bytes, each with the share of the file that has been read."""
    size = path.stat().st_size
    with path.open("rb") as raw:
        file = gzip.GzipFile(fileobj=raw) if raw.peek(2)[:2] == _GZIP else raw
        try:
            while block := file.read(_BLOCK):
                limits.check_bytes(name, file.tell())
                yield block, raw.tell() / size
        except (EOFError, zlib.error, gzip.BadGzipFile) as error:
            raise InputError(f"{name}: the gzip file is damaged ({error}); copy or export it again") from None
