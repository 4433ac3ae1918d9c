"""From a function of one run to a function of many, spread over this process's devices."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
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
    Any of them, and `function` itself, may be or hold equinox modules. `function` is traced once for each
    shape, so new values in those modules compile nothing.

    Args:
        function: Any JAX function of one run, such as an estimator.
        batch_size: How many runs a device takes in one `jax.vmap`. By default few on a CPU, and all of
            them on any other device.
        devices: By default, all of this process's.
    """
    if batch_size is not None and batch_size < 1:
        raise InputError(f"the batch size must be at least 1, not {batch_size}")
    if not any(map(eqx.is_array, jax.tree.leaves(function))):
        # As a new function it gets a trace of its own, since what it reads may have changed since the last.
        function = partial(function)
    return _Batched(function, over_runs(devices).mesh, batch_size)


class _Batched:
    def __init__(self, function: Callable[..., PyTree], mesh: Any, batch_size: int | None) -> None:
        self._fixed = function, mesh, batch_size

    def __call__(self, stacked: PyTree, *shared: PyTree) -> PyTree:
        numbers = jax.tree.map(
            lambda leaf: jnp.asarray(leaf) if isinstance(leaf, int | float) else leaf,
            shared,
            is_leaf=lambda node: isinstance(node, eqx.Module),
        )
        return _jitted(*self._fixed, stacked, numbers)

    def trace(self, *arguments: PyTree) -> jax.stages.Traced:
        return jax.jit(self).trace(*arguments)

    def lower(self, *arguments: PyTree) -> jax.stages.Lowered:
        return self.trace(*arguments).lower()


def all_runs(
    function: Callable[..., PyTree],
    mesh: Any,
    batch_size: int | None,
    stacked: PyTree,
    shared: tuple[PyTree, ...],
) -> PyTree:
    """What `batched` jits."""
    if batch_size is None and mesh.devices.flat[0].platform == "cpu":
        batch_size = CPU_BATCH_SIZE
    (stacked, common), rest = eqx.partition((stacked, (function, shared)), eqx.is_array)
    lengths = {leaf.shape[:1] for leaf in jax.tree.leaves(stacked)}
    if len(lengths) != 1 or lengths & {(), (0,)}:
        raise InputError("the first argument must hold arrays whose leading axis is the same one run or more")
    ((runs,),) = lengths
    each = -(-runs // mesh.size)
    batch = min(batch_size or each, each)

    def on_device(block: PyTree, common: PyTree) -> PyTree:
        def one(run: PyTree) -> PyTree:
            run, (function, shared) = eqx.combine((run, common), rest)
            arrays, others = eqx.partition(function(run, *shared), eqx.is_array_like)
            return arrays, eqxi.Static(others)

        if batch == 1:
            return jax.lax.map(one, block)
        return jax.vmap(one)(block) if batch == each else jax.lax.map(one, block, batch_size=batch)

    # Whole batches only: `lax.map` would trace and compile a second copy for a remainder.
    padded = -(-each // batch) * batch * mesh.size
    if padded > runs:
        stacked = jax.tree.map(lambda leaf: leaf[np.arange(padded) % runs], stacked)
    split, whole = PartitionSpec("runs"), PartitionSpec()
    sharded = jax.shard_map(on_device, mesh=mesh, in_specs=(split, whole), out_specs=split, check_vma=False)
    arrays, others = sharded(stacked, common)
    return eqx.combine(jax.tree.map(lambda leaf: leaf[:runs], arrays), others.value)


_jitted = eqx.filter_jit(all_runs)
