"""The folder in which `verify` keeps each network's outcome. docs/fleet.md states the format."""

import hashlib
import json
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any, Self

import pandas as pd
from filelock import FileLock, Timeout

from jaxtopo.analyses.verify import Verification
from jaxtopo.errors import InputError
from jaxtopo.fleet.jobs import Outcome
from jaxtopo.fleet.worklist import as_geojson
from jaxtopo.io.output import Receipt, claim_folder, csv_bytes, read_json, require_apart, write_json
from jaxtopo.io.staging import naming

_HEADER, _FORMAT, _VERSION, _NETWORKS = "run.json", "jaxtopo-run", 1, "networks"
# None has the name of an input, so that the folder of those may be used.
_TABLES = _FINDINGS, _MAP, _SUMMARY, _LINES, _METERS = (
    "findings.csv",
    "findings.geojson",
    "networks.csv",
    "line-verdicts.csv",
    "meter-verdicts.csv",
)


class Store:
    """The last finished outcome of each network."""

    def __init__(self, path: Path, inputs: tuple[Path, ...]) -> None:
        """Start the folder, or raise unless its files are those of an earlier run."""
        self.path, self._receipt = path, Receipt(path, "verify")
        self.paths = [path / name for name in (*_TABLES, _HEADER, _NETWORKS)]
        require_apart(self.paths, inputs)
        self._receipt.require(_TABLES)
        claim_folder(path / _HEADER, _FORMAT, _VERSION, _NETWORKS, "verify")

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

    def summarize(self, result: Verification) -> None:
        """Write the tables, for people and other programs: `verify` never reads them."""
        networks = pd.DataFrame(result.networks).assign(
            warnings=[" ".join(one.warnings) for one in result.networks]
        )
        tables: dict[str, Any] = {
            _FINDINGS: result.worklist,
            _SUMMARY: networks,
            _LINES: result.lines,
            _METERS: result.meters,
        }
        files = {name: csv_bytes(table) for name, table in tables.items() if table is not None}
        if any(bus.position for bus in result.grid.buses):
            files[_MAP] = json.dumps(as_geojson(result.worklist), allow_nan=False).encode()
        self._receipt.write(files, stale=_TABLES)

    def _file(self, name: str) -> Path:
        return self.path / _NETWORKS / f"{hashlib.sha256(ascii(name).encode()).hexdigest()[:32]}.json"
