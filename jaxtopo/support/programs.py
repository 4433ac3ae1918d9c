"""Traced programs on disk, beside the compiled ones.

JAX finds a compiled program by its trace, and tracing takes most of the time of a second run. Here the trace
is found by the function, the shapes of its arguments and the source of the package.
"""

import functools
import hashlib
import pickle
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import jaxlib
import numpy as np

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_PACKAGE = Path(__file__).parents[1]
_PLAIN = (bool, int, float, str)
_DIGEST = hashlib.sha256().digest_size
# Without LLVM's passes, a program compiles in a third of the time and runs eight times as long.
_SMALL_BYTES = 500_000
_UNOPTIMIZED: dict[str, Any] = {"xla_backend_optimization_level": 0}


def brief(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """`stored`, for a program that runs just a few times. On small arrays it is not worth optimizing."""
    return stored(function, optimize_from=_SMALL_BYTES)


def stored(function: Callable[Arguments, Result], optimize_from: int = 0) -> Callable[Arguments, Result]:
    """As `eqx.filter_jit`. Outside any trace, it keeps its own if there is a compilation cache.

    An argument that holds users' code is traced every time, since nothing here could tell if that changed.
    """
    traced, loaded = eqx.filter_jit(function), dict[str, Callable[..., Any]]()

    @functools.wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        leaves, structure = jax.tree.flatten((args, kwargs))
        if not ((folder := _folder()) and _ours(leaves, structure)):
            return traced(*args, **kwargs)
        arrays = [leaf for leaf in leaves if eqx.is_array(leaf)]
        shapes = [jax.typeof(leaf) if eqx.is_array(leaf) else leaf for leaf in leaves]
        about = repr((function.__module__, function.__qualname__, structure, shapes, _versions()))
        if about not in loaded:
            path = folder / f"trace_{function.__name__}-{hashlib.sha256(about.encode()).hexdigest()}-cache"
            content = _kept(path, lambda: _exported(function, leaves, structure))
            loaded[about] = _compiled(content, arrays, sum(one.nbytes for one in arrays) >= optimize_from)
        result: Result = loaded[about](arrays)
        return result

    return call


def _folder() -> Path | None:
    """That of the compilation cache, if it is a local one and the call is a plain one on the usual device."""
    settings = jax.config.values
    unusual = any(settings[name] for name in ("jax_disable_jit", "jax_debug_nans", "jax_default_device"))
    if unusual or not (settings["jax_enable_compilation_cache"] and settings["jax_compilation_cache_dir"]):
        return None
    folder = Path(settings["jax_compilation_cache_dir"])
    return folder if folder.is_dir() and not isinstance(jax.device_put(0), jax.core.Tracer) else None


def _ours(leaves: list[Any], structure: Any) -> bool:
    """Whether these are concrete arrays and plain values, in nothing but our own classes and Python's."""

    def plain(leaf: object) -> bool:
        if isinstance(leaf, jax.Array):
            return not isinstance(leaf, jax.core.Tracer) and leaf.devices() == {jax.local_devices()[0]}
        return eqx.is_array(leaf) or isinstance(leaf, _PLAIN)

    def known(node: Any) -> bool:
        package = (node.node_data() or (tuple,))[0].__module__.partition(".")[0]
        return package in ("builtins", "jaxtopo") and all(map(known, node.children()))

    # A function in a static field would show by its address, and a grid by too little of itself.
    return (
        all(map(plain, leaves))
        and known(structure)
        and not any(map(repr(structure).count, (" at 0x", "Grid(")))
    )


@functools.cache
def _versions() -> tuple[str, ...]:
    source = hashlib.sha256(b"".join(path.read_bytes() for path in sorted(_PACKAGE.rglob("*.py"))))
    libraries = (module.__version__ for module in (jax, jaxlib, eqx, np))
    return source.hexdigest(), *libraries, jax.default_backend()


def _exported(function: Callable[..., Any], leaves: list[Any], structure: Any) -> bytes:
    """The program from arrays to arrays, and how its result is put together from those."""
    static = []

    def flat(arrays: list[jax.Array]) -> list[jax.Array]:
        given = iter(arrays)
        args, kwargs = structure.unflatten([next(given) if eqx.is_array(leaf) else leaf for leaf in leaves])
        results, rest = eqx.partition(function(*args, **kwargs), eqx.is_array)
        found, shape = jax.tree.flatten(results)
        static.append((jax.tree.unflatten(shape, range(len(found))), rest))
        return found

    flat.__name__ = function.__name__
    program = jax.export.export(jax.jit(flat))([leaf for leaf in leaves if eqx.is_array(leaf)])
    return pickle.dumps((bytes(program.serialize()), *static[-1]))


def _kept(path: Path, make: Callable[[], bytes]) -> bytes:
    """From the file, which is written anew if it is missing or damaged."""
    with suppress(OSError):
        content = path.read_bytes()
        if hashlib.sha256(content[_DIGEST:]).digest() == content[:_DIGEST]:
            return content[_DIGEST:]
    content = make()
    with suppress(OSError):
        with tempfile.NamedTemporaryFile(dir=path.parent, suffix="-cache", delete=False) as file:
            file.write(hashlib.sha256(content).digest() + content)
        Path(file.name).replace(path)
    return content


def _compiled(content: bytes, arrays: list[jax.Array], optimize: bool) -> Callable[[list[jax.Array]], Any]:
    """Unpickling trusts the folder no more than JAX does, which runs the machine code in it."""
    serialized, numbered, rest = pickle.loads(content)
    exported = jax.export.deserialize(bytearray(serialized))
    _load_lapack()

    def flat(arrays: list[jax.Array]) -> Any:
        return exported.call(arrays)

    flat.__name__ = exported.fun_name
    lowered = jax.jit(flat).lower([jax.ShapeDtypeStruct(one.shape, one.dtype) for one in arrays])
    program = lowered.compile(None if optimize else _UNOPTIMIZED)
    return lambda arrays: eqx.combine(jax.tree.map(program(arrays).__getitem__, numbered), rest)


@functools.cache
def _load_lapack() -> None:
    """JAX does so only when it lowers a call of it. A stored program that calls it before would crash."""
    jax.jit(jnp.linalg.cholesky).lower(np.eye(1))
