"""MATLAB's `matrix(rows, columns)` and `matrix(places)`: to read, to write and to delete.

An index of None is a lone colon. Each costs in step with the entries that it picks, not with the matrix.
"""

import math
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from jaxtyping import Int

from jaxtopo.errors import InputError
from jaxtopo.io.grids.matpower.arithmetic import Matrix, Value, found, numbers, shape_of
from jaxtopo.io.grids.matpower.limits import MAX_VALUES, Budget, check
from jaxtopo.io.grids.matpower.syntax import not_run

Indices: TypeAlias = Sequence[Value | None]


def extents(matrix: Matrix, count: int) -> tuple[int, ...]:
    """What `end` means in each of so many indices."""
    if count not in (1, 2):
        raise not_run(f"it has {count} indices, not one or two")
    return matrix.shape if count == 2 else (matrix.size,)


def picked(matrix: Matrix, indices: Indices, budget: Budget) -> Matrix:
    """`matrix(indices)`."""
    places = _within(matrix, indices, budget)
    budget.spend(math.prod(each.size for each in places))
    if len(places) == 2:
        return matrix[_cells(matrix, places)]
    entries, shape = matrix[_cells(matrix, places)], places[0].shape
    if indices[0] is not None and matrix.size != 1 and 1 in matrix.shape and 1 in shape:
        shape = (1, len(entries)) if len(matrix) == 1 else (len(entries), 1)
    return entries.reshape(shape, order="F")


def written(matrix: Matrix, indices: Indices, value: Matrix, budget: Budget) -> Matrix:
    """`matrix(indices) = value`, in place where it fits."""
    if (matrix.dtype == object) != (value.dtype == object) and matrix.shape != (0, 0):
        raise not_run("it mixes cells with numbers")
    sizes = extents(matrix, len(indices))
    if matrix.shape == (0, 0) and len(indices) == 2:
        sizes = value.shape if indices[0] is indices[1] or 1 not in value.shape else (value.size,) * 2
    places = [_places(index, size, budget) for index, size in zip(indices, sizes, strict=True)]
    counts = tuple(each.size for each in places)
    budget.spend(math.prod(counts))
    given = value.shape if len(places) == 2 else (value.size,)
    if value.size != 1 and [n for n in given if n != 1] != [n for n in counts if n != 1]:
        raise InputError(f"it puts {shape_of(given)} entries in the place of {shape_of(counts)}; correct it")
    if (kind := np.result_type(matrix, value)) != matrix.dtype:
        budget.spend(matrix.size)
        matrix = matrix.astype(kind)
    matrix = _grown(matrix, [int(each.max(initial=-1)) + 1 for each in places], budget)
    entries = value.reshape(counts if value.size != 1 else 1, order="F")
    matrix[_cells(matrix, places)] = entries.copy()
    return matrix


def without(matrix: Matrix, indices: Indices, budget: Budget) -> Matrix:
    """`matrix(indices) = []`."""
    places, colons = _within(matrix, indices, budget), [index is None for index in indices]
    if colons == [False] and 1 in matrix.shape:
        axis = int(len(matrix) == 1)
    elif len(colons) == 2 and any(colons):
        axis = int(not colons[1])
    else:
        raise not_run("it deletes what is neither whole rows nor whole columns")
    budget.spend(matrix.size)
    return np.delete(matrix, places[axis % len(places)].ravel(), axis).copy()


def _places(index: Value | None, size: int, budget: Budget) -> Int[np.ndarray, "rows columns"]:
    """Counted from 0."""
    if index is None:
        budget.spend(size)
        return np.arange(size)[:, None]
    budget.spend((matrix := numbers(index)).size)
    if isinstance(index, np.ndarray) and index.dtype == bool:
        return found(index)
    if not ((matrix >= 1) & (matrix % 1 == 0)).all():
        raise InputError(f"an index is not a whole number from 1 to {size}; correct it")
    check(matrix.max(initial=0), MAX_VALUES, "rows or columns")
    return matrix.astype(int) - 1


def _within(matrix: Matrix, indices: Indices, budget: Budget) -> list[Int[np.ndarray, "rows columns"]]:
    sizes = extents(matrix, len(indices))
    places = [_places(index, size, budget) for index, size in zip(indices, sizes, strict=True)]
    for each, size in zip(places, sizes, strict=True):
        if each.max(initial=-1) >= size:
            raise InputError(f"an index is not a whole number from 1 to {size}; correct it")
    return places


def _cells(matrix: Matrix, places: Sequence[Int[np.ndarray, "rows columns"]]) -> tuple[np.ndarray, ...]:
    flat = [each.ravel(order="F") for each in places]
    return (flat[0][:, None], flat[1]) if len(flat) == 2 else np.divmod(flat[0], max(len(matrix), 1))[::-1]


def _grown(matrix: Matrix, needed: list[int], budget: Budget) -> Matrix:
    """With zeros added. It is a corner of a larger array, so that adding row after row copies little."""
    if len(needed) == 1:
        if needed[0] <= matrix.size:
            return matrix
        if len(matrix) != 1 != matrix.shape[1] and matrix.shape != (0, 0):
            raise InputError(f"an index is not a whole number from 1 to {matrix.size}; correct it")
        needed = [needed[0], 1] if len(matrix) > 1 else [1, needed[0]]
    rows, columns = map(max, needed, matrix.shape)
    room = matrix if matrix.base is None else matrix.base
    if rows > len(room) or columns > room.shape[1]:
        shape = [has if n <= has else max(n, has * 3 // 2) for n, has in zip(needed, room.shape, strict=True)]
        budget.spend(math.prod(shape))
        room = np.zeros(shape, matrix.dtype)
        room[: len(matrix), : matrix.shape[1]] = matrix
    return room[:rows, :columns]
