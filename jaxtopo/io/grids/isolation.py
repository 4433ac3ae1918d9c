"""Runs native code in a second process, so that its crash is an error here and not the end.

`multiprocessing` will not do: forking is unsafe beside JAX's threads, and spawning runs the user's main
module again.
"""

import atexit
import gc
import os
import pickle
import subprocess
import sys
import threading
import traceback
from collections.abc import Callable
from contextlib import suppress
from typing import IO, Any, TypeVar

T = TypeVar("T")

IDLE_SECONDS = 5.0
"""How long the process waits for another call. Starting one takes a third of a second."""

_START = f"import sys; sys.path[:] = sys.argv[1:]; from {__name__} import _serve; _serve()"
_idle: dict[int, "subprocess.Popen[bytes]"] = {}
"""By the id of the process that started it, which a fork does not share."""
_replies: IO[bytes] | None = None


class Crash(Exception):
    """The process died. The message is what it last gave to `mark`."""


def isolated(function: Callable[..., T], *arguments: Any) -> T:
    """Call a module's function in the other process, and return or raise what it does."""
    worker = _idle.pop(os.getpid(), None) or subprocess.Popen(
        [sys.executable, "-c", _START, *map(str, sys.path)],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
    )
    assert worker.stdin and worker.stdout
    try:
        kind, value = "mark", ""
        try:
            _send(worker.stdin, function, arguments)
            while kind == "mark":
                kind, value = pickle.load(worker.stdout)
        except (EOFError, OSError, pickle.UnpicklingError):
            raise Crash(value) from None
        if kind == "raise":
            raise value  # type: ignore[misc]
    except BaseException:
        # Native code that has failed once may have spoiled its memory.
        _stop(worker)
        raise
    if _idle.setdefault(os.getpid(), worker) is not worker:
        _stop(worker)
    timer = threading.Timer(IDLE_SECONDS, _stop_idle)
    timer.daemon = True
    timer.start()
    return value  # type: ignore[return-value]


def mark(place: str) -> None:
    """Say what a crash from now on is to be blamed on."""
    if _replies:
        _send(_replies, "mark", place)


@atexit.register
def _stop_idle() -> None:
    if worker := _idle.pop(os.getpid(), None):
        _stop(worker)


def _stop(worker: "subprocess.Popen[bytes]") -> None:
    with suppress(OSError), worker:
        worker.kill()


def _send(pipe: IO[bytes], *message: Any) -> None:
    # From protocol 5 on, arrays stay read-only.
    pipe.write(pickle.dumps(message, protocol=5))
    pipe.flush()


def _serve() -> None:
    global _replies
    _replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    if sys.platform != "win32":
        import resource

        # A core dump would be a file in the user's folder.
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    # The process is short-lived, and looking for cycles would take a tenth of its time.
    gc.set_threshold(100_000)
    while True:
        function, arguments = pickle.load(sys.stdin.buffer)
        try:
            _send(_replies, "return", function(*arguments))
        except Exception as error:
            if type(error).__module__ == "builtins":
                error.add_note(traceback.format_exc())
            _send(_replies, "raise", error)
