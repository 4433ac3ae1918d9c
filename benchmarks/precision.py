"""What float32 would do, with the library's refusal of it patched out."""

from contextlib import ExitStack
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import jaxtopo as jt
from benchmarks.harness import SEED, Rows, homes
from experiments._inputs import Settings
from jaxtopo import arrays
from jaxtopo.cli.startup import start_up
from jaxtopo.sweeps import batched


def measure(settings: Settings) -> Rows:
    start_up()
    grid, runs = jt.feeder(settings.size("ieee123", quick="ieee37")), settings.size(50, quick=4)
    cases = jt.simulate(jax.random.key(SEED), grid, runs=runs, samples=50, households=homes())
    truth = np.asarray(cases.truth)
    narrow = jax.tree.map(lambda leaf: leaf.astype(np.float32) if leaf.dtype == np.float64 else leaf, cases)

    def evaluate(name: str, given: jt.Case) -> tuple[np.ndarray, np.ndarray]:
        estimate = batched(jt.method(name))(given)
        return np.asarray(estimate.b), np.asarray(estimate.relaxed)

    def gradient(case: jt.Case) -> jax.Array:
        return jax.grad(
            jt.DetailedLikelihood(
                grid, case.load_statistics, case.readings, noise_variance=case.noise_variance
            )
        )(case.truth)

    def field_cost(case: jt.Case) -> jax.Array:
        likelihood = jt.RadialFieldLikelihood(grid, case.load_spectrum, case.readings)
        return likelihood(jnp.asarray(case.truth))

    def everything(given: jt.Case) -> dict[str, tuple[np.ndarray, ...]]:
        return {name: evaluate(name, given) for name in ("simplified", "detailed")} | {
            function.__name__: (np.asarray(batched(function)(given)),) for function in (gradient, field_cost)
        }

    exact = everything(cases)
    with ExitStack() as stack:
        stack.enter_context(mock.patch.object(arrays, "PRECISION", np.float32))
        stack.enter_context(jax.enable_x64(False))
        rough = everything(narrow)

    for name in ("simplified", "detailed"):
        errors = [(run[name][0] != truth).sum(axis=1).mean() for run in (exact, rough)]
        change = np.abs(rough[name][1] - exact[name][1]).max(axis=1)
        yield (
            {"what": f"{name}: relaxed b", **_spread(change), "errors_64": errors[0], "errors_32": errors[1]}
        )
    (slope,), (rough_slope,) = exact["gradient"], rough["gradient"]
    relative = np.linalg.norm(rough_slope - slope, axis=1) / np.linalg.norm(slope, axis=1)
    yield ({"what": "detailed gradient, relative", **_spread(relative)})
    yield (
        {"what": "field likelihood, nats", **_spread(np.abs(rough["field_cost"][0] - exact["field_cost"][0]))}
    )


def _spread(change: np.ndarray) -> dict[str, float]:
    return {
        "median_change": np.nanmedian(change),
        "largest_change": np.nanmax(change),
        "not_finite": np.isnan(change).sum(),
    }
