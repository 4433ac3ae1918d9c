"""One method on one stored case, in a process that can be stopped."""

import dataclasses
import time
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from jaxtopo.analyses.common.loads import choose_loads
from jaxtopo.analyses.common.scope import Scope
from jaxtopo.case import Case
from jaxtopo.errors import InputError
from jaxtopo.fleet import verify
from jaxtopo.fleet.discovering import discover
from jaxtopo.io.grids import ImportedGrid
from jaxtopo.io.inputs import Records
from jaxtopo.measurements.loads import LoadSpectrum, LoadStatistics
from jaxtopo.scoring.answers import Answer, from_discovery, from_estimate, from_verification
from jaxtopo.scoring.cases import CaseFiles
from jaxtopo.scoring.methods import BUILT_IN, Method, OnFiles, fields_of
from jaxtopo.scoring.tree_baselines import BASELINES
from jaxtopo.support.arrays import to_jax
from jaxtopo.workers import Stopped, TimedOut, Workers


def _discovered(files: CaseFiles) -> Mapping[str, Any]:
    return discover(
        files.readings, meter_table=files.meter_table, options=files.options, workers=1, timeout=None
    ).to_dict()


WITHOUT_GRID: dict[str, Callable[[CaseFiles], Mapping[str, Any]]] = {"discover": _discovered, **BASELINES}
"""The methods for cases that have no grid."""


def answer_in(
    workers: Workers,
    limit: float | None,
    name: str,
    method: str | Method,
    files: CaseFiles,
    imported: ImportedGrid | None,
) -> Answer:
    """The method's answer, or why there is none."""
    began = time.perf_counter()
    try:
        found: Answer = workers.call(limit, attempt, name, method, files, imported)
    except TimedOut as stop:
        return Answer(failure=str(stop), seconds=limit or 0, time_limit=limit)
    except Stopped as stop:
        return Answer(failure=str(stop), seconds=time.perf_counter() - began)
    return found


def attempt(name: str, method: str | Method, files: CaseFiles, imported: ImportedGrid | None) -> Answer:
    """The method's answer, with whatever it raises as a failure."""
    began = time.perf_counter()
    try:
        found = _answer(name, method, files, imported)
    except (Exception, SystemExit) as error:
        kind = "" if isinstance(error, InputError) else f"{type(error).__name__}: "
        found = Answer(failure=f"{kind}{error}")
    return dataclasses.replace(found, seconds=time.perf_counter() - began)


def _answer(name: str, method: str | Method, files: CaseFiles, imported: ImportedGrid | None) -> Answer:
    if imported is None:
        return from_discovery(
            (method.function if isinstance(method, OnFiles) else WITHOUT_GRID[str(method)])(files)
        )
    if isinstance(method, OnFiles):
        return from_verification(method.function(files))
    if isinstance(method, str) and method == "verify":
        return from_verification(verify(**vars(files), workers=1, timeout=None).to_dict())
    estimator, case = BUILT_IN[method] if isinstance(method, str) else method, as_case(files, imported)
    found = from_estimate(case, jax.device_get(fields_of(name, estimator(case), case)))
    dead = {line.name: (line.closed, float(line.closed)) for line in imported.dead_lines}
    return dataclasses.replace(found, lines={**found.lines, **dead})


def as_case(files: CaseFiles, imported: ImportedGrid) -> Case:
    """The files as a sweep would hand them to an estimator.

    The columns are the buses if the grid has no phases, no bus has two meters, and meters are not scored.
    """
    records = Records(imported, files.meter_table, files.options, any_phase=bool(files.check), unplaced=True)
    grid, data = records.imported.grid, records.readings(files.readings)
    history = None if files.loads is None else records.loads(files.loads)
    shared = len({meter.bus for meter in data.meters}) < len(data.meters)
    phased = grid.unbalanced or any(meter.phase not in ("", "abc") for meter in data.meters)
    by_meter = phased or shared or bool(files.check)
    readings = data.readings if by_meter else data.by_bus(grid)
    buses, lines = np.ones(grid.n_buses, dtype=bool), np.ones(grid.n_lines, dtype=bool)
    spectrum, _ = choose_loads(Scope(grid, buses, lines, metered=buses, dark=~buses), grid, data, history)
    return Case(
        grid=grid,
        extra_lines=max(int(grid.recorded.sum()) - grid.n_radial, 0),
        readings=readings,
        load_statistics=_steps(spectrum),
        load_spectrum=spectrum,
        noise_variance=to_jax(np.zeros(readings.voltage_pu.shape[1])),
        key=jax.random.key(0),
        truth=None,
        converged=to_jax(np.array(True)),
        meters=data.meters if by_meter else None,
        switches_only=files.switches_only,
        check_meters=bool(files.check),
    )


def _steps(spectrum: LoadSpectrum) -> LoadStatistics:
    """Each octave's variance times its share of the frequencies, and the gain of differencing there."""
    top = np.pi / 2.0 ** np.arange(len(spectrum.own) - 1)
    weight = (top - 2 * (np.sin(top) - np.sin(top / 2))) / np.pi
    p, q = np.moveaxis(np.asarray(spectrum.shared)[1:], 2, 0)
    whole = np.asarray(spectrum.own)[1:] + np.stack([p * p, q * q, p * q], axis=2).sum(axis=1)
    return LoadStatistics(*np.tensordot(weight, whole, 1))
