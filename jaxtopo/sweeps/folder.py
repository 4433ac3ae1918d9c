"""The folder in which a sweep keeps its chunks. docs/sweeps.md states the format."""

import json
import zipfile
import zlib
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from jaxtopo.errors import InputError, some
from jaxtopo.io.output import whole_file, write_json
from jaxtopo.sweeps.chunks import Chunk
from jaxtopo.sweeps.results import SweepResult, summary

FORMAT_VERSION = 2

_FORMAT = "jaxtopo-sweep"


class Folder:
    """Where the sweep with these settings is stored. Every file in it is written whole or not at all.

    Each version of the methods has chunks of its own, so that no result mixes two.

    Attributes:
        notes: What `claim` found out about other versions.
    """

    def __init__(
        self, path: str | Path, settings: dict[str, Any], line_names: Sequence[str], version: str
    ) -> None:
        self._path, self._settings, self._line_names = Path(path), settings, line_names
        self._version, self._suffix = version, ""
        self.notes: list[str] = []

    def claim(self, runs: int, in_format_1: dict[str, Any]) -> None:
        """Start the folder, or raise unless it holds this very sweep, which format 1 describes as given."""
        header = self._path / "sweep.json"
        content = _read(header)
        if content is None:
            if found := [*self._path.glob("results.json"), *self._path.glob("samples-*")]:
                raise InputError(
                    f"{self._path}: it holds {some(path.name for path in found)} but no sweep.json; "
                    "choose another folder"
                )
            about = {"format": _FORMAT, "version": FORMAT_VERSION, "settings": self._settings}
            write_json(header, about | {"lines": self._line_names, "made_by": self._version})
            return
        stored = _settings_in(header, content)
        if (about := json.loads(content))["version"] == 1 and stored == in_format_1:
            # A folder that cannot be written is still read.
            with suppress(InputError):
                write_json(header, about | {"version": FORMAT_VERSION, "settings": self._settings})
            stored = self._settings
        if changed := [key for key in self._settings | stored if stored.get(key) != self._settings.get(key)]:
            details = "; ".join(_change(key, stored.get(key), self._settings.get(key)) for key in changed)
            raise InputError(
                f"{self._path}: it holds a sweep with other settings ({details}); "
                "repeat those settings, or choose another folder"
            )
        if (first := about.get("made_by")) != self._version:
            self._choose_version(first, runs)

    def _choose_version(self, first: str | None, runs: int) -> None:
        """A sweep that another jaxtopo finished is read as it is. An unfinished one is not carried on."""
        stem = f"samples-{self._settings['samples'][0]}-"
        later = sorted(path.name.removeprefix(stem) for path in self._path.glob(f"{stem}*"))
        if self._version not in later:
            other = f"{self._path}: its runs were made by another version"
            for version, self._suffix in ((first, ""), *((one, f"-{one}") for one in later)):
                alike = version is None or str(version).partition(".")[2] == self._version.partition(".")[2]
                if alike and all(self._stored_runs(count) >= runs for count in self._settings["samples"]):
                    self.notes.append(
                        f"{other} of jaxtopo. These are their scores; a new folder gets new ones."
                    )
                    return
            self.notes.append(f"{other} of jaxtopo or of a method. They are kept, and all are run again.")
        self._suffix = f"-{self._version}"

    def _stored_runs(self, samples: int) -> int:
        start = 0
        while content := self.load(samples, start):
            start += len(Chunk.from_bytes(content))
        return start

    def load(self, samples: int, start: int) -> bytes | None:
        """The chunk that begins with run `start`, if there is one."""
        path = self._chunk_path(samples, start)
        content = _read(path)
        if content is not None and not self._is_sound(content):
            raise InputError(f"{path}: the file is damaged; delete it, and its runs will be computed again")
        return content

    def save(self, samples: int, start: int, chunk: Chunk) -> None:
        """Keep the chunk that begins with run `start`."""
        with whole_file(self._chunk_path(samples, start)) as temporary:
            temporary.write_bytes(chunk.to_bytes())

    def summarize(self, results: Sequence[SweepResult]) -> None:
        """Write the scores, for people and other programs: a sweep never reads them."""
        write_json(self._path / "results.json", summary(results))

    def _chunk_path(self, samples: int, start: int) -> Path:
        return self._path / f"samples-{samples}{self._suffix}" / f"from-{start:010d}.npz"

    def _is_sound(self, content: bytes) -> bool:
        try:
            chunk = Chunk.from_bytes(content)
            runs, lines = len(chunk), len(self._line_names)
            return (
                runs > 0
                and len(chunk.answers) == len(chunk.compile_seconds) == len(self._settings["methods"])
                and all(
                    b.shape == (runs, lines) and flag.shape == (runs,) and b.dtype == flag.dtype == bool
                    for b, flag in [
                        (chunk.truth, chunk.converged),
                        *((a["b"], a["ok"]) for a in chunk.answers),
                    ]
                )
            )
        except (EOFError, KeyError, TypeError, ValueError, zipfile.BadZipFile, zlib.error):
            return False


def _settings_in(header: Path, content: bytes) -> dict[str, Any]:
    try:
        about = json.loads(content)
    except ValueError:
        about = None
    match about:
        case {"format": name, "version": int(version)} if name == _FORMAT and version > FORMAT_VERSION:
            raise InputError(
                f"{header}: its format is version {version}, and this jaxtopo reads up to "
                f"{FORMAT_VERSION}; upgrade jaxtopo, or choose another folder"
            )
        case {"format": name, "version": int(), "settings": dict(settings)} if name == _FORMAT:
            return settings
    raise InputError(f"{header}: it is damaged, or not from a sweep; choose another folder")


def _change(key: str, stored: Any, wanted: Any) -> str:
    if key in ("grid", "households", "meters", "topologies", "faults"):
        return f"{key}: not the same"
    if key == "methods":
        with suppress(TypeError, ValueError):
            before = dict(stored)
            if edited := [name for name, how in wanted if before.get(name, how) != how]:
                return f"method {some(edited)}: other code or parameters"
            return f"methods: {some(before, 12)} there"
    usual = {"phases": 1, "own_loads": False}.get(key)
    stored, wanted = (usual if value is None else value for value in (stored, wanted))
    return f"{key}: {stored} there, {wanted} here"


def _read(path: Path) -> bytes | None:
    try:
        return path.read_bytes()
    except FileNotFoundError:
        return None
    except OSError as error:
        raise InputError(f"{path}: cannot read it: {error.strerror}; choose another folder") from None
