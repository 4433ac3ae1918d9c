"""Calls in other processes, so that a crash or a time-out costs one call: on this machine, or on Dask."""

import multiprocessing
import os
import threading
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import contextmanager
from pathlib import Path
from queue import LifoQueue
from typing import Any, NamedTuple, TypeVar

from loky import BrokenProcessPool, ProcessPoolExecutor

from jaxtopo.errors import InputError
from jaxtopo.io.grids.extras import require
from jaxtopo.startup import start_up
from jaxtopo.support.digests import version_of

Item = TypeVar("Item")
Result = TypeVar("Result")

# Each compiled kernel takes a few memory maps, and XLA crashes when a process has no more.
_MAPS, _MOST_MAPS = Path("/proc/self/maps"), 35_000
# Where psutil is installed, loky would take compiled programs for a leak, and start the process anew.
_ENVIRONMENT = {"LOKY_MAX_MEMORY_LEAK_SIZE": "1e15"}
_CONNECT_SECONDS = 20
_ON_DASK = threading.local()


class Stopped(Exception):
    """A call that gave no result."""


class TimedOut(Stopped):
    """One that took too long."""


class Workers(NamedTuple):
    """`call(seconds, function, *arguments)` gives a result or raises `Stopped`; `slots` run at once."""

    call: Callable[..., Any]
    slots: int

    def each(self, function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
        """The results of a function that makes such calls, as they end."""
        threads = ThreadPoolExecutor(self.slots)
        try:
            yield from (
                done.result() for done in as_completed(threads.submit(function, one) for one in items)
            )
        finally:
            threads.shutdown(wait=False, cancel_futures=True)


def require_effort(workers: int, timeout: float | None) -> None:
    """Raise unless these can be used."""
    if workers < 1 or (timeout is not None and not 0 < timeout < 1e9):
        raise InputError("the workers must number at least 1, and the time-out must be a positive number")


def in_this_process() -> Workers:
    """Plain calls, which nothing stops."""
    return Workers(lambda _, function, *arguments: function(*arguments), 1)


@contextmanager
def on_this_machine(count: int) -> Iterator[Workers]:
    """Processes that start when they are first needed. They talk through pipes, and open no port."""
    processes, idle = [_Process() for _ in range(count)], LifoQueue[_Process]()
    for process in processes:
        idle.put(process)

    def call(*arguments: Any) -> Any:
        process = idle.get()
        try:
            return process.call(*arguments)
        finally:
            idle.put(process)

    try:
        yield Workers(call, count)
    finally:
        for process in processes:
            process.stop()


@contextmanager
def on_dask(address: str) -> Iterator[Workers]:
    """Each thread of a cluster's workers keeps one such process. Dask repeats the calls of a lost worker."""
    distributed, version = require("distributed", "--scheduler"), version_of(None)
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"--scheduler {address}: cannot connect ({error}); check that it runs") from None

    def call(*arguments: Any) -> Any:
        try:
            return client.submit(_on_dask_worker, version, _Opaque(arguments), pure=False).result()
        except distributed.KilledWorker:
            raise Stopped("every worker that took it died") from None

    with client:
        try:
            client.wait_for_workers(1, timeout=3 * _CONNECT_SECONDS)
        except TimeoutError:
            raise InputError(
                f"--scheduler {address}: it has no workers; start one with dask worker"
            ) from None
        # The second of each pair is on its way while the first is worked on.
        yield Workers(call, 2 * sum(client.nthreads().values()))


class _Opaque:
    """Arguments that Dask passes on as they are. It would search a tuple for tasks and keys."""

    def __init__(self, arguments: tuple[Any, ...]) -> None:
        self.arguments = arguments


def _on_dask_worker(version: str, call: _Opaque) -> Any:
    if version != version_of(None):
        raise InputError("a worker of the cluster has another version of jaxtopo; install the same on all")
    if not hasattr(_ON_DASK, "process"):
        # Dask's workers are daemons, which Python allows no children. Ours end with their parent.
        multiprocessing.current_process().daemon = False
        _ON_DASK.process = _Process()
    return _ON_DASK.process.call(*call.arguments)


class _Process:
    def __init__(self) -> None:
        self._pool: ProcessPoolExecutor | None = None
        self._busy = False

    def call(self, limit: float | None, function: Callable[..., Result], *arguments: Any) -> Result:
        """Starting the process counts towards no limit."""
        try:
            if self._pool is None:
                self._pool = ProcessPoolExecutor(
                    1, initializer=_start, initargs=(os.getpid(),), env=_ENVIRONMENT
                )
                self._pool.submit(int).result()
            self._busy = True
            result, maps = self._pool.submit(_with_maps, function, *arguments).result(limit)
        except TimeoutError:
            self.stop()
            raise TimedOut(f"it timed out after {limit:g} s") from None
        except BrokenProcessPool:
            self.stop()
            raise Stopped("its process crashed") from None
        self._busy = False
        if maps > _MOST_MAPS:
            self.stop()
        return result  # type: ignore[no-any-return]

    def stop(self) -> None:
        """End the process and all that it started. An idle one may clean up after itself first."""
        pool, self._pool = self._pool, None
        if pool:
            pool.shutdown(kill_workers=self._busy)


def _start(parent: int) -> None:
    def end_with_parent() -> None:
        while os.getppid() == parent:
            time.sleep(1)
        os._exit(1)

    # On Windows, an environment's Python is started through a launcher.
    if os.name == "posix":
        threading.Thread(target=end_with_parent, daemon=True).start()
    start_up()
    warnings.simplefilter("ignore")


def _with_maps(function: Callable[..., Result], *arguments: Any) -> tuple[Result, int]:
    return function(*arguments), _MAPS.read_bytes().count(b"\n") if _MAPS.exists() else 0
