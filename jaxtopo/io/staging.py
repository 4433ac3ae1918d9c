"""Writing files whole or not at all, one at a time or several together."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import NamedTuple

from jaxtopo.errors import InputError


class _Change(NamedTuple):
    """`target` is to become `content`, or to go if there is none. `name` is what the user called it."""

    name: str | Path
    target: Path
    content: Path | None


_PENDING: ContextVar[list[_Change] | None] = ContextVar("pending", default=None)


@contextmanager
def together() -> Iterator[None]:
    """The files that the block writes appear when it ends. After an error, all is as it was before."""
    if _PENDING.get() is not None:
        yield
        return
    changes: list[_Change] = []
    token = _PENDING.set(changes)
    try:
        yield
        _commit(changes)
    finally:
        _PENDING.reset(token)
        for change in changes:
            _discard(change.content)


@contextmanager
def whole_file(path: str | Path) -> Iterator[Path]:
    """Give a temporary path with the same suffix, which replaces `path` if the block ends without error.

    Missing folders are made. A symbolic link is written through, and an old file keeps its permissions.
    Whose the old file is, the caller must know: `own_file` checks that.

    Raises:
        InputError: if the file cannot be written.
    """
    with together(), naming(path):
        target, temporary = _reserve(path)
        try:
            yield temporary
            with temporary.open("rb+") as file:
                os.fsync(file.fileno())
            if target.exists():
                shutil.copymode(target, temporary)
        except BaseException:
            _discard(temporary)
            raise
        _pending().append(_Change(path, target, temporary))


def remove(path: Path) -> None:
    """Delete a file, at the end of the enclosing `together`."""
    with together():
        _pending().append(_Change(path, path, None))


def require_writable(path: str | Path) -> None:
    """Raise what `whole_file` would, before time goes into the content. Nothing is changed."""
    with naming(path):
        _discard(_reserve(path)[1])


@contextmanager
def naming(path: str | Path) -> Iterator[None]:
    """Turn a failure to write into the error that names the file."""
    try:
        yield
    except OSError as error:
        raise InputError(
            f"{path}: cannot write it: {error.strerror or error}; choose another place"
        ) from error


def _pending() -> list[_Change]:
    changes = _PENDING.get()
    assert changes is not None
    return changes


def _reserve(path: str | Path) -> tuple[Path, Path]:
    """The real place of the file, and an empty one in the nearest folder that exists."""
    target = Path(os.path.realpath(path))
    if Path(path).exists() and not target.is_file():
        raise InputError(f"{path}: cannot write it, as it is a folder or a device; name a file")
    folder = next(parent for parent in target.parents if parent.exists())
    if not folder.is_dir():
        raise InputError(f"{path}: cannot write it: a part of the path is a file; choose another place")
    temporary = _unused(folder, Path(path).suffix)
    # Unlike tempfile, this leaves the permissions to the umask.
    temporary.touch(exist_ok=False)
    return target, temporary


def _commit(changes: list[_Change]) -> None:
    """Several old files all go before a new one comes, so that not even a kill leaves some of each."""
    aside = []
    with ExitStack() as undo:
        for name, target, content in changes:
            if target.exists() and (len(changes) > 1 or not content):
                with naming(name):
                    aside.append(target.replace(_unused(target.parent, f"-{target.name[-100:]}")))
                undo.callback(aside[-1].replace, target)
        for name, target, content in changes:
            if content:
                with naming(name):
                    for folder in (one for one in reversed(target.parents) if not one.exists()):
                        folder.mkdir(exist_ok=True)
                        undo.callback(_discard, folder)
                    content.replace(target)
                if len(changes) > 1:
                    undo.callback(_discard, target)
        undo.pop_all()
    for old in aside:
        _discard(old)


def _unused(folder: Path, ending: str) -> Path:
    return folder / f".jaxtopo-{secrets.token_hex(6)}{ending}"


def _discard(path: Path | None) -> None:
    with suppress(OSError):
        if path:
            path.rmdir() if path.is_dir() else path.unlink()
