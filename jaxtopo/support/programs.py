"""Programs that compile side by side, and whose traces are found by the shapes of their arguments."""

import functools
import hashlib
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, Generic, ParamSpec, TypeAlias, TypeVar

import equinox as eqx
import jax
from jax.core import Tracer

from jaxtopo.support import traces

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
_Runner: TypeAlias = Callable[[list[jax.Array]], Any]

_PLAIN = (bool, int, float, str)
# Without LLVM's passes, a program compiles in a third of the time and runs eight times as long.
_SMALL_BYTES = 500_000
_UNOPTIMIZED: dict[str, Any] = {"xla_backend_optimization_level": 0}
# On nested loops this pass takes a fifth of the compilation, and gains a few percent.
_OPTIONS: dict[str, Any] = {"xla_disable_hlo_passes": "while-loop-invariant-code-motion"}
# For each function. Every kernel takes a few memory maps, and XLA crashes when a process has no more.
_MOST_KEPT = 8
_COMPILERS = ThreadPoolExecutor(2, "jaxtopo-compiler")
_BY_TEXT: dict[object, jax.stages.Compiled] = {}


class Program(Generic[Arguments, Result]):
    """As `eqx.filter_jit`. Outside any trace, it keeps its own if there is a compilation cache.

    An argument that holds users' code is left to `eqx.filter_jit`, since nothing here could tell if that
    changed. Arguments of fewer bytes than `optimize_from` get a program that is not optimized.
    """

    def __init__(self, function: Callable[Arguments, Result], optimize_from: int) -> None:
        functools.update_wrapper(self, function)
        self._function, self._optimize_from = function, optimize_from
        self._traced, self._built = eqx.filter_jit(function), dict[str, Future[_Runner]]()

    def __call__(self, *args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        leaves, structure = jax.tree.flatten((args, kwargs))
        built = self._build(leaves, structure)
        result: Result = built.result()(_arrays(leaves)) if built else self._traced(*args, **kwargs)
        return result

    def prepare(self, *args: Arguments.args, **kwargs: Arguments.kwargs) -> bool:
        """Begin to compile for arguments of these shapes, on another core; true if that is under way."""
        built = self._build(*jax.tree.flatten((args, kwargs)))
        return built is not None and not built.done()

    def _build(self, leaves: list[Any], structure: Any) -> Future[_Runner] | None:
        """JAX's settings can differ by thread, so only XLA's work goes to another."""
        if not (_plain_call() and _ours(leaves, structure)):
            return None
        function, arrays = self._function, _arrays(leaves)
        shapes = [jax.typeof(leaf) if eqx.is_array(leaf) else leaf for leaf in leaves]
        about = repr((function.__module__, function.__qualname__, structure, shapes))
        if (built := self._built.pop(about, None)) is None:
            flat = _Flat(function, leaves, structure)
            lowered, result = traces.lowered(
                function.__name__, about, lambda: (jax.jit(flat), arrays, lambda: flat.result)
            )
            small = sum(one.nbytes for one in arrays) < self._optimize_from
            built = _COMPILERS.submit(_compiled, lowered, small, *result)
        self._built = dict([*self._built.items(), (about, built)][-_MOST_KEPT:])
        return built


def stored(function: Callable[Arguments, Result]) -> Program[Arguments, Result]:
    """A `Program`."""
    return Program(function, 0)


def brief(function: Callable[Arguments, Result]) -> Program[Arguments, Result]:
    """A `Program` that runs just a few times. On small arrays it is not worth optimizing."""
    return Program(function, _SMALL_BYTES)


def compiled_once(lowered: jax.stages.Lowered) -> jax.stages.Compiled:
    """The program, which is that of a recent call if its text is the same."""
    text = lowered.as_text()
    # The text does not say which function of Python's is called back, nor what hoisted constants hold.
    if "callback" in text or "jax.const" in text:
        return lowered.compile()
    # Nor does it have the arguments that are not read.
    shapes = tuple((one.shape, one.dtype) for one in jax.tree.leaves(lowered.args_info))
    about = hashlib.sha256(text.encode()).digest(), shapes, lowered.in_tree, lowered.out_tree
    program = _BY_TEXT[about] = _BY_TEXT.pop(about) if about in _BY_TEXT else lowered.compile()
    if len(_BY_TEXT) > 2 * _MOST_KEPT:
        del _BY_TEXT[next(iter(_BY_TEXT))]
    return program


class _Flat:
    """A function from arrays to arrays. Once traced, it knows how the `result` is put together from those."""

    result: tuple[Any, Any]

    def __init__(self, function: Callable[..., Any], leaves: list[Any], structure: Any) -> None:
        self._function, self._leaves, self._structure = function, leaves, structure
        self.__name__ = function.__name__

    def __call__(self, arrays: list[jax.Array]) -> list[jax.Array]:
        given = iter(arrays)
        leaves = [next(given) if eqx.is_array(leaf) else leaf for leaf in self._leaves]
        args, kwargs = self._structure.unflatten(leaves)
        results, rest = eqx.partition(self._function(*args, **kwargs), eqx.is_array)
        found, shape = jax.tree.flatten(results)
        self.result = jax.tree.unflatten(shape, range(len(found))), rest
        return found


def _arrays(leaves: list[Any]) -> list[jax.Array]:
    return [leaf for leaf in leaves if eqx.is_array(leaf)]


def _plain_call() -> bool:
    """Whether this is outside any trace, and on the usual device."""
    unusual = ("jax_disable_jit", "jax_debug_nans", "jax_default_device")
    return not (any(jax.config.values[name] for name in unusual) or isinstance(jax.device_put(0), Tracer))


def _ours(leaves: list[Any], structure: Any) -> bool:
    """Whether these are concrete arrays and plain values, in nothing but our own classes and Python's."""

    def plain(leaf: object) -> bool:
        if isinstance(leaf, jax.Array):
            return not isinstance(leaf, Tracer) and leaf.devices() == {jax.local_devices()[0]}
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


def _compiled(lowered: jax.stages.Lowered, small: bool, numbered: Any, rest: Any) -> _Runner:
    program = lowered.compile(_OPTIONS | _UNOPTIMIZED if small else _OPTIONS)
    return lambda arrays: eqx.combine(jax.tree.map(program(arrays).__getitem__, numbered), rest)
