"""What the benchmarks share: fresh processes, timers, and the public data."""

import multiprocessing
import os
import platform
import resource
import statistics
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

import jax

import jaxtopo as jt
from jaxtopo.cli.homes import read_homes
from jaxtopo.cli.startup import usable_cores

T = TypeVar("T")
Rows: TypeAlias = list[dict[str, Any]]

SEED = 2027
"""No default was tuned on this seed."""


@dataclass(frozen=True)
class Settings:
    """Whether this is a quick run."""

    quick: bool

    def size(self, full: T, *, quick: T) -> T:
        """One of two settings."""
        return quick if self.quick else full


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


def public_data(name: str) -> Path | None:
    """A file of the public data in the folder that JAXTOPO_DATA names, if it is there."""
    folder = os.environ.get("JAXTOPO_DATA")
    return path if folder and (path := Path(folder, "data", name)).exists() else None


def homes() -> jt.Households:
    """The AusNet homes if they are at hand, and else the built-in ones."""
    return read_homes(public_data("households/ausnet/p_kw.csv"), None, 5.0)[0]


def hardware() -> str:
    """A line on what the figures were measured with."""
    loads = "AusNet homes" if public_data("households/ausnet/p_kw.csv") else "built-in homes"
    device = jax.devices()[0].device_kind
    versions = f"Python {platform.python_version()}, JAX {jax.__version__}"
    return f"{device}, {usable_cores()} cores; {versions}; {loads}"
