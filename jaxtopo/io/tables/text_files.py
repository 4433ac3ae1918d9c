"""A text file, perhaps gzipped: its encoding, and whether it is within the limits."""

import codecs
import gzip
import io
import os
from pathlib import Path

import charset_normalizer
import pyarrow as pa

from jaxtopo.errors import InputError
from jaxtopo.io import limits

_BLOCK = 2**20

# A quarter of a gigabyte takes under a second to count, and foretells the rest of a file to about a tenth.
_FAIR_SAMPLE, _TRUST = 2**28, 0.9


class TextFile:
    """`encoding` is a codec's name. It is "ascii" until `survey` has met the first byte that is not.

    Bytes that no likely encoding has raise a `UnicodeError`.
    """

    def __init__(self, path: Path, name: str, given: str | None, notes: list[str]) -> None:
        self.name, self._path, self._given, self._notes = name, path, given, notes
        with path.open("rb") as raw:
            self._is_packed = raw.read(2) == b"\x1f\x8b"
            raw.seek(0)
            self._detect(_block(self._unpacked(raw)))

    def text(self) -> io.TextIOWrapper:
        """With its line ends as they are. Bytes that the encoding lacks are replaced."""
        raw = gzip.GzipFile(self._path) if self._is_packed else self._path.open("rb")
        encoding = "utf_8_sig" if self.encoding in ("ascii", "utf_8") else self.encoding
        return io.TextIOWrapper(raw, encoding, "replace", newline="")

    def stream(self) -> pa.NativeFile:
        """The unpacked bytes, for pyarrow."""
        return pa.input_stream(pa.OSFile(os.fsencode(self._path)), "gzip" if self._is_packed else None)

    def survey(self, width: int) -> None:
        """Count bytes and lines, which is far quicker than parsing them, and refuse too many or bad bytes."""
        size = lines = unbroken = 0
        decoder = codecs.getincrementaldecoder(self.encoding)()
        with self._path.open("rb") as raw:
            file, total = self._unpacked(raw), self._path.stat().st_size
            while block := _block(file):
                ends = block.count(b"\n") or block.count(b"\r")
                size, lines, unbroken = size + len(block), lines + ends, 0 if ends else unbroken + len(block)
                # gzip records its size only modulo 4 GiB, so the share that was read has to foretell it.
                scale = max(_TRUST * total / raw.tell(), 1) if size >= _FAIR_SAMPLE else 1
                limits.check_bytes(self.name, size * scale)
                limits.check_shape(self.name, lines * scale, width)
                limits.check_line(self.name, unbroken)
                if self.encoding == "ascii" and not block.isascii():
                    self._detect(block)
                    decoder = codecs.getincrementaldecoder(self.encoding)()
                decoder.decode(block, final=not file.peek(1))

    def _unpacked(self, raw: io.BufferedReader) -> io.BufferedReader | gzip.GzipFile:
        return gzip.GzipFile(fileobj=raw) if self._is_packed else raw

    def _detect(self, sample: bytes) -> None:
        # A table has too few words for a free choice, which takes "Süd" for Chinese.
        is_wide = b"\0" in sample[:4096]
        likely = ["utf_16", "utf_16_le", "utf_16_be", "utf_32"] if is_wide else ["ascii", "utf_8", "cp1252"]
        matches = charset_normalizer.from_bytes(sample, cp_isolation=likely, threshold=99)
        # Among digits, a lone "€" in UTF-8 looks less tidy than its three bytes do as Windows-1252.
        match = min(matches, key=lambda one: one.encoding == "cp1252", default=None)
        if self._given and not (match and match.bom):
            self.encoding = self._given
        elif is_wide and not (match and _is_lines(str(match))):
            raise InputError(
                f"{self.name}: it has NUL bytes, so it is not a text file; save it as CSV, Parquet or xlsx"
            )
        elif match is None:
            raise UnicodeError
        else:
            self.encoding = "ascii" if sample.isascii() and not is_wide else match.encoding
            if self.encoding == "cp1252":
                self._notes.append(
                    "Read the text as Windows-1252, as it is not UTF-8; if names look wrong, give --encoding."
                )


def _is_lines(text: str) -> bool:
    """Nearly any bytes are some text in UTF-16."""
    return "\0" not in text[:4096] and any(mark in text for mark in "\n\r,;\t|")


def _block(file: io.BufferedIOBase) -> bytes:
    """One that ends with a whole character."""
    block = file.read(_BLOCK)
    return block if b"\0" in block[:4096] else block + file.readline(_BLOCK)
