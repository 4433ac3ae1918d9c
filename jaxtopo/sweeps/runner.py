"""Computing a chunk: each process simulates its part of the runs and hands them to every method."""

import dataclasses
import time
from collections.abc import Callable, Mapping
from functools import cached_property, lru_cache, partial
from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import Array, Bool, Float, Int, UInt32

from jaxtopo.case import Case, Estimator
from jaxtopo.scoring.methods import fields_of
from jaxtopo.simulation import Scenario
from jaxtopo.support import traces
from jaxtopo.support.programs import compiled_once
from jaxtopo.sweeps.batching import all_runs, batched, over_runs
from jaxtopo.sweeps.chunks import Chunk
from jaxtopo.sweeps.estimators import OneByOne, with_key
from jaxtopo.sweeps.processes import from_all

Truth: TypeAlias = tuple[Bool[Array, "*runs lines"], Int[Array, "*runs columns 2"] | None]

_RUNS_PER_CPU = 32
# Runs times buses. On a CPU, XLA plans 125 to 190 kB for each in a `vmap` of `posterior` at 96 samples.
_BUSES_PER_ACCELERATOR = 2**16
_KEPT_PROGRAMS = 32


def default_chunk_size(runs: int, buses: int) -> int:
    """A size that splits `runs` evenly, so that little time goes to padding the last chunk."""
    each = _RUNS_PER_CPU if jax.default_backend() == "cpu" else max(_BUSES_PER_ACCELERATOR // buses, 1)
    chunks = -(-runs // (each * jax.device_count()))
    return -(-runs // chunks)


class _Untraceable(Exception):
    pass


class Runner:
    """Chunks of up to `chunk_size` runs at one sample count. All have one shape, so methods compile once.

    Programs take and give the leaves of the cases, so that a stored one needs to know nothing of a `Case`.
    On several devices it cannot take or give a typed key, so those go as their bits.
    """

    def __init__(
        self,
        scenario: Scenario,
        estimators: Mapping[str, Estimator],
        *,
        about: str | None,
        seed: int,
        samples: int,
        batch_size: int | None,
        chunk_size: int,
    ) -> None:
        """With `about`, which tells the scenario and the estimators from all others, the traces are kept."""
        each = -(-chunk_size // jax.device_count())
        before = sum(device.process_index < jax.process_index() for device in jax.devices())
        self._places = each * before + np.arange(each * jax.local_device_count())
        arrays, settings = eqx.partition(scenario, eqx.is_array)
        self._shared = jax.random.key_data(jax.random.key(seed)), arrays
        self._draw = _simulator(samples, settings)
        self._estimators, self._batch_size = estimators, batch_size
        self._methods: dict[str, jax.stages.Compiled | OneByOne] = {}
        self._weights: dict[str, list[Array]] = {}
        self._about = about and repr((about, samples, batch_size, each, jax.devices()))

    def chunk(self, start: int, runs: int, report: Callable[[int, str], None]) -> Chunk:
        """Runs from `start` on. `report` hears how many methods have ended, and what comes next."""
        compile_seconds, solve_seconds = np.zeros((2, len(self._estimators)))
        if not self._methods:
            compile_seconds = self._compile(partial(report, 0))
        report(0, "simulating")
        arguments = jax.tree.leaves((start + self._places % runs, *self._shared))
        cases, converged, (truth, places) = jax.block_until_ready(self._simulate(arguments))
        answers = []
        for position, (name, program) in enumerate(self._methods.items()):
            report(position, f"running {name}")
            began = time.perf_counter()
            if isinstance(program, OneByOne):
                answers.append(program(self._shapes[1].unflatten(cases), min(runs, len(self._places))))
            else:
                answers.append(jax.device_get(program([*cases, *self._weights.get(name, ())])))
            solve_seconds[position] = time.perf_counter() - began
        truth, converged, places = jax.device_get((truth, converged, places))
        part = Chunk(truth, converged, answers, compile_seconds, solve_seconds, places)
        if jax.process_count() > 1:
            part = Chunk.side_by_side([Chunk.from_bytes(sent) for sent in from_all(part.to_bytes())])
        return part.head(runs)

    def _compile(self, report: Callable[[str], None]) -> Float[np.ndarray, " methods"]:
        seconds = []
        for name in self._estimators:
            report(f"compiling {name}")
            began = time.perf_counter()
            self._methods[name] = self._prepared(name)
            seconds.append(time.perf_counter() - began)
        return np.array(seconds)

    @property
    def untraced(self) -> dict[str, OneByOne]:
        """The methods that JAX could not trace."""
        return {name: method for name, method in self._methods.items() if isinstance(method, OneByOne)}

    def _prepared(self, name: str) -> jax.stages.Compiled | OneByOne:
        """NumPy, pandas and Python each refuse a tracer in their own way. A real fault is raised again."""
        try:
            return self._compiled("answer", name, partial(self._method, name))
        except _Untraceable:
            return OneByOne(name, self._estimators[name])

    @cached_property
    def _shapes(self) -> tuple[list[jax.ShapeDtypeStruct], Any]:
        return jax.tree.flatten(jax.eval_shape(self._draw, self._places, *self._shared)[0])

    @cached_property
    def _simulate(self) -> jax.stages.Compiled:
        # A compiled program has no sharding for an argument that it ignores.
        read = (
            [True] * len(self._shapes[0])
            if isinstance(method, OneByOne)
            else method.input_shardings[0][0][: -len(self._weights.get(name, ())) or None]
            for name, method in self._methods.items()
        )
        unread = tuple(all(one is None for one in own) for own in zip(*read, strict=True))
        arguments, structure = jax.tree.flatten((self._places, *self._shared))
        return self._compiled(
            "simulate", unread, lambda: (_pruned(self._draw, structure, unread), arguments, tuple)
        )

    def _method(self, name: str) -> traces.Traceable:
        shapes, structure = self._shapes
        own, rest = eqx.partition(self._estimators[name], eqx.is_array)

        def one(case: Case, own: Estimator) -> dict[str, Array]:
            try:
                given = eqx.combine(own, rest)(with_key(case))
            except Exception as error:
                raise _Untraceable from error
            return fields_of(name, given, case)

        def answers(leaves: list[Array], own: Estimator = own) -> dict[str, Array]:
            return dict(
                all_runs(one, over_runs().mesh, self._batch_size, structure.unflatten(leaves), (own,))
            )

        cases = [jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=over_runs()) for leaf in shapes]
        if self._about:
            return jax.jit(answers), cases, tuple
        # All that a user's estimator holds or closes over is data, so other values give the same program.
        traced, result = jax.make_jaxpr(answers, return_shape=True)(cases, own)
        weights = [*jax.tree.leaves(own), *traced.consts]
        self._weights[name] = jax.device_put(weights, NamedSharding(over_runs().mesh, PartitionSpec()))

        def opened(leaves: list[Array]) -> dict[str, Array]:
            given = len(traced.in_avals)
            found = jax.core.eval_jaxpr(traced.jaxpr, leaves[given:], *leaves[:given])
            return dict(jax.tree.unflatten(jax.tree.structure(result), found))

        return jax.jit(opened), [*cases, *self._weights[name]], tuple

    def _compiled(
        self, kind: str, which: object, trace: Callable[[], traces.Traceable]
    ) -> jax.stages.Compiled:
        about = self._about and repr((self._about, which))
        return compiled_once(traces.lowered(kind, about, trace, over_runs())[0])


@lru_cache(maxsize=_KEPT_PROGRAMS)
def _simulator(samples: int, settings: Scenario) -> Any:
    def one(run: Int[Array, ""], bits: UInt32[Array, " words"], arrays: Scenario) -> tuple[Case, Truth]:
        key = jax.random.fold_in(jax.random.wrap_key_data(bits), run)
        case = eqx.combine(arrays, settings).case(key, samples)
        assert case.truth is not None
        told = dataclasses.replace(case, truth=None, true_places=None, key=jax.random.key_data(case.key))
        return told, (case.truth > 0.5, case.true_places)

    return batched(one)


@lru_cache(maxsize=_KEPT_PROGRAMS)
def _pruned(draw: Callable, structure: Any, unread: tuple[bool, ...]) -> jax.stages.Wrapped:
    """`draw` with zeros for the `unread` arrays, so that whatever only they depend on is never computed."""

    def simulate(
        arguments: list[Array],
    ) -> tuple[list[Array], Bool[Array, " runs"], Truth]:
        cases, truth = draw(*structure.unflatten(arguments))
        leaves = zip(jax.tree.leaves(cases), unread, strict=True)
        return [jnp.zeros_like(leaf) if skip else leaf for leaf, skip in leaves], cases.converged, truth

    return jax.jit(simulate, out_shardings=over_runs())
