"""50 runs of 50 samples on IEEE 123, beside NumPy and SciPy, and under each way of batching."""

from collections.abc import Callable
from functools import cache, partial

import jax
import numpy as np

import jaxtopo as jt
from benchmarks.harness import SEED, Rows, compiled_and_timed, homes, peak_gb, timed
from benchmarks.reference import Data, Reference, unstack
from experiments._inputs import Settings


def measure(settings: Settings) -> Rows:
    jt.start_up(cache=False)
    grid, runs = jt.feeder(settings.size("ieee123", quick="ieee37")), settings.size(50, quick=4)
    draw = cache(partial(jt.simulate, jax.random.key(SEED), grid, runs=runs, samples=50, households=homes()))
    cases = draw(meters="paper")
    truth, data, reference = np.asarray(cases.truth), unstack(cases), Reference(grid)

    def all_runs(estimator: Callable[[Data], np.ndarray]) -> np.ndarray:
        return np.array([estimator(run) for run in data])

    baseline = {}
    for name, estimator in (("simplified", reference.simplified), ("detailed", reference.detailed)):
        found, baseline[name] = timed(partial(all_runs, estimator))
        errors = (found != truth).sum(axis=1).mean()
        yield ({"method": name, "version": "NumPy", "seconds": baseline[name], "line_errors": errors})

    plans: list[tuple[str, str, dict]] = [
        (name, "JAX", {}) for name in ("simplified", "detailed", "posterior")
    ]
    if not settings.quick:
        others: dict[str, dict] = {
            "one device": {"devices": jax.devices()[:1]},
            "whole vmap": {"batch_size": runs},
        }
        plans += [(name, f"JAX, {how}", options) for name in baseline for how, options in others.items()]
    for name, version, options in plans:
        program = jt.batched(jt.method(name), **options)
        # The same topologies, but `posterior` is timed on the meters that it is for.
        cases = draw(meters="field" if name == "posterior" else "paper")
        estimate, compile_seconds, seconds = compiled_and_timed(
            program, cases, repeats=1 if name == "posterior" else 5
        )
        yield (
            {
                "method": name,
                "version": version,
                "seconds": seconds,
                "line_errors": (np.asarray(estimate.b) != truth).sum(axis=1).mean(),
                "times_numpy": baseline.get(name, baseline["detailed"]) / seconds,
                "compile_seconds": compile_seconds,
                "peak_gb_so_far": peak_gb(),
            }
        )
