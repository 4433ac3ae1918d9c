import os
import subprocess
import sys

import pytest

from jaxtopo.cli import main


@pytest.fixture
def run(capfd, monkeypatch):
    """The command line in this process, without its global settings. Gives status, stdout and stderr."""
    monkeypatch.setattr("jaxtopo.cli.startup.start_up", lambda: None)
    monkeypatch.setenv("COLUMNS", "80")

    def run(words, *more):
        try:
            status = main([*words.split(), *map(str, more)])
        except SystemExit as stop:
            status = stop.code
        return status, *capfd.readouterr()

    return run


@pytest.fixture
def python(tmp_path):
    """A fresh interpreter, with an empty home and none of JAX's variables."""

    def python(*arguments, stdout=subprocess.PIPE, **variables):
        kept = {k: v for k, v in os.environ.items() if not k.startswith(("JAX_", "XLA_", "XDG_"))}
        return subprocess.run(
            [sys.executable, *arguments],
            env=kept | {"HOME": str(tmp_path), "JAX_PLATFORMS": "cpu"} | variables,
            stdout=stdout,
            stderr=subprocess.PIPE,
            text=True,
        )

    return python
