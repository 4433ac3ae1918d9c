"""Traces kept on disk, beside the compiled programs.

JAX finds a compiled program by its trace, and tracing takes most of the time of a second run. Here the trace
is found by a description that the caller gives, and by the source of the package.
"""

import functools
import hashlib
import pickle
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import jaxlib
import numpy as np

from jaxtopo.support.compilation_cache import note_use

Traceable: TypeAlias = tuple[jax.stages.Wrapped, list[Any], Callable[[], Any]]
"""A jitted function of one list of arrays, that list, and what to remember once it has been traced."""

_PACKAGE = Path(__file__).parents[1]
_DIGEST = hashlib.sha256().digest_size
_SETTINGS = ("jax_enable_x64", "jax_default_prng_impl", "jax_threefry_partitionable")


def lowered(
    name: str,
    about: str | None,
    trace: Callable[[], Traceable],
    split: Any = None,
) -> tuple[jax.stages.Lowered, Any]:
    """The function, lowered, and what was to be remembered.

    Unpickling trusts the folder no more than JAX does, which runs the code in it.

    Args:
        name: Names the file and the program.
        about: All that the trace depends on besides this package. If None, it is not kept.
        trace: Called only if no trace was kept.
        split: The `NamedSharding` of every result, if there is one.
    """
    if about is None or not (folder := _folder()):
        function, arrays, remembered = trace()
        return function.lower(arrays), remembered()

    def export() -> bytes:
        function, arrays, remembered = trace()
        return pickle.dumps((bytes(jax.export.export(function)(arrays).serialize()), remembered()))

    settings = [jax.config.values[setting] for setting in _SETTINGS]
    digest = hashlib.sha256(repr((about, settings, _versions())).encode()).hexdigest()
    serialized, remembered = pickle.loads(_kept(folder / f"trace_{name}-{digest}-cache", export))
    exported = jax.export.deserialize(bytearray(serialized))
    _load_lapack()

    def call(arrays: list[jax.Array]) -> Any:
        # JAX cannot see which arguments a stored program ignores, and would have them computed.
        read = exported.module_kept_var_idx
        return exported.call([one if i in read else jnp.zeros_like(one) for i, one in enumerate(arrays)])

    call.__name__ = name
    shardings = exported.in_shardings_jax(split.mesh) if split else [None] * len(exported.in_avals)
    shapes = [
        jax.ShapeDtypeStruct(one.shape, one.dtype, sharding=own)
        for one, own in zip(exported.in_avals, shardings, strict=True)
    ]
    return jax.jit(call, out_shardings=split).lower(shapes), remembered


def _folder() -> Path | None:
    """That of the compilation cache, if it is a local one."""
    settings = jax.config.values
    folder = settings["jax_enable_compilation_cache"] and settings["jax_compilation_cache_dir"]
    return Path(folder) if folder and Path(folder).is_dir() else None


@functools.cache
def _versions() -> tuple[str, ...]:
    source = hashlib.sha256(b"".join(path.read_bytes() for path in sorted(_PACKAGE.rglob("*.py"))))
    libraries = (module.__version__ for module in (jax, jaxlib, eqx, np))
    return source.hexdigest(), *libraries, jax.default_backend()


def _kept(path: Path, make: Callable[[], bytes]) -> bytes:
    """From the file, which is written anew if it is missing or damaged. JAX evicts it like its own."""
    with suppress(OSError):
        content = path.read_bytes()
        if hashlib.sha256(content[_DIGEST:]).digest() == content[:_DIGEST]:
            with suppress(OSError):
                note_use(path)
            return content[_DIGEST:]
    content = make()
    if 0 <= jax.config.values["jax_compilation_cache_max_size"] < _DIGEST + len(content):
        return content
    with suppress(OSError):
        note_use(path)
        with tempfile.NamedTemporaryFile(dir=path.parent, delete=False) as file:
            file.write(hashlib.sha256(content).digest() + content)
        Path(file.name).replace(path)
    return content


@functools.cache
def _load_lapack() -> None:
    """JAX does so only when it lowers a call of it. A stored program that calls it before would crash."""
    jax.jit(jnp.linalg.cholesky).lower(np.eye(1))
