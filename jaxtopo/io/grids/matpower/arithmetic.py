"""MATLAB's operators and a few of its functions.

A value is a matrix of floats or truths, a cell array (a matrix of objects), a text, or a struct (a dict).
"""

import math
import re
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
from jaxtyping import Shaped

from jaxtopo.errors import InputError
from jaxtopo.io.grids.matpower.limits import Budget
from jaxtopo.io.grids.matpower.syntax import not_run

Matrix: TypeAlias = Shaped[np.ndarray, "rows columns"]
Value: TypeAlias = Matrix | str | dict[str, Any]

_INFIX: dict[str, np.ufunc] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
    "==": np.equal,
    "~=": np.not_equal,
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "&": np.logical_and,
    "|": np.logical_or,
}
_BY_ENTRY: dict[str, Callable[[Matrix], Matrix]] = {
    **{name: getattr(np, name) for name in ("sqrt", "abs", "exp", "log", "log10", "floor", "ceil")},
    **{name: getattr(np, name) for name in ("sin", "cos", "tan", "isinf", "isnan")},
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
    "+": np.positive,
    "-": np.negative,
    "~": lambda matrix: ~truths(matrix),
}
_CONSTANTS = {"pi": math.pi, "Inf": math.inf, "inf": math.inf, "NaN": math.nan, "nan": math.nan}
_CONSTANTS |= {"true": True, "false": False}
_FILLS = {"zeros": 0.0, "ones": 1.0}
FUNCTIONS = frozenset({*_BY_ENTRY, *_CONSTANTS, *_FILLS, "size", "numel", "length", "find", "struct"})
_FIELD_COST = 100
"""A field takes about the time and memory of so many numbers."""


def scalar(number: float) -> Matrix:
    """One number as a value."""
    return np.array([[number]], dtype=bool if isinstance(number, bool) else float)


def numbers(value: Value) -> Matrix:
    """A value as floats."""
    if not isinstance(value, np.ndarray) or value.dtype == object:
        raise not_run("it computes with a text, a cell or a struct")
    return value.astype(float, copy=False)


def truths(value: Value) -> Matrix:
    """Where a value is not zero."""
    if np.isnan(matrix := numbers(value)).any():
        raise InputError("NaN is neither true nor false; correct it")
    return matrix != 0


def one_number(value: Value) -> float:
    """The only entry of a value."""
    if (matrix := numbers(value)).size != 1:
        raise InputError(f"one number is needed where it has {shape_of(matrix.shape)}; correct it")
    return matrix.item()


def shape_of(shape: Sequence[int]) -> str:
    """For messages."""
    return " by ".join(map(str, shape))


def copied(value: Value, budget: Budget) -> Value:
    """MATLAB has no references, and here matrices and structs are changed in place."""
    if isinstance(value, dict):
        budget.spend(_FIELD_COST * len(value))
        return {name: copied(each, budget) for name, each in value.items()}
    if isinstance(value, np.ndarray):
        budget.spend(value.size)
        return value.copy()
    return value


def cell(value: Value, budget: Budget) -> Matrix:
    """`{value}`."""
    holder = np.empty((1, 1), dtype=object)
    holder[0, 0] = copied(value, budget)
    return holder


def infix(sign: str, first: Value, second: Value, budget: Budget) -> Matrix:
    """An operator between two values."""
    left, right = (truths(each) if sign in "&|" else numbers(each) for each in (first, second))
    if sign == "*" and left.size != 1 != right.size and left.shape[1] == len(right):
        budget.spend(len(left) * max(len(right), 1) * right.shape[1])
        return left @ right
    if sign in ("/", "^") and (right.size != 1 or (sign == "^" and left.size != 1)):
        raise not_run(f'"{sign}" with a matrix is matrix algebra, unlike ".{sign}"')
    fits = all(a == b or 1 in (a, b) for a, b in zip(left.shape, right.shape, strict=True))
    if not fits or (sign == "*" and left.size != 1 != right.size):
        sizes = f"{shape_of(left.shape)} and {shape_of(right.shape)}"
        raise InputError(f'"{sign}" is between matrices of {sizes}, which do not fit; correct it')
    budget.spend(math.prod(np.broadcast_shapes(left.shape, right.shape)))
    result = _INFIX[sign.removeprefix(".")](left, right)
    return _real(result, np.isnan(left) | np.isnan(right)) if sign.endswith("^") else result


def stepped(start: float, step: float, stop: float, budget: Budget) -> Matrix:
    """`start:step:stop`."""
    steps = (stop - start) / step if step else -1
    # As in MATLAB, a last step that falls short by a rounding error counts.
    count = max(float(np.floor(steps + 4e-16 * max(abs(start), abs(stop)) / abs(step or 1))) + 1, 0)
    budget.spend(count)
    return start + step * np.arange(count)[None]


def call(name: str, arguments: Sequence[Value], budget: Budget) -> Value:
    """One of `FUNCTIONS`, which include the signs before a value."""
    match name, arguments:
        case _, [] if name in _CONSTANTS:
            return scalar(_CONSTANTS[name])
        case _, [value] if name in _BY_ENTRY:
            budget.spend((matrix := numbers(value)).size)
            return _real(_BY_ENTRY[name](matrix), np.isnan(matrix))
        case _, [_] | [_, _] if name in _FILLS:
            return _filled(_FILLS[name], arguments, budget)
        case "size", [np.ndarray(shape=shape)]:
            return np.array([shape], dtype=float)
        case "size", [np.ndarray(shape=shape), axis] if one_number(axis) in (1, 2):
            return scalar(shape[int(one_number(axis)) - 1])
        case "numel" | "length", [np.ndarray(shape=shape, size=size)]:
            return scalar(size if name == "numel" or not size else max(shape))
        case "find", [value]:
            budget.spend((matrix := numbers(value)).size)
            return found(matrix) + 1.0
        case "struct", _ if len(arguments) % 2 == 0:
            names, values = arguments[::2], arguments[1::2]
            plain = not any(isinstance(each, np.ndarray) and each.dtype == object for each in values)
            if plain and all(isinstance(each, str) for each in names):
                return dict(zip(map(str, names), values, strict=True))
    raise not_run(f'"{name}" is not known with these arguments')


def found(matrix: Matrix) -> Matrix:
    """The places that are not zero, counted from 0 down the columns, in the shape that `find` gives."""
    places = np.flatnonzero(matrix.T)
    if matrix.shape in ((0, 0), (1, 1)):
        return places.reshape(len(places), len(places))
    return places[None] if len(matrix) == 1 else places[:, None]


def plain_rows(text: str, above: Sequence[Value], budget: Budget) -> Matrix:
    """A token of plain numbers, which goes below the rows `above`."""
    lines = re.split(r"[;\n]", re.sub(r"[%#].*", "", text).replace(",", " "))
    rows = [words for line in lines if (words := line.split())]
    _check_widths([(1, len(row)) for row in rows], above)
    budget.spend(len(rows) * len(rows[0]))
    return np.array(rows, dtype=float)


def joined(values: Sequence[Value], axis: int, budget: Budget) -> Value:
    """Values one above the other, or side by side."""
    if values and all(isinstance(each, str) for each in values) and (axis or len(values) == 1):
        budget.spend(sum(map(len, values)))
        return "".join(map(str, values))
    cells = all(isinstance(each, np.ndarray) and (each.dtype == object or not each.size) for each in values)
    matrices = [
        each if isinstance(each, np.ndarray) and (cells or each.dtype == bool) else numbers(each)
        for each in values
    ]
    kind = np.result_type(*{each.dtype for each in matrices} or [float])
    kept = [each for each in matrices if each.size] or [each for each in matrices if any(each.shape)]
    if not axis:
        _check_widths([each.shape for each in kept], ())
    elif len({len(each) for each in kept}) > 1:
        raise InputError("matrices that stand side by side differ in their number of rows; correct them")
    budget.spend(sum(each.size for each in kept))
    return np.concatenate(kept or [np.zeros((0, 0), kind)], axis, dtype=kind)


def _check_widths(shapes: Sequence[tuple[int, ...]], above: Sequence[Value]) -> None:
    if len({width for _, width in shapes}) > 1:
        shapes = [*(each.shape for each in above if isinstance(each, np.ndarray) and each.size), *shapes]
        odd = next(i for i, (_, width) in enumerate(shapes) if width != shapes[0][1])
        raise InputError(
            f"row {sum(height for height, _ in shapes[:odd]) + 1} of this matrix has {shapes[odd][1]} "
            f"entries, but the first has {shapes[0][1]}; correct it"
        )


def _filled(value: float, sizes: Sequence[Value], budget: Budget) -> Matrix:
    matrix = numbers(sizes[0])
    both = matrix[0].tolist() if len(sizes) == 1 and matrix.shape == (1, 2) else None
    rows, columns = (max(each, 0.0) for each in both or (one_number(sizes[0]), one_number(sizes[-1])))
    budget.spend(max(rows * columns, rows, columns))
    if rows % 1 or columns % 1:
        raise InputError("a size is not a whole number; correct it")
    return np.full((int(rows), int(columns)), value)


def _real(result: Matrix, undefined: Matrix) -> Matrix:
    if (np.isnan(result) & ~undefined).any():
        raise not_run("it gives a number that is not real")
    return result
