"""What the benchmarks share: fresh processes, timers, and the homes."""

import importlib
import multiprocessing
import platform
import resource
import statistics
import sys
import time
from collections.abc import Callable, Collection, Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from typing import Any, TypeAlias, TypeVar

import jax

import jaxtopo as jt
from experiments._inputs import AUSNET, Settings, public_data
from jaxtopo.cli.homes import read_homes
from jaxtopo.errors import unknown_name
from jaxtopo.startup import usable_cores

T = TypeVar("T")
Rows: TypeAlias = Iterator[dict[str, Any]]

SEED = 2027
"""No default was tuned on this seed."""


@dataclass(frozen=True)
class Selection(Settings):
    """Also the rows to run, and the runs in each, where a benchmark's own will not do."""

    rows: tuple[str, ...] = ()
    runs: int | None = None

    def chosen(self, known: Collection[str], usual: Collection[str]) -> Collection[str]:
        """The rows that were asked for, or else the `usual` ones."""
        for name in self.rows:
            if name not in known:
                raise unknown_name("row", name, known)
        return self.rows or usual


def isolated(function: Callable[..., T], *arguments: Any) -> tuple[T, float]:
    """Call a function in a new process, and return its result and that process's peak memory in GB."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_peak, function, *arguments).result()


def _with_peak(function: Callable[..., T], *arguments: Any) -> tuple[T, float]:
    return function(*arguments), peak_gb()


def peak_gb() -> float:
    """This process's peak resident memory so far."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e9 if sys.platform == "darwin" else 1e9 / 1024
    )


def timed(function: Callable[[], T], repeats: int = 1) -> tuple[T, float]:
    """A function's result, and the median of its wall times in seconds."""
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = jax.block_until_ready(function())
        seconds.append(time.perf_counter() - start)
    return result, statistics.median(seconds)


def compiled_and_timed(function: Any, *arguments: Any, repeats: int = 5) -> tuple[Any, float, float]:
    """A jitted function's result, the seconds to trace and compile it, and the median seconds of a call."""
    program, compile_seconds = timed(lambda: function.lower(*arguments).compile())
    result, seconds = timed(lambda: program(*arguments), repeats)
    return result, compile_seconds, seconds


def homes() -> jt.Households:
    """The AusNet homes if they are at hand, and else the built-in ones."""
    return read_homes(public_data(AUSNET), None, 5.0)[0]


def hardware() -> str:
    """A line on what the figures were measured with."""
    loads = "AusNet homes" if public_data(AUSNET) else "built-in homes"
    device = jax.devices()[0].device_kind
    versions = f"Python {platform.python_version()}, JAX {jax.__version__}"
    return f"{device}, {usable_cores()} cores; {versions}; {loads}"


def rows_of(name: str, settings: Settings) -> list[dict[str, Any]]:
    """Run a benchmark. Each row also goes to standard error as it ends, since some take minutes."""
    rows = []
    for row in importlib.import_module(f"benchmarks.{name}").measure(settings):
        cells = (
            f"{key}={value:.4g}" if isinstance(value, float) else f"{key}={value}"
            for key, value in row.items()
        )
        print(f"  {name}:", *cells, file=sys.stderr, flush=True)
        rows.append(row)
    return rows
