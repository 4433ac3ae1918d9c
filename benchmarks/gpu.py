"""Every batched method on the first device against the CPU, and the time of sweeps of 50 to 10,000 runs.

It needs no data and no network, and starts nothing new once its time is nearly up. Without an accelerator
it sets the whole `vmap` that one would get against the CPU's own small batches.
"""

import time
from collections.abc import Iterator

import jax
import numpy as np

import jaxtopo as jt
from benchmarks.harness import SEED, Rows, compiled_and_timed
from experiments._inputs import Settings
from jaxtopo.inference.methods import METHODS

_BUDGET_SECONDS = 400
"""Of the eight minutes that it may take, the rest is for the step that is under way."""
_SWEPT = ("simplified", "detailed", "posterior")
_CHECKED_RUNS, _SAMPLES = 16, 24
_MOST_APART = 0.02
"""In a probability. Fits end at a tolerance, so rounding errors move them a little."""


def measure(settings: Settings) -> Rows:
    deadline = time.monotonic() + _BUDGET_SECONDS
    jt.start_up(cache=False)
    device = jax.devices()[0]
    methods = settings.size(tuple(METHODS), quick=("variance-tree", "simplified"))
    for row in _checks(methods, deadline):
        yield {"device": device.device_kind} | row
    swept = [name for name in _SWEPT if name in methods]
    for row in _sweeps(swept, settings.size((50, 1000, 10_000), quick=(8, 16)), deadline):
        yield {"device": device.device_kind} | row


def _meters(method: str) -> str:
    return "field" if method == "posterior" else "paper"


def _checks(methods: tuple[str, ...], deadline: float) -> Iterator[dict[str, object]]:
    grid, cpu = jt.feeder("ieee37"), jax.devices("cpu")
    with jax.default_device(cpu[0]):
        drawn = {
            meters: jt.simulate(
                jax.random.key(SEED), grid, runs=_CHECKED_RUNS, samples=_SAMPLES, meters=meters
            )
            for meters in {*map(_meters, methods)}
        }
    for name in methods:
        if time.monotonic() > deadline:
            yield {"row": "answers", "method": name, "outcome": "NOT RUN: out of time"}
            continue
        cases, estimator = drawn[_meters(name)], jt.method(name)
        found = []
        for device, batch in ((cpu[0], None), (jax.devices()[0], _CHECKED_RUNS)):
            program = jt.batched(estimator, devices=[device], batch_size=batch)
            estimate, *times = compiled_and_timed(program, jax.device_put(cases, device), repeats=1)
            found.append(jax.device_get(estimate))
        yield (
            {"row": "answers", "method": name, "runs": _CHECKED_RUNS}
            | compared(*found)
            | {
                "compile_seconds": times[0],
                "solve_seconds": times[1],
            }
        )


def compared(reference: jt.Estimate, other: jt.Estimate) -> dict[str, object]:
    """Whether two batches of estimates agree. A line may differ only where its probability is a near tie."""
    differs, apart = np.asarray(reference.b != other.b), 0.0
    if reference.probability is not None and other.probability is not None:
        apart = float(np.abs(reference.probability - other.probability).max())
        differs = differs & (np.abs(reference.probability - 0.5) > _MOST_APART)
    unlike = int((differs.any(axis=1) | np.not_equal(reference.ok, other.ok)).sum())
    agree = unlike == 0 and apart <= _MOST_APART
    return {
        "outcome": "the same" if agree else "DIFFERENT",
        "runs_unlike": unlike,
        "probability_apart": apart,
    }


def _sweeps(methods: list[str], sizes: tuple[int, ...], deadline: float) -> Iterator[dict[str, object]]:
    """The small sizes of all methods come first. The last size foretells the time of the next."""
    grid, last = jt.feeder("ieee37"), dict.fromkeys(methods, (0.0, 0.0))
    for runs in sizes:
        for name in methods:
            fixed, each = last[name]
            if time.monotonic() + fixed + each * runs > deadline:
                yield {"row": "sweep", "method": name, "runs": runs, "outcome": "NOT RUN: out of time"}
                continue
            began = time.monotonic()
            (result,) = jt.sweep(
                jt.Scenario(grid, meters=_meters(name)), name, runs=runs, samples=50, seed=SEED
            )
            seconds = time.monotonic() - began
            last[name] = seconds, result.solve_seconds / runs
            yield {
                "row": "sweep",
                "method": name,
                "runs": runs,
                "compile_seconds": result.compile_seconds,
                "solve_seconds": result.solve_seconds,
                "whole_seconds": seconds,
                "line_errors": result.mean_line_errors,
            }
