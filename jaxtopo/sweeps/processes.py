"""What the processes of `jax.distributed` tell each other. With one process, nothing is sent."""

from collections.abc import Callable

import jax
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from jaxtopo.errors import InputError


def from_all(message: bytes) -> list[bytes]:
    """Every process's message, in the order of the processes. All of them must call this together."""
    if jax.process_count() == 1:
        return [message]
    lengths = _gather(np.array([len(message)], dtype=np.uint32))[:, 0]
    # Powers of two keep the shapes, and so the compilations, few.
    padded = message.ljust(1 << int(lengths.max()).bit_length())
    rows = _gather(np.frombuffer(padded, dtype=np.uint8))
    return [row[:length].tobytes() for row, length in zip(rows, lengths, strict=True)]


def on_first(action: Callable[[], bytes | None]) -> bytes:
    """Let the first process alone act, and give every process its result or its `InputError`."""
    if jax.process_count() == 1:
        return action() or b""
    try:
        message = b"+" + (action() or b"") if jax.process_index() == 0 else b""
    except InputError as error:
        message = b"-" + str(error).encode(errors="backslashreplace")
    message = from_all(message)[0]
    if message.startswith(b"-"):
        raise InputError(message[1:].decode())
    return message[1:]


def _gather(row: np.ndarray) -> np.ndarray:
    # One device stands for each process, so that hosts need not have equally many.
    devices = [jax.local_devices(process)[0] for process in range(jax.process_count())]
    mesh = Mesh(np.array(devices), ("processes",), axis_types=(AxisType.Auto,))
    rows = jax.make_array_from_process_local_data(NamedSharding(mesh, PartitionSpec("processes")), row[None])
    everywhere = jax.jit(_identity, out_shardings=NamedSharding(mesh, PartitionSpec()))
    return np.asarray(everywhere(rows).addressable_data(0))


def _identity(rows: jax.Array) -> jax.Array:
    return rows
