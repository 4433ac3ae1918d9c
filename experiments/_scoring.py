"""Cases and scores, for experiments that do more with a run than a sweep does."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jaxtyping import ArrayLike, Float

import jaxtopo as jt
from jaxtopo.sweeps.results import mean_interval

SETTINGS = (("ieee37", "paper"), ("ieee123", "paper"), ("ieee37", "noisy"))
"""Feeders and meters: the paper's two panels, and the other reading of its noise."""


def blind_cases(seed: int, grid: jt.Grid, **settings: Any) -> tuple[jt.Case, Float[np.ndarray, "runs lines"]]:
    """The cases of `simulate` without their true topologies, and those apart."""
    cases = jt.simulate(jax.random.key(seed), grid, **settings)
    if not np.all(cases.converged):
        raise jt.InputError("the power flow did not converge: the feeder cannot carry these homes")
    return dataclasses.replace(cases, truth=None), np.asarray(cases.truth)


def line_scores(found: ArrayLike, truth: Float[np.ndarray, "runs lines"]) -> dict[str, float]:
    """Line errors per run, and the probability that a line is wrong with its 95% interval."""
    lines = truth.shape[1]
    errors = (np.asarray(found) != truth).sum(axis=1)
    mean, low, high = mean_interval(np.bincount(errors, minlength=lines + 1))
    return {
        "mean_line_errors": mean,
        "line_error_rate": mean / lines,
        "low": low / lines,
        "high": high / lines,
    }


def sweep_scores(result: jt.SweepResult) -> dict[str, object]:
    """The same columns from a sweep, after its method and sample count."""
    low, high = result.line_error_rate_interval
    names = ("method", "samples", "runs", "failed_runs", "mean_line_errors", "line_error_rate")
    return {name: getattr(result, name) for name in names} | {"low": low, "high": high}


def posterior_runs(scenario: jt.Scenario, seed: int, runs: int, samples: int) -> jt.SweepResult:
    """A sweep of `posterior` that keeps every run. One chunk size lets all such sweeps share programs."""
    return jt.sweep(
        scenario, ["posterior"], runs=runs, samples=samples, seed=seed, chunk_size=10, keep_runs=True
    )[0]
