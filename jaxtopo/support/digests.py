"""Hashes of settings and of users' functions, by which stored results know what made them."""

import dataclasses
import hashlib
import inspect
import json
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from types import CodeType, FunctionType, MethodType
from typing import Any, TypeAlias

import jax
import numpy as np

Names: TypeAlias = Callable[[object], Sequence[str] | None]
"""The attributes that stand for a dataclass, or None for its fields."""


def digest(value: object, names: Names | None = None) -> str:
    """A hash of content that is the same in every process: of fields, arrays, source code and closures."""
    return hashlib.sha256(json.dumps(plain(value, names=names)).encode()).hexdigest()[:32]


def version_of(methods: object) -> str:
    """A hash of jaxtopo's source, a dot, and one of the methods with the users' modules that they name."""
    return f"{_source_of(Path(__file__).parents[1])[:10]}.{digest(plain(methods, deep=True))[:10]}"


@cache
def _source_of(package: Path) -> str:
    return digest(
        [
            path.read_text(encoding="utf-8")
            for path in sorted(package.rglob("*"))
            if path.suffix in (".py", ".json")
        ]
    )


def plain(
    value: Any, parents: tuple[int, ...] = (), *, deep: bool = False, names: Names | None = None
) -> Any:
    """The content of `value` as JSON. Modules and classes go by name, and if `deep` a user's by source."""
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, str | int):
        return value
    if isinstance(value, float):
        return int(value) if value.is_integer() else value
    if isinstance(value, np.ndarray | jax.Array):
        return _array(value)
    if id(value) in parents:
        return "itself"
    inner = partial(plain, parents=(*parents, id(value)), deep=deep, names=names)
    if isinstance(value, tuple | list):
        return [inner(item) for item in value]
    if isinstance(value, Mapping):
        return [[inner(key), inner(item)] for key, item in value.items()]
    if isinstance(value, set | frozenset):
        return sorted(json.dumps(inner(item)) for item in value)
    if isinstance(value, partial):
        return inner((value.func, value.args, value.keywords))
    if isinstance(value, MethodType):
        return inner((value.__self__, value.__func__))
    if isinstance(value, FunctionType):
        return inner(_function(value))
    if inspect.ismodule(value) or inspect.isclass(value):
        if deep and not _from_library(value):
            with suppress(OSError, TypeError):
                return inspect.getsource(value)
        return value.__name__
    if dataclasses.is_dataclass(value):
        # Defaults are left out, so that a field which a later release adds changes no digest.
        chosen = (names and names(value)) or [field.name for field in dataclasses.fields(value)]
        fields = {name: inner(getattr(value, name, None)) for name in chosen}
        for field in dataclasses.fields(value):
            if field.default is not dataclasses.MISSING and fields[field.name] == inner(field.default):
                del fields[field.name]
        return [type(value).__name__, fields, *inner(_own_call(value))]
    if hasattr(value, "__wrapped__"):
        return inner(value.__wrapped__)
    call = _own_call(value)
    return [type(value).__name__, inner(getattr(value, "__dict__", None) if call else None), *inner(call)]


def _array(value: np.ndarray | jax.Array) -> list[Any]:
    if jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    array = np.asarray(value)
    if array.dtype.kind not in "biuf":
        return [array.shape, str(array.tolist())]
    # Single precision hides the last bits, in which the mathematical libraries of two hosts differ.
    content = array.astype("<f4" if array.dtype.kind == "f" else "<i8").tobytes()
    return [array.shape, hashlib.sha256(content).hexdigest()]


def _function(function: FunctionType) -> list[Any]:
    captured = []
    for cell in function.__closure__ or ():
        with suppress(ValueError):
            captured.append(cell.cell_contents)
    if _from_library(function):
        return [function.__name__, captured]
    code = list(_nested(function.__code__))
    used = {name: function.__globals__.get(name) for part in code for name in part.co_names}
    constants = [item for part in code for item in part.co_consts if not isinstance(item, CodeType)]
    try:
        body = inspect.getsource(function)
    except OSError:
        body = "".join(part.co_code.hex() for part in code)
    return [body, constants, captured, used, function.__defaults__, function.__kwdefaults__]


def _nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested(constant)


def _own_call(value: object) -> list[Any]:
    """The `__call__` of a user's class, if this is an instance of one."""
    if callable(value) and not _from_library(type(value)):
        return [inspect.unwrap(type(value).__call__)]
    return []


def _from_library(definition: Any) -> bool:
    package = str(definition.__name__ if inspect.ismodule(definition) else definition.__module__).partition(
        "."
    )[0]
    path = Path(getattr(sys.modules.get(package), "__file__", None) or "")
    installed = not {"site-packages", "dist-packages"}.isdisjoint(path.parts)
    return package != "__main__" and (installed or package in {"jaxtopo", *sys.stdlib_module_names})
