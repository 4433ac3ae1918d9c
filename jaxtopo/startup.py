"""Global settings for a process. The command line makes them; the rest of the library never does."""

import gc
import logging
import math
import os
from collections.abc import Sequence
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path

import jax

from jaxtopo.errors import InputError
from jaxtopo.support.compilation_cache import MOST_BYTES, adopt_entries, cache_folder, replace_damaged_entries
from jaxtopo.threads import one_blas_thread

_QUICK_COMPILE = (
    "--xla_cpu_use_fusion_emitters=false --xla_backend_optimization_level=1 "
    "--xla_llvm_disable_expensive_passes=true --xla_cpu_prefer_vector_width=512 "
    # A loop then becomes one kernel, and not a dozen calls on every trip.
    "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=10000000"
)
_OBJECTS = 100_000
_CPU_QUOTA = Path("/sys/fs/cgroup/cpu.max")


def start_up(*, cache: bool = True) -> None:
    """Set float64, a CPU device for each usable core, one BLAS thread, rarer garbage collection and a cache.

    Call it before JAX computes anything, since the devices are fixed then. What JAX's own environment
    variables say of the devices and of the cache is left as it is.

    Args:
        cache: False turns the cache off, as timing a compilation needs.
    """
    jax.config.update("jax_enable_x64", True)
    forced = "xla_force_host_platform_device_count" in os.environ.get("XLA_FLAGS", "")
    if not forced and jax.config.values["jax_num_cpu_devices"] < 0:
        with suppress(RuntimeError):
            jax.config.update("jax_num_cpu_devices", usable_cores())
    # Otherwise the first process takes three quarters of a GPU's memory, and no worker has room beside it.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    one_blas_thread()
    # Tracing makes a great many small objects, which the collector would otherwise go over again and again.
    gc.set_threshold(_OBJECTS)
    compile_sooner()
    if not cache:
        jax.config.update("jax_enable_compilation_cache", False)
    elif jax.config.values["jax_compilation_cache_dir"] is None and (folder := cache_folder()):
        jax.config.update("jax_compilation_cache_dir", str(folder))
        if "JAX_COMPILATION_CACHE_MAX_SIZE" not in os.environ and _limit() < 0:
            jax.config.update("jax_compilation_cache_max_size", MOST_BYTES)
    if _limit() == 0:
        # JAX would warn of every program that it is too large.
        jax.config.update("jax_enable_compilation_cache", False)
    elif cache and _limit() > 0 and (used := jax.config.values["jax_compilation_cache_dir"]):
        adopt_entries(Path(used))
    replace_damaged_entries()
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    if jax.config.values["jax_logging_level"] in (None, "NOTSET"):
        _silence_xla()


def _limit() -> int:
    return int(jax.config.values["jax_compilation_cache_max_size"])


def _silence_xla() -> None:
    """Keep XLA's own log to what is fatal. Its real errors reach Python as exceptions.

    On many Intel CPUs it logs a mismatch of machines, pages long, for every program found in the cache.
    That is never true, since the CPU's features are part of the cache's key.
    """
    jax.config.update("jax_logging_level", "CRITICAL")
    for name in ("jax", "jaxlib"):
        logging.getLogger(name).setLevel(logging.WARNING)


def compile_sooner() -> None:
    """Spare XLA passes that take 40% of the compile time on a CPU and gain these programs nothing."""
    # XLA aborts on a flag that it does not know, so they are set only for the release they were tried on.
    if jax.__version__.startswith("0.9.") and find_spec("jax_plugins") is None:
        os.environ.setdefault("XLA_FLAGS", _QUICK_COMPILE)


def join_processes(
    coordinator: str | None, processes: int, process_id: int | None, devices: Sequence[int] = ()
) -> None:
    """Start `jax.distributed` if there are several processes. The first listens at `coordinator` alone.

    Processes that meet on the loopback share a host, and each would take all its GPUs. So unless `devices`
    or the environment says which are its own, each takes that of its number.
    """
    if processes == 1 and coordinator is None and not process_id and not devices:
        return
    if processes < 2 or coordinator is None or process_id is None:
        raise InputError("several processes need all of --coordinator, --processes (2 or more), --process-id")
    if not 0 <= process_id < processes:
        raise InputError(f"--process-id must lie between 0 and {processes - 1}, not {process_id}")
    host, _, port = coordinator.rpartition(":")
    if not (host and port.isdecimal() and 0 < int(port) < 2**16):
        raise InputError(f'--coordinator must be HOST:PORT, such as 127.0.0.1:7700, not "{coordinator}"')
    if min(devices, default=0) < 0:
        raise InputError(f"--local-device-ids cannot be negative, as {min(devices)} is")
    chosen = not {"CUDA_VISIBLE_DEVICES", "JAX_LOCAL_DEVICE_IDS"}.isdisjoint(os.environ)
    shared = host in ("localhost", "[::1]") or host.startswith("127.")
    # Otherwise JAX takes SIGTERM as a notice of pre-emption, and the process would live on.
    jax.config.update("jax_enable_preemption_service", False)
    jax.distributed.initialize(
        coordinator,
        processes,
        process_id,
        local_device_ids=list(devices) or ([process_id] if shared and not chosen else None),
        cluster_detection_method="deactivate",
        coordinator_bind_address=coordinator,
    )


def usable_cores() -> int:
    """The cores that this process may run on, and no more than its container's quota allows."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    with suppress(OSError, ValueError):
        quota, period = map(int, _CPU_QUOTA.read_text().split())
        cores = min(cores, math.ceil(quota / period))
    return cores
