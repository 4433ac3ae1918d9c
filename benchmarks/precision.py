"""What float32 would do, with the library's refusal of it patched out. Each precision has its own process."""

from dataclasses import replace
from unittest import mock

import jax
import numpy as np

import jaxtopo as jt
from benchmarks.harness import SEED, Rows, homes, isolated
from experiments._inputs import Settings
from jaxtopo.support import arrays

_METHODS = ("simplified", "detailed")


def measure(settings: Settings) -> Rows:
    jt.start_up()
    grid, runs = jt.feeder(settings.size("ieee123", quick="ieee37")), settings.size(50, quick=4)
    cases = jt.simulate(jax.random.key(SEED), grid, runs=runs, samples=50, households=homes())
    # Plain arrays pass between processes, which a random key does not. No method here draws numbers.
    cases = jax.device_get(replace(cases, key=jax.random.key_data(cases.key)))
    exact, (rough, _) = _evaluate(cases), isolated(_in_float32, cases)
    for name in _METHODS:
        errors = {
            f"errors_{bits}": (run[name] != np.asarray(cases.truth)).sum(axis=1).mean()
            for bits, run in ((64, exact), (32, rough))
        }
        change = np.abs(rough[f"{name} relaxed"] - exact[f"{name} relaxed"]).max(axis=1)
        yield {"what": f"{name}: relaxed b", **_spread(change), **errors}
    apart = np.linalg.norm(rough["gradient"] - exact["gradient"], axis=1)
    yield {
        "what": "detailed gradient, relative",
        **_spread(apart / np.linalg.norm(exact["gradient"], axis=1)),
    }
    yield {"what": "field likelihood, nats", **_spread(np.abs(rough["field"] - exact["field"]))}


def _in_float32(cases: jt.Case) -> dict[str, np.ndarray]:
    jt.start_up()
    jax.config.update("jax_enable_x64", False)
    narrow = jax.tree.map(lambda leaf: leaf.astype(np.float32) if leaf.dtype == np.float64 else leaf, cases)
    with mock.patch.object(arrays, "PRECISION", np.float32):
        return _evaluate(narrow)


def _evaluate(cases: jt.Case) -> dict[str, np.ndarray]:
    def one(case: jt.Case) -> dict[str, object]:
        grid, readings = case.grid, case.readings
        detailed = jt.DetailedLikelihood(
            grid, case.load_statistics, readings, noise_variance=case.noise_variance
        )
        field = jt.RadialFieldLikelihood(grid, case.load_spectrum, readings)
        assert case.truth is not None
        results = {"gradient": jax.grad(detailed)(case.truth), "field": field(case.truth)}
        for name in _METHODS:
            estimate = jt.method(name)(case)
            assert isinstance(estimate, jt.Estimate)
            results |= {name: estimate.b, f"{name} relaxed": estimate.relaxed}
        return results

    return jax.device_get(jt.batched(one)(cases))


def _spread(change: np.ndarray) -> dict[str, float]:
    finite = change[np.isfinite(change)]
    median, largest = np.quantile(finite, [0.5, 1]) if finite.size else (np.nan, np.nan)
    return {"median_change": median, "largest_change": largest, "not_finite": change.size - finite.size}
