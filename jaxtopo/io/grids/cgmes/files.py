"""The CIM files in a folder or a zip, found without unpacking them."""

import io
import re
import shutil
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import IO, NamedTuple

from jaxtopo.errors import InputError

SUFFIXES = (".xml", ".rdf", ".zip")
MAX_BYTES = 2**31
"""Of XML: far more than that of any one operator's grid."""
MAX_NESTED_BYTES = 2**27
"""Of zips within zips, which are held in memory. CIM packs to a twentieth."""
MAX_FILES = 10_000
MAX_PACKING = 200
"""How many times smaller a large file may be in its zip. Only what repeats itself packs so well."""

_MAX_READ = 2**22
_HEAD_BYTES = 2**14
_CIM = re.compile(rb"(?i)https?://(iec\.ch/TC57/|cim\.ucaiug\.io/)")
_UNPACK = "unpack it yourself, and give the folder"


class File(NamedTuple):
    """A file on disk or in a zip."""

    name: str
    size: int
    stream: Callable[[], IO[bytes]]

    @contextmanager
    def opened(self) -> Iterator[IO[bytes]]:
        """Its bytes, unpacked as they are read."""
        with _unpacking(self.name), self.stream() as stream:
            yield stream

    def head(self) -> bytes:
        """Its first bytes."""
        with self.opened() as stream:
            return stream.read(_HEAD_BYTES)


class _Archive(io.BufferedReader):
    """`zipfile` reads the list of members in one piece, and spends ten times its size on it."""

    def read(self, size: int | None = -1) -> bytes:
        if size and size > _MAX_READ:
            raise _too_many()
        return super().read(size)


def holds_cim(folder: Path) -> bool:
    """Whether a folder has CIM files, zipped or not."""
    with cim_files(folder) as (found, _):
        return bool(found)


@contextmanager
def cim_files(path: Path) -> Iterator[tuple[list[File], list[str]]]:
    """The CIM files, and the names of the other XML files. Models are often a zip of zips."""
    paths = sorted(each for each in path.iterdir() if _wanted(each.name)) if path.is_dir() else [path]
    on_disk = {each.name: each for each in paths if each.is_file()}
    pending = [File(name, each.stat().st_size, partial(io.FileIO, each)) for name, each in on_disk.items()]
    found, others, listed, nested, unpacked = [], [], len(pending), 0, 0
    with ExitStack() as stack:
        while pending:
            if listed > MAX_FILES:
                raise _too_many()
            file = pending.pop()
            if not (head := file.head()).startswith(b"PK"):
                _within(unpacked := unpacked + file.size, MAX_BYTES, "XML", "export a part of the grid")
                # Without its zeros, UTF-16 looks like any other text.
                if _CIM.search(head.replace(b"\0", b"")):
                    found.append(file)
                else:
                    others.append(file.name)
                continue
            with file.opened() as stream:
                if file.name not in on_disk:
                    _within(nested := nested + file.size, MAX_NESTED_BYTES, "zips within zips", _UNPACK)
                raw = io.FileIO(on_disk[file.name]) if file.name in on_disk else _in_memory(stream)
                archive = stack.enter_context(zipfile.ZipFile(stack.enter_context(_Archive(raw))))
            listed += len(archive.infolist())
            pending += _members(file.name, archive)
        yield sorted(found, key=lambda each: each.name), sorted(others)


def _in_memory(stream: IO[bytes]) -> io.BytesIO:
    content = io.BytesIO()
    shutil.copyfileobj(stream, content)
    return content


def _members(name: str, archive: zipfile.ZipFile) -> Iterator[File]:
    for member in (each for each in archive.infolist() if _wanted(each.filename)):
        # With the other methods, `zipfile` cannot stop at the size that a member declares.
        if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise InputError(f"{name} is packed by a method other than deflate; {_UNPACK}")
        if member.file_size > max(MAX_PACKING * member.compress_size, _MAX_READ):
            raise InputError(
                f"{name} unpacks to over {MAX_PACKING} times its size, as no model does; {_UNPACK}"
            )
        yield File(f"{name}/{member.filename}", member.file_size, partial(archive.open, member))


def _wanted(name: str) -> bool:
    # macOS keeps the attributes of each file in a second one.
    return name.lower().endswith(SUFFIXES) and not name.rpartition("/")[2].startswith("._")


def _within(size: int, limit: int, what: str, cure: str) -> None:
    if size > limit:
        raise InputError(f"it holds more than {limit >> 20:,} MiB of {what}; {cure}")


def _too_many() -> InputError:
    return InputError(f"it holds more than {MAX_FILES:,} files; give those of one model")


@contextmanager
def _unpacking(name: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (zipfile.BadZipFile, zlib.error, RuntimeError, EOFError, ValueError) as error:
        raise InputError(f"{name} cannot be unpacked ({error}); {_UNPACK}") from None
