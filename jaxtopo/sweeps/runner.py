"""Computing a chunk: each process simulates its part of the runs and hands them to every method."""

import dataclasses
import time
from collections.abc import Callable, Mapping
from functools import lru_cache, partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxtopo.case import Case, Estimator
from jaxtopo.simulation import Scenario
from jaxtopo.sweeps.batching import batched, over_runs
from jaxtopo.sweeps.chunks import Chunk
from jaxtopo.sweeps.estimators import answer
from jaxtopo.sweeps.processes import from_all

_RUNS_PER_CPU = 32
_RUNS_PER_ACCELERATOR = 256
_KEPT_PROGRAMS = 32


def default_chunk_size(runs: int) -> int:
    """A size that splits `runs` evenly, so that little time goes to padding the last chunk."""
    each = _RUNS_PER_CPU if jax.default_backend() == "cpu" else _RUNS_PER_ACCELERATOR
    chunks = -(-runs // (each * jax.device_count()))
    return -(-runs // chunks)


class Runner:
    """Chunks of up to `chunk_size` runs at one sample count. All have one shape, so methods compile once."""

    def __init__(
        self,
        scenario: Scenario,
        estimators: Mapping[str, Estimator],
        *,
        seed: int,
        samples: int,
        batch_size: int | None,
        chunk_size: int,
    ) -> None:
        self._arrays, settings = eqx.partition(scenario, eqx.is_array)
        self._key, self._draw = jax.random.key(seed), _simulator(samples, settings)
        self._unread: tuple[bool, ...] = ()
        self._functions = {
            name: batched(partial(answer, name, estimator), batch_size=batch_size)
            for name, estimator in estimators.items()
        }
        self._compiled: dict[str, jax.stages.Compiled] = {}
        each = -(-chunk_size // jax.device_count())
        before = sum(device.process_index < jax.process_index() for device in jax.devices())
        self._places = each * before + np.arange(each * jax.local_device_count())

    def chunk(self, start: int, runs: int, report: Callable[[int, str], None]) -> Chunk:
        """Runs from `start` on. `report` hears how many methods have ended, and what comes next."""
        arguments = start + self._places % runs, self._key, self._arrays
        compile_seconds, solve_seconds = np.zeros((2, len(self._functions)))
        if not self._compiled:
            compile_seconds = self._compile(self._draw.eval_shape(*arguments)[0], partial(report, 0))
        report(0, "simulating")
        cases, truth = jax.block_until_ready(_pruned(self._draw, self._unread)(*arguments))
        answers = []
        for position, (name, program) in enumerate(self._compiled.items()):
            report(position, f"running {name}")
            began = time.perf_counter()
            answers.append(jax.device_get(program(cases)))
            solve_seconds[position] = time.perf_counter() - began
        part = Chunk(np.asarray(truth), np.asarray(cases.converged), answers, compile_seconds, solve_seconds)
        if jax.process_count() > 1:
            part = Chunk.side_by_side([Chunk.from_bytes(sent) for sent in from_all(part.to_bytes())])
        return part.head(runs)

    def _compile(self, shapes: Case, report: Callable[[str], None]) -> Float[np.ndarray, " methods"]:
        """Compile the methods, and find the arrays of a case that none of them reads."""
        cases = jax.tree.map(
            lambda one: jax.ShapeDtypeStruct(one.shape, one.dtype, sharding=over_runs()), shapes
        )
        seconds, unread = [], [jnp.issubdtype(leaf.dtype, jnp.floating) for leaf in jax.tree.leaves(cases)]
        for name, function in self._functions.items():
            report(f"compiling {name}")
            began = time.perf_counter()
            self._compiled[name] = function.lower(cases).compile()
            seconds.append(time.perf_counter() - began)
            # A compiled program has no sharding for an argument that it ignores.
            ignored = jax.tree.map(
                lambda _, own: own is None, cases, self._compiled[name].input_shardings[0][0]
            )
            unread = [so_far and too for so_far, too in zip(unread, jax.tree.leaves(ignored), strict=True)]
        self._unread = tuple(unread)
        return np.array(seconds)


@lru_cache(maxsize=_KEPT_PROGRAMS)
def _simulator(samples: int, settings: Scenario) -> Any:
    def one(run: Int[Array, ""], key: PRNGKeyArray, arrays: Scenario) -> tuple[Case, Bool[Array, " lines"]]:
        case = eqx.combine(arrays, settings).case(jax.random.fold_in(key, run), samples)
        assert case.truth is not None
        return dataclasses.replace(case, truth=None), case.truth > 0.5

    return batched(one)


@lru_cache(maxsize=_KEPT_PROGRAMS)
def _pruned(draw: Callable, unread: tuple[bool, ...]) -> jax.stages.Wrapped:
    """`draw` with zeros for the `unread` arrays, so that whatever only they depend on is never computed."""

    def simulate(*arguments: object) -> tuple[Case, Bool[Array, "runs lines"]]:
        cases, truth = draw(*arguments)
        leaves, structure = jax.tree.flatten(cases)
        kept = (jnp.zeros_like(leaf) if skip else leaf for leaf, skip in zip(leaves, unread, strict=True))
        return jax.tree.unflatten(structure, kept), truth

    return jax.jit(simulate, out_shardings=over_runs())
