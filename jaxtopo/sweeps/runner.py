"""Computing a chunk: each process simulates its part of the runs and hands them to every method."""

import dataclasses
import time
from collections.abc import Callable, Mapping
from functools import cache, partial

import jax
import numpy as np
from jaxtyping import Array, Bool, Int, PRNGKeyArray

from jaxtopo.case import Case, Estimator
from jaxtopo.simulation import Scenario
from jaxtopo.sweeps.batching import batched
from jaxtopo.sweeps.chunks import Chunk
from jaxtopo.sweeps.estimators import answer
from jaxtopo.sweeps.processes import from_all

_RUNS_PER_CPU = 32
_RUNS_PER_ACCELERATOR = 256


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
        self._scenario, self._key, self._samples = scenario, jax.random.key(seed), samples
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
        report(0, "simulating")
        indices = start + self._places % runs
        cases, truth = jax.block_until_ready(_simulator(self._samples)(indices, self._key, self._scenario))
        answers = []
        compile_seconds, solve_seconds = np.zeros((2, len(self._functions)))
        for position, (name, function) in enumerate(self._functions.items()):
            if name not in self._compiled:
                report(position, f"compiling {name}")
                began = time.perf_counter()
                self._compiled[name] = function.lower(cases).compile()
                compile_seconds[position] = time.perf_counter() - began
            report(position, f"running {name}")
            began = time.perf_counter()
            answers.append(jax.device_get(self._compiled[name](cases)))
            solve_seconds[position] = time.perf_counter() - began
        part = Chunk(np.asarray(truth), np.asarray(cases.converged), answers, compile_seconds, solve_seconds)
        return Chunk.side_by_side([Chunk.from_bytes(sent) for sent in from_all(part.to_bytes())]).head(runs)


@cache
def _simulator(samples: int) -> jax.stages.Wrapped:
    def one(run: Int[Array, ""], key: PRNGKeyArray, scenario: Scenario) -> tuple[Case, Bool[Array, " lines"]]:
        case = scenario.case(jax.random.fold_in(key, run), samples)
        assert case.truth is not None
        return dataclasses.replace(case, truth=None), case.truth > 0.5

    return batched(one)
