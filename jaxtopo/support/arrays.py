"""Checks on the arrays that callers hand in.

Shapes and precision are known while tracing, so they always raise. Values are checked when they are
concrete; under `jit` or `vmap` a bad value becomes a status of the run that it belongs to.
"""

from collections.abc import Callable
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxtopo.errors import InputError

Shape = tuple[int | None, ...]

PRECISION = np.float64
"""`python -m benchmarks precision` measures what float32 would do."""


def require_float64() -> None:
    """Raise unless JAX is in 64-bit mode. A library should not flip that global flag itself."""
    if jnp.result_type(float) != PRECISION:
        raise InputError(
            "jaxtopo needs float64, but JAX is in float32 mode: call "
            'jax.config.update("jax_enable_x64", True) at start-up, or set JAX_ENABLE_X64=1'
        )


def checked(name: str, value: ArrayLike, *shapes: Shape, allow_nan: bool = False) -> Float[Array, "..."]:
    """`value` as a finite float64 array of one of `shapes`, in which None stands for any length."""
    require_float64()
    array = namespace(value).asarray(value)
    if array.dtype.kind not in "biu" and array.dtype not in (np.float64, PRECISION):
        raise InputError(f"{name} must be float64, not {array.dtype}")
    if shapes and not any(_fits(array.shape, shape) for shape in shapes):
        expected = " or ".join(str(shape).replace("None", "any") for shape in shapes)
        raise InputError(f"{name} must have shape {expected}, not {array.shape}; use jax.vmap for a batch")
    require(array, lambda a: np.isfinite(a) | (allow_nan & np.isnan(a)), f"{name} holds NaN or infinity")
    return to_jax(array.astype(float))


def namespace(*values: object) -> ModuleType:
    """NumPy if all values are concrete, so that results stay so inside a trace, and else `jax.numpy`."""
    return jnp if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values)) else np


def padded_size(size: int) -> int:
    """The next of 1, 2, 3, 4, 6, 8, 12, 16 and so on. Arrays padded to these share compiled programs."""
    step = 2 ** max(size.bit_length() - 2, 0)
    return -(-size // step) * step


def padded(array: Any, size: int, axis: int = 0) -> Any:
    """`array` with zeros appended along one axis, up to `size`."""
    widths = [(0, size - length if index == axis else 0) for index, length in enumerate(array.shape)]
    return namespace(array).pad(array, widths)


def summed_by(values: Any, index: Any, count: int) -> Any:
    """For each of `count` groups, the sum of the rows of `values` whose `index` it is."""
    if namespace(values, index) is jnp:
        return jax.ops.segment_sum(values, index, count)
    sums = np.zeros((count, *values.shape[1:]))
    np.add.at(sums, np.asarray(index), values)
    return sums


def to_jax(value: ArrayLike) -> Array:
    """`jnp.asarray`, except that a concrete value stays concrete inside a trace, for checks to see."""
    with jax.ensure_compile_time_eval():
        return jnp.asarray(value)


def require(value: ArrayLike, holds: Callable[[np.ndarray], ArrayLike], message: str) -> None:
    """Raise `message`, with the first place where `holds` fails, if `value` is concrete."""
    if isinstance(value, jax.core.Tracer):
        return
    good = np.asarray(holds(np.asarray(value)))
    if not good.all():
        place = f" (first at index {', '.join(map(str, np.argwhere(~good)[0]))})" if good.ndim else ""
        raise InputError(message + place)


def _fits(actual: tuple[int, ...], wanted: Shape) -> bool:
    return len(actual) == len(wanted) and all(w in (a, None) for a, w in zip(actual, wanted, strict=True))
