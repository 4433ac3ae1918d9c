"""Many grids along one axis, for `vmap` and `grad` to run over."""

from collections.abc import Iterable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxtopo.errors import InputError
from jaxtopo.grid import Grid
from jaxtopo.likelihoods.field import BandedLikelihood
from jaxtopo.support.arrays import namespace, require_float64


def stack(items: Iterable[PyTree]) -> PyTree:
    """One pytree with a leading `runs` axis, from one for each grid. Each axis is padded to its longest.

    An item may hold a `Grid`, which becomes `GridArrays`; a `FieldLikelihood` or `RadialFieldLikelihood`;
    arrays, such as the true topology; and modules of your own. Padding is zeros, and changes no answer: a
    line that only pads is open in every topology, and has the probability zero.

    Raises:
        InputError: if the items differ in more than their arrays, or their likelihoods in their `size`.
    """
    require_float64()
    flat: list[Any] = [
        jax.tree.flatten(item, lambda node: isinstance(node, BandedLikelihood)) for item in items
    ]
    if not flat:
        raise InputError("stack needs at least one item")
    for index, (_, structure) in enumerate(flat):
        if structure != flat[0][1]:
            raise InputError(
                f"item {index} differs from the first in more than its arrays. A Case and the paper's "
                "likelihoods belong to one grid: stack grids, field likelihoods and arrays"
            )
    return flat[0][1].unflatten(map(_stacked, zip(*(leaves for leaves, _ in flat), strict=True)))


def _stacked(parts: tuple[Any, ...]) -> Any:
    if all(isinstance(part, Grid) for part in parts):
        return stack(part.arrays() for part in parts)
    if all(isinstance(part, BandedLikelihood) for part in parts):
        return jax.tree.map(lambda *leaves: _stacked(leaves), *BandedLikelihood.stackable(parts))
    if not all(map(eqx.is_array_like, parts)):
        if any(part != parts[0] for part in parts):
            raise InputError(f"stack cannot join a {type(parts[0]).__name__} that differs among the items")
        return parts[0]
    if len({np.ndim(part) for part in parts}) > 1:
        raise InputError(f"stack cannot join arrays of the shapes {sorted({*map(np.shape, parts)})}")
    if len({*map(np.shape, parts)}) == 1 and jax.dtypes.issubdtype(
        jnp.result_type(parts[0]), jax.dtypes.prng_key
    ):
        return jnp.stack(parts)
    xp, shape = namespace(parts), np.max([*map(np.shape, parts)], axis=0)
    if not len(shape):
        return jnp.asarray(xp.stack(parts))
    widths = ([(0, lack) for lack in shape - np.shape(part)] for part in parts)
    return jnp.asarray(xp.stack([xp.pad(*pair) for pair in zip(parts, widths, strict=True)]))
