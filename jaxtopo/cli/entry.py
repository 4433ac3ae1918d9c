"""Choosing a command, running it, and turning its end into an exit status."""

import os
import sys
from collections.abc import Sequence
from importlib.metadata import version
from typing import Any, Protocol

import tyro

from jaxtopo.cli.advise import Advise
from jaxtopo.cli.calibrate import Calibrate
from jaxtopo.cli.demo import Demo
from jaxtopo.cli.discover import Discover
from jaxtopo.cli.inspect import Inspect
from jaxtopo.cli.score import Score
from jaxtopo.cli.simulate import Simulate
from jaxtopo.cli.sweep import Sweep
from jaxtopo.cli.terminal import Report, only_stderr, show, tell
from jaxtopo.cli.track import Track
from jaxtopo.cli.verify import Verify
from jaxtopo.errors import InputError


class Command(Protocol):
    """A dataclass whose fields are the flags. With a true field `json`, its report is shown as JSON."""

    def run(self) -> Report:
        """Do the work. Whatever is printed meanwhile goes to standard error."""
        ...


COMMANDS: dict[str, type[Command]] = {
    "demo": Demo,
    "sweep": Sweep,
    "score": Score,
    "simulate": Simulate,
    "inspect": Inspect,
    "verify": Verify,
    "discover": Discover,
    "calibrate": Calibrate,
    "track": Track,
    "advise": Advise,
}

_DESCRIPTION = (
    "Tell which lines of a power distribution grid are closed, from smart-meter voltages.\n\n"
    "jaxtopo COMMAND --help explains a command, and jaxtopo --version prints the version."
)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line. The status is 0, or 2 for bad input, or a shell's for Ctrl-C or a closed pipe."""
    try:
        try:
            _dispatch(list(sys.argv[1:] if arguments is None else arguments))
        finally:
            sys.stdout.flush()
    except InputError as error:
        tell("error", str(error))
        return 2
    except MemoryError:
        tell("error", "too large for the memory at hand; take a shorter period, or fewer runs")
        return 2
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:
        # Python flushes once more as it exits, and would complain then.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    return 0


def _dispatch(arguments: list[str]) -> None:
    if arguments == ["--version"]:
        print(f"jaxtopo {version('jaxtopo')}")
        return
    choices: dict[str, Any] = COMMANDS
    command: Command = tyro.extras.subcommand_cli_from_dict(
        choices,
        prog="jaxtopo",
        description=_DESCRIPTION,
        args=arguments or ["--help"],
        config=(tyro.conf.FlagCreatePairsOff, tyro.conf.DisallowNone),
    )
    with only_stderr():
        report = command.run()
    with report.held:
        show(report, as_json=getattr(command, "json", False))
        sys.stdout.flush()
