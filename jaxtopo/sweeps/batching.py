"""From a function of one run to a function of many, spread over this process's devices."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree

from jaxtopo.errors import InputError

CPU_BATCH_SIZE = 1
"""Runs to a `vmap` on a CPU. Under `vmap` every run loops until the slowest of its batch has ended."""


def over_runs(devices: Sequence[Any] | None = None) -> NamedSharding:
    """A leading `runs` axis, split among these devices or all of this process's."""
    mesh = Mesh(np.array(devices or jax.local_devices()), ("runs",), axis_types=(AxisType.Auto,))
    return NamedSharding(mesh, PartitionSpec("runs"))


def batched(
    function: Callable[..., PyTree], *, batch_size: int | None = None, devices: Sequence[Any] | None = None
) -> jax.stages.Wrapped:
    """A jitted function that gives what `jax.vmap(function)` does, with the runs split among devices.

    Its first argument has a leading `runs` axis of any length; further arguments are shared by all runs.
    `function` is traced once for each shape.

    Args:
        function: Any JAX function of one run, such as an estimator.
        batch_size: How many runs a device takes in one `jax.vmap`. By default few on a CPU, and all of
            them on any other device.
        devices: By default, all of this process's.
    """
    if batch_size is not None and batch_size < 1:
        raise InputError(f"the batch size must be at least 1, not {batch_size}")
    mesh = over_runs(devices).mesh
    if batch_size is None and mesh.devices.flat[0].platform == "cpu":
        batch_size = CPU_BATCH_SIZE

    def all_runs(stacked: PyTree, *shared: PyTree) -> PyTree:
        runs = len(jax.tree.leaves(stacked)[0])
        each = -(-runs // mesh.size)
        batch = min(batch_size or each, each)

        def on_device(block: PyTree, shared: PyTree) -> PyTree:
            def one(run: PyTree) -> PyTree:
                return function(run, *shared)

            if batch == 1:
                return jax.lax.map(one, block)
            return jax.vmap(one)(block) if batch == each else jax.lax.map(one, block, batch_size=batch)

        # Whole batches only: `lax.map` would trace and compile a second copy for a remainder.
        padded = -(-each // batch) * batch * mesh.size
        if padded > runs:
            stacked = jax.tree.map(lambda leaf: leaf[np.arange(padded) % runs], stacked)
        split, whole = PartitionSpec("runs"), PartitionSpec()
        sharded = jax.shard_map(
            on_device, mesh=mesh, in_specs=(split, whole), out_specs=split, check_vma=False
        )
        return jax.tree.map(lambda leaf: leaf[:runs], sharded(stacked, shared))

    return jax.jit(all_runs)
