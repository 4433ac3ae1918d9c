"""The text of a model's file, however an editor saved it."""

import codecs
import re
from pathlib import Path


def decoded(content: bytes) -> str:
    """UTF-16 with its mark, UTF-8, or else Windows' code page; with `\\n` at the ends of lines."""
    wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = content.decode("utf-16" if wide else "utf-8-sig")
    except UnicodeDecodeError:
        text = content.decode("cp1252", errors="replace")
    # DOS editors end a file with Ctrl-Z.
    return re.sub(r"\r\n?", "\n", text).replace("\x1a", "")


def read_text(path: Path) -> str:
    """The text of a file."""
    return decoded(path.read_bytes())
