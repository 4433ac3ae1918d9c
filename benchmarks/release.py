"""The released `verify` as a method for `jaxtopo score`, in an environment of its own.

    python -m benchmarks.release
    jaxtopo score CASES --methods benchmarks.release:release verify

The first installs it from its commit, which takes this repository's history.
"""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import jaxtopo as jt

COMMIT = "76aa2d0ec1dcc9f14a9bde18e395bc7b1ac8671d"

_ROOT = Path(__file__).resolve().parents[1]
_ENVIRONMENT = _ROOT / f".venv-{COMMIT[:7]}"


def install() -> None:
    """Make the environment."""
    with tempfile.TemporaryDirectory() as source:
        archive = subprocess.run(["git", "archive", COMMIT], cwd=_ROOT, check=True, stdout=subprocess.PIPE)
        subprocess.run(["tar", "-xC", source], input=archive.stdout, check=True)
        subprocess.run([sys.executable, "-m", "venv", _ENVIRONMENT], check=True)
        subprocess.run(
            [_ENVIRONMENT / "bin/pip", "install", "-q", f"{source}[opendss,pandapower]"], check=True
        )


def _verify(files: jt.CaseFiles) -> dict[str, Any]:
    if not _ENVIRONMENT.exists():
        raise jt.InputError("the release is not installed; run python -m benchmarks.release")
    words: list[Any] = [
        _ENVIRONMENT / "bin/python",
        "-m",
        "jaxtopo",
        "verify",
        files.grid,
        files.readings,
        "--json",
    ]
    for flag, path in (("--meter-table", files.meter_table), ("--loads", files.loads)):
        words += [flag, path] if path else []
    words += ["--switches-only"] * files.switches_only + (["--check", *files.check] if files.check else [])
    # Neither its folder nor its path may lead it to the checkout in place of itself.
    with tempfile.TemporaryDirectory() as empty:
        environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
        environment["XDG_CACHE_HOME"] = str(_ENVIRONMENT / "cache")
        done = subprocess.run(words, capture_output=True, text=True, cwd=empty, env=environment, check=False)
    if done.returncode:
        raise jt.InputError(f"status {done.returncode}: {done.stderr.strip().rpartition(chr(10))[2]}")
    return dict(json.loads(done.stdout))


release = jt.OnFiles(_verify, version=COMMIT[:7])

if __name__ == "__main__":
    install()
