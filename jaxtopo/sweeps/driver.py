"""The sweep: for each sample count, stream chunks from the folder or the devices into the tallies."""

import dataclasses
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from numbers import Integral
from pathlib import Path
from typing import Any

import jax

from jaxtopo.errors import InputError
from jaxtopo.measurements.meter import places_of
from jaxtopo.priors import movable
from jaxtopo.scoring.measures import LineRecords, MeterRecords
from jaxtopo.scoring.methods import Methods, by_name
from jaxtopo.scoring.totals import differences
from jaxtopo.simulation import Scenario
from jaxtopo.support.arrays import require_float64
from jaxtopo.support.digests import digest, version_of
from jaxtopo.sweeps.chunks import Chunk
from jaxtopo.sweeps.estimators import resolve
from jaxtopo.sweeps.folder import Folder
from jaxtopo.sweeps.migration import names_in_format_1
from jaxtopo.sweeps.processes import from_all, on_first
from jaxtopo.sweeps.results import SweepResult, Tally
from jaxtopo.sweeps.runner import Runner, default_chunk_size
from jaxtopo.sweeps.settings import describe, exactly
from jaxtopo.threads import one_blas_thread


def sweep(
    scenario: Scenario,
    methods: Methods,
    *,
    runs: int = 50,
    samples: int | Iterable[int] = (12, 50),
    seed: int = 0,
    batch_size: int | None = None,
    chunk_size: int | None = None,
    out: str | Path | None = None,
    keep_runs: bool = False,
    progress: Callable[[int, int, str], None] | None = None,
) -> list[SweepResult]:
    """Score estimators on the same simulated runs, on all devices and all processes of `jax.distributed`.

    Run i is `scenario.case(jax.random.fold_in(jax.random.key(seed), i), samples)`, without its `truth`.

    Args:
        scenario: How runs are drawn.
        methods: Names of built-in methods, or a mapping from any names to such names or to estimators:
            functions from a `Case` to a `Posterior`, an `Estimate` or an array of zeros and ones. One that
            JAX cannot trace is called on each run in turn.
        runs: The number of runs at each sample count.
        samples: The numbers of voltage steps to try.
        seed: The source of all randomness.
        batch_size: The runs in one `jax.vmap`. By default few on a CPU, and all that a GPU has.
        chunk_size: The runs that are simulated, solved and stored together.
        out: A folder for every run's answers. A sweep with the same settings goes on from what it holds.
        keep_runs: Whether to fill `SweepResult.per_run`, whose memory grows with `runs`.
        progress: Called with the number of estimates made, their total, and a few words on the next step.

    Returns:
        A result for each method and, within a method, for each sample count.

    Raises:
        InputError: for bad settings, an answer of the wrong shape, or a folder that holds another sweep.
    """
    require_float64()
    if not isinstance(scenario, Scenario):
        raise InputError(f"a sweep needs a Scenario, such as Scenario(grid), not a {type(scenario).__name__}")
    named = by_name(methods)
    estimators = resolve(named, scenario)
    counts = _sample_counts(samples)
    runs, seed = _whole("runs", runs, 1), _whole("the seed", seed, 0, 2**63 - 1)
    batch_size = None if batch_size is None else _whole("the batch size", batch_size, 1)
    size = (
        default_chunk_size(runs, scenario.grid.n_buses)
        if chunk_size is None
        else min(runs, _whole("the chunk size", chunk_size, 1))
    )

    if jax.process_count() > 1:
        _require_agreement((describe(scenario, named, counts, seed), runs, size, out is None))
    folder = None
    if out is not None:
        settings = describe(scenario, named, counts, seed)
        version = version_of((named, scenario.topologies, scenario.faults))
        folder = Folder(out, settings, scenario.records.line_names, version)
        on_first(partial(folder.claim, runs, describe(scenario, named, counts, seed, names_in_format_1)))

    total = len(counts) * runs * len(named)

    def report(stage: int, done: int, activity: str) -> None:
        if progress:
            progress(stage * runs * len(named) + done, total, f"{counts[stage]} samples: {activity}")

    scores, about = {}, exactly(scenario, named) if jax.process_count() == 1 else None
    grid, notes = scenario.records, dict.fromkeys(folder.notes if folder else ())
    lines = LineRecords(grid.recorded, movable(grid, switches_only=scenario.switches_only))
    meters = MeterRecords.of(grid, places_of(grid, scenario.columns))
    with one_blas_thread():
        for stage, count in enumerate(counts):
            runner = Runner(
                scenario,
                estimators,
                about=about,
                seed=seed,
                samples=count,
                batch_size=batch_size,
                chunk_size=size,
            )
            tallies = {name: Tally(i, lines, meters, keep_runs=keep_runs) for i, name in enumerate(named)}
            for chunk in _chunks(runner, folder, count, runs, size, len(named), partial(report, stage)):
                for tally in tallies.values():
                    tally.add(chunk)
            paired = differences({name: tally.totals for name, tally in tallies.items()})
            for name, tally in tallies.items():
                scores[name, count] = tally.result(
                    name, count, tuple(one for one in paired if one.method == name)
                )
            for name, method in runner.untraced.items():
                if error := method.error:
                    if scores[name, count].failed_runs == scores[name, count].runs:
                        raise error
                    notes[f'Method "{name}" raised {type(error).__name__}: {error}'] = None
            report(stage, runs * len(named), "done")
    results = [scores[name, count] for name in named for count in counts]
    if folder:
        on_first(partial(folder.summarize, results))
    for trouble in (*notes, *_troubles(results)):
        warnings.warn(trouble, stacklevel=2)
    return results


def _chunks(
    runner: Runner,
    folder: Folder | None,
    samples: int,
    runs: int,
    size: int,
    methods: int,
    report: Callable[[int, str], None],
) -> Iterator[Chunk]:
    def report_within(start: int, length: int, ended: int, activity: str) -> None:
        report(start * methods + length * ended, activity)

    start = 0
    while start < runs:
        if folder and (stored := on_first(partial(folder.load, samples, start))):
            chunk = Chunk.from_bytes(stored)
            if (share := (runs - start) / len(chunk)) < 1:
                chunk = dataclasses.replace(
                    chunk.head(runs - start), solve_seconds=chunk.solve_seconds * share
                )
        else:
            length = min(size, runs - start)
            chunk = runner.chunk(start, length, partial(report_within, start, length))
            if folder:
                on_first(partial(folder.save, samples, start, chunk))
        yield chunk
        start += len(chunk)


def _sample_counts(samples: int | Iterable[int]) -> list[int]:
    given = samples if isinstance(samples, Iterable) else [samples]
    counts = list(dict.fromkeys(_whole("samples", count, 1) for count in given))
    if not counts:
        raise InputError("a sweep needs at least one sample count")
    return counts


def _whole(name: str, value: Any, least: int, most: int = 2**31 - 1) -> int:
    if not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}")
    if int(value) > most:
        raise InputError(f"{name} must be at most {most}, not {value}")
    return int(value)


def _require_agreement(settings: object) -> None:
    if len(set(from_all(digest(settings).encode()))) > 1:
        raise InputError("the processes of this sweep were given different settings; give each the same")


def _troubles(results: Sequence[SweepResult]) -> Iterator[str]:
    for result in results:
        if result.unconverged_runs and result.method == results[0].method:
            yield (
                f"At {result.samples} samples the power flow did not converge in {result.unconverged_runs} "
                f"of {result.runs + result.unconverged_runs} runs, which are left out."
            )
        if result.failed_runs:
            yield (
                f'At {result.samples} samples method "{result.method}" gave no usable answer in '
                f"{result.failed_runs} of {result.runs} runs, which count as wrong on every line."
            )
