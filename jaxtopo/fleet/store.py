"""The folder in which `verify` or `discover` keeps each network's outcome.

docs/fleet.md states the format.
"""

import hashlib
import shutil
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Self

from filelock import FileLock, Timeout

from jaxtopo.errors import InputError
from jaxtopo.fleet.jobs import Outcome
from jaxtopo.io.output import Receipt, claim_folder, read_json, require_apart, write_json
from jaxtopo.io.staging import naming

_HEADER, _VERSION, _NETWORKS = "run.json", 1, "networks"
_FORMATS = {"verify": "jaxtopo-run", "discover": "jaxtopo-discovery"}


class Store:
    """The last finished outcome of each network."""

    def __init__(self, path: Path, inputs: tuple[Path, ...], command: str, tables: Sequence[str]) -> None:
        """Start the folder, or raise unless its files are those of an earlier run of that command."""
        self.path, self._receipt, self._tables = path, Receipt(path, command), tables
        self.paths = [path / name for name in (*tables, _HEADER, _NETWORKS)]
        require_apart(self.paths, inputs)
        self._receipt.require(tables)
        claim_folder(path / _HEADER, _FORMATS[command], _VERSION, _NETWORKS, command)

    @contextmanager
    def alone(self) -> Iterator[Self]:
        """Refuse a second run in the same folder. The lock ends with its process."""
        lock = FileLock(self.path / ".jaxtopo-lock")
        with naming(self.path):
            try:
                lock.acquire(blocking=False)
            except Timeout:
                raise InputError(
                    f"{self.path}: another run is using it; wait for that, or choose another"
                ) from None
        try:
            yield self
        finally:
            lock.release()

    @contextmanager
    def scratch(self, name: str) -> Iterator[Path]:
        """An empty folder for the time of the block. What a killed run left there goes first."""
        shutil.rmtree(folder := self.path / f".jaxtopo-sorting-{name}", ignore_errors=True)
        folder.mkdir()
        try:
            yield folder
        finally:
            shutil.rmtree(folder, ignore_errors=True)

    def load(self, name: str, fingerprint: str) -> Outcome | None:
        """The outcome of the job that has this fingerprint, unless it is missing or damaged."""
        match read_json(self._file(name)):
            case {"fingerprint": known, "outcome": dict(outcome)} if known == fingerprint:
                return Outcome(**outcome)
        return None

    def save(self, name: str, fingerprint: str, outcome: Outcome) -> None:
        """Keep one."""
        content = {"network": name, "fingerprint": fingerprint, "outcome": asdict(outcome)}
        write_json(self._file(name), content, indent=None)

    def write(self, files: Mapping[str, bytes]) -> None:
        """Write some of the tables, and remove the others. They are for people and other programs."""
        self._receipt.write(files, stale=self._tables)

    def _file(self, name: str) -> Path:
        return self.path / _NETWORKS / f"{hashlib.sha256(ascii(name).encode()).hexdigest()[:32]}.json"
