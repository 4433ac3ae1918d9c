import json
import os
import warnings
from dataclasses import dataclass
from importlib.metadata import version

import pytest

from jaxtopo import InputError
from jaxtopo.cli.entry import COMMANDS
from jaxtopo.cli.terminal import Report, progress_display


@pytest.fixture
def command(monkeypatch):
    def register(action):
        @dataclass
        class Trial:
            json: bool = False

            def run(self):
                return action()

        monkeypatch.setitem(COMMANDS, "trial", Trial)

    return register


@pytest.mark.parametrize("words", ["", "--help", "--version", *(f"{name} --help" for name in COMMANDS)])
def test_help_loads_no_heavy_library(python, words):
    done = python("-X", "importtime", "-m", "jaxtopo", *words.split())
    loaded = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert done.returncode == 0
    assert ("usage" if words != "--version" else version("jaxtopo")) in done.stdout
    assert "jaxtopo.cli" in loaded
    assert not loaded & {"jax", "pandas", "matplotlib", "numpy"}


def test_under_json_all_else_goes_to_stderr(run, command):
    def noisy():
        print("from Python")
        os.write(1, b"from C\n")
        warnings.warn("careful", stacklevel=1)
        return Report({"answer": 1}, ["a table"])

    command(noisy)
    status, out, err = run("trial --json")
    assert (status, json.loads(out)) == (0, {"answer": 1})
    assert err.splitlines() == ["from Python", "from C", "warning: careful"]


def test_names_stay_text(run, command):
    command(lambda: Report({}, ["[/bold] :smile: \x1b[2J"]))
    assert run("trial") == (0, "[/bold] :smile: \\x1b[2J\n", "")


def test_the_bar_on_a_terminal_shows_names_as_text(capsys, monkeypatch):
    for name, value in {"TTY_COMPATIBLE": "1", "TTY_INTERACTIVE": "1", "TERM": "xterm"}.items():
        monkeypatch.setenv(name, value)
    with progress_display() as progress:
        progress(1, 4, "[/bold]")
    out, err = capsys.readouterr()
    assert out == ""
    assert "25%" in err
    assert "[/bold]" in err


@pytest.mark.parametrize(
    ("error", "status", "message"),
    [(InputError('bus "\x1b[2J"'), 2, 'error: bus "\\x1b[2J"\n'), (KeyboardInterrupt(), 130, "")],
)
def test_bad_input_and_ctrl_c_end_without_a_traceback(run, command, error, status, message):
    def fail():
        raise error

    command(fail)
    assert run("trial --json") == (status, "", message)


@pytest.mark.parametrize("words", ["swep", "sweep --runs many", "sweep --bogus", "sweep --meters fine"])
def test_bad_flags_exit_2(run, words):
    status, out, err = run(words)
    assert (status, out) == (2, "")
    assert words.split()[-1] in err


@pytest.mark.parametrize("flag", ["--version", "--help"])
def test_a_closed_pipe_is_quiet(python, flag):
    reader, writer = os.pipe()
    os.close(reader)
    done = python("-m", "jaxtopo", flag, stdout=writer)
    os.close(writer)
    assert (done.returncode, done.stderr) == (141, "")
