"""Every batched method, `sample` and a fleet on the first device against the CPU, and the time of sweeps.

It needs no data and no network, and starts nothing new once its time is nearly up. Without an accelerator
it sets the whole `vmap` that one would get against the CPU's own small batches.
"""

import time
from collections.abc import Collection
from dataclasses import replace
from itertools import chain
from unittest.mock import patch

import jax
import numpy as np
import pandas as pd

import jaxtopo as jt
from benchmarks.harness import SEED, Rows, compiled_and_timed, timed
from experiments._inputs import Settings
from jaxtopo.inference.methods import METHODS
from jaxtopo.sweeps.batching import over_runs

_BUDGET_SECONDS = 400
"""Of the eight minutes that it may take, the rest is for the step that is under way."""
_FLEET_SECONDS = 60
_SWEPT = ("simplified", "detailed", "posterior")
_CHECKED_RUNS, _SAMPLES, _DRAWS = 16, 50, 4000
_MOST_APART = 0.02
"""In a probability. Fits end at a tolerance, so rounding errors move them a little."""


def measure(settings: Settings) -> Rows:
    deadline = time.monotonic() + _BUDGET_SECONDS
    jt.start_up(cache=False)
    device = jax.devices()[0]
    methods = settings.size(
        ("posterior", "sample", *METHODS), quick=("variance-tree", "simplified", "sample")
    )
    swept, on_two_cores = [name for name in _SWEPT if name in methods], dict[str, float]()
    rows = chain(
        _checks(dict.fromkeys(methods), deadline, on_two_cores),
        _fleet(settings.size(4 if device.platform == "cpu" else 32, quick=2), deadline),
        _sweeps(swept, settings.size((50, 1000, 10_000), quick=(8, 16)), deadline, on_two_cores),
    )
    for row in rows:
        yield {"device": device.device_kind} | row


def _meters(method: str) -> str:
    return {"posterior": "field", "sample": "noisy"}.get(method, "paper")


def _sampled(case: jt.Case) -> jt.Estimate:
    likelihood = jt.DetailedLikelihood(
        case.grid, case.load_statistics, case.readings, noise_variance=case.noise_variance
    )
    draws = jt.sample(case.key, likelihood, draws=_DRAWS)
    return jt.Estimate(1.0 * (draws.probability > 0.5), draws.ok, probability=draws.probability)


def _checks(methods: Collection[str], deadline: float, on_two_cores: dict[str, float]) -> Rows:
    """It notes each method's seconds for a run `on_two_cores`."""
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
        estimator, found = _sampled if name == "sample" else jt.method(name), []
        for devices, batch in ((cpu[:2], None), (jax.devices()[:1], _CHECKED_RUNS)):
            program = jt.batched(estimator, devices=devices, batch_size=batch)
            cases = jax.device_put(drawn[_meters(name)], over_runs(devices))
            estimate, compile_seconds, seconds = compiled_and_timed(program, cases, repeats=1)
            on_two_cores.setdefault(name, seconds / _CHECKED_RUNS)
            found.append(jax.device_get(estimate))
        times = {"compile_seconds": compile_seconds, "solve_seconds": seconds}
        times["times_two_cores"] = on_two_cores[name] * _CHECKED_RUNS / seconds
        yield {"row": "answers", "method": name, "runs": _CHECKED_RUNS} | compared(*found) | times


def _fleet(count: int, deadline: float) -> Rows:
    """`verify` on so many networks: one by one on the CPU, and with their searches in one `vmap`."""
    row: dict[str, object] = {"row": "fleet", "method": "verify", "runs": count}
    if time.monotonic() + _FLEET_SECONDS > deadline:
        yield row | {"outcome": "NOT RUN: out of time"}
        return
    found, cpu = [], jax.devices("cpu")[0]
    with jax.default_device(cpu):
        grid, readings = _networks(count)
    for device, width in ((cpu, 1), (None, count)):
        # For all threads, which a context would not be.
        jax.config.update("jax_default_device", device)
        with patch("jaxtopo.fleet.running.batch_size", return_value=width):
            result, seconds = timed(lambda: jt.verify(grid, readings, workers=1, timeout=None).to_dict())
        closed, probability = (
            np.array([[line[key] for line in result["lines"]]]) for key in ("closed", "probability")
        )
        ok = np.array([all(one["status"] == "ok" for one in result["networks"])])
        found.append(jt.Estimate(closed, ok, probability=probability))  # type: ignore[arg-type]
    yield row | compared(*found) | {"whole_seconds": seconds}


def _networks(count: int) -> tuple[jt.Grid, pd.DataFrame]:
    """Copies of a small feeder, each in a topology of its own, and their export."""
    one = jt.random_feeder(SEED, buses=12, ties=1).single_phase()
    cases = jt.simulate(jax.random.key(SEED), one, runs=count, samples=2 * _SAMPLES, meters="field")
    buses = [replace(bus, name=f"n{i}_{bus.name}") for i in range(count) for bus in one.buses]
    lines = [
        replace(
            line, name=f"n{i}_{line.name}", from_bus=f"n{i}_{line.from_bus}", to_bus=f"n{i}_{line.to_bus}"
        )
        for i in range(count)
        for line in one.lines
    ]
    grid = jt.Grid(buses, lines)
    table = pd.DataFrame(np.hstack([*np.asarray(cases.readings.voltage_pu)]), columns=grid.bus_names).loc[
        :, ~grid.source
    ]
    return grid, table.assign(time=pd.date_range("2025-06-01", periods=len(table), freq="5min"))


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


def _sweeps(
    methods: list[str], sizes: tuple[int, ...], deadline: float, on_two_cores: dict[str, float]
) -> Rows:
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
                jt.Scenario(grid, meters=_meters(name)), name, runs=runs, samples=_SAMPLES, seed=SEED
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
                "times_two_cores": on_two_cores.get(name, np.nan) * runs / result.solve_seconds,
                "line_errors": result.mean_line_errors,
            }
