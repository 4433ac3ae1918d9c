"""Runs native code in a second process, so that its crash is an error here and not the end.

`concurrent.futures` will not do: forking is unsafe beside JAX's threads, and spawning runs the user's main
module again.
"""

import functools
import gc
import multiprocessing
import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import loky

T = TypeVar("T")

Crash = loky.BrokenProcessPool
"""The process died."""

IDLE_SECONDS = 5.0
"""How long the process waits for another call. Starting one takes a third of a second."""


def isolated(function: Callable[..., T], *arguments: Any) -> T:
    """Call a module's function in the other process, and return or raise what it does."""
    pool, caller = _pool(os.getpid()), multiprocessing.current_process()
    # A worker of a user's own pool may not have children, lest they outlive it. This one ends with the call.
    daemon, caller.daemon, failed = caller.daemon, False, True
    try:
        result: T = pool.submit(function, *arguments).result()
        failed = False
        return result
    finally:
        caller.daemon = daemon
        # Native code that has failed once may have spoiled its memory.
        if failed or daemon:
            _pool.cache_clear()
            pool.shutdown(kill_workers=True)


@functools.cache
def _pool(_owner: int) -> loky.ProcessPoolExecutor:
    """One for each process, since a fork cannot share it."""
    return loky.ProcessPoolExecutor(1, timeout=IDLE_SECONDS, initializer=_prepare)


def _prepare() -> None:
    with Path(os.devnull).open("wb") as nowhere:
        for stream in (1, 2):
            os.dup2(nowhere.fileno(), stream)
    if sys.platform != "win32":
        import resource

        # A core dump would be a file in the user's folder.
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    # The process is short-lived, and looking for cycles would take a tenth of its time.
    gc.set_threshold(100_000)
